"""Pixel accuracy on the Outex mosaics, with segments matched one to one to the five textures.

The first ten mosaics were looked at during development, so the other forty are given apart.
"""

import numpy as np
import scipy.optimize
from _common import dataset, print_row

import segem

TUNED_ON = 10


def accuracy(truth, labels):
    counts = np.zeros((256, 256))
    np.add.at(counts, (truth, labels), 1)
    return counts[scipy.optimize.linear_sum_assignment(counts, maximize=True)].sum() / truth.size


if __name__ == "__main__":
    folder = dataset("outex")
    truth = segem.read_labels(folder / "gt.png")
    print_row("features", "all mosaics", "not tuned on", "worst")
    for features in (("gabor",), ("color", "texture")):
        scores = [
            accuracy(truth, segem.segment_image(path, 5, features=features).labels)
            for path in sorted(folder.glob("0*.png"))
        ]
        figures = np.mean(scores), np.mean(scores[TUNED_ON:]), min(scores)
        print_row(", ".join(features), *(f"{figure:.3f}" for figure in figures))
