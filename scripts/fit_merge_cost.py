"""Fit the merge cost to BSDS500 train: python scripts/fit_merge_cost.py [FILE]

It writes segem/_regions/merge_cost.json, or FILE, in about five minutes. The net learns how many
people part two regions. Each round learns from the merges that the last round's net made.
Mosaics of textures cut from the same photos teach it features other than colour.
The GrabCut photos among the training photos are left out, since scribbles are scored on them.
"""

import json
import sys
import warnings
from dataclasses import asdict, replace
from pathlib import Path

import cv2
import eval_bsds
import numpy as np
from _common import dataset
from sklearn.neural_network import MLPClassifier

from segem._methods._settings import checked_settings
from segem._regions._cost import MERGE_COST_FILE, MergeCost
from segem._regions._features import features_of
from segem._regions._graph import RegionGraph
from segem._regions._merging import CUES, MergeTree, pair_cues
from segem.io._images import read_image

# Chosen by cross-validation on the training photos.
HIDDEN_UNITS, PENALTY, ROUNDS, ROWS = 32, 1.5e-3, 3, 120_000
STOP = 0.08  # the log odds at which merging stops
SIZE_POWER = 0.35  # a pair counts by this power of its size
CUTS = (5000, 700, 350, 180, 100, 60, 40, 28, 20, 14, 10, 7, 5, 3)  # regions, where pairs are drawn
PAIRS_A_CUT = 70
MOSAICS, MOSAIC_SIDE = 50, 400


def variants(photo, truths, number):
    """A photo as it is and mirrored, and every second one in grey too."""
    yield photo, truths
    yield photo[6:, :-9][:, ::-1], [truth[6:, :-9][:, ::-1] for truth in truths]
    if number % 2:
        yield cv2.cvtColor(photo, cv2.COLOR_RGB2GRAY), truths


def swatch(photo, truth):
    """The largest square of a photo, in grey, that lies within one of a person's segments."""
    inside = cv2.morphologyEx(truth, cv2.MORPH_GRADIENT, np.ones((3, 3))) == 0
    depth = cv2.distanceTransform(np.pad(inside, 1).view(np.uint8), cv2.DIST_C, 3)[1:-1, 1:-1]
    (y, x), half = np.unravel_index(depth.argmax(), depth.shape), int(min(depth.max() - 1, 48))
    return cv2.cvtColor(photo[y - half : y + half, x - half : x + half], cv2.COLOR_RGB2GRAY)


def mosaic(swatches, rng):
    """A picture of a few textures with no edge between them, and its truth."""
    count, shape = rng.integers(2, 8), (MOSAIC_SIDE, MOSAIC_SIDE)
    centres = rng.uniform(0, MOSAIC_SIDE, (count, 2, 1, 1))
    truth = np.linalg.norm(np.indices(shape) - centres, axis=1).argmin(0)
    picture = np.zeros(shape)
    for label, index in enumerate(rng.choice(len(swatches), count, replace=False)):
        tiled = np.pad(np.rot90(swatches[index], label), (0, MOSAIC_SIDE), mode="symmetric")
        texture = tiled[:MOSAIC_SIDE, :MOSAIC_SIDE] - tiled.mean()
        picture[truth == label] = texture[truth == label] + rng.normal(128, 8)
    return picture.clip(0, 255).astype(np.uint8), [truth]


def example(photo, truths, seed, features=("color", "texture")):
    """A photo's graph and its `overlaps`."""
    settings = checked_settings(by="regions", features=features, random_state=seed)
    graph = RegionGraph.of(features_of(read_image(photo), settings), settings.rng())
    return replace(graph, labels=graph.labels[:1, :1].copy()), overlaps(graph.labels, truths)


def overlaps(labels, truths):
    """How much of each part of a photo lies in each segment of each person's."""
    count, joints = labels.max() + 1, []
    labels = cv2.resize(labels, truths[0].shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
    for truth in truths:
        segments = int(truth.max()) + 1
        joint = np.bincount((labels * segments + truth).ravel(), minlength=count * segments)
        joints.append(joint.reshape(count, segments).astype(np.float32))
    return np.hstack(joints)


def rows_from(graph, overlaps, cost, rng):
    """Yield (cues, how far people part them, size) for pairs at several cuts of the tree."""
    graph = replace(graph, cost=cost)
    tree = MergeTree.grow(graph)
    for groups in map(tree.groups, CUTS):
        cut = graph.merged(groups)
        chosen = rng.permutation(len(cut.pairs))[:PAIRS_A_CUT]
        shares = np.zeros((len(cut.regions), overlaps.shape[1]), np.float32)
        np.add.at(shares, groups, overlaps)
        shares /= shares.sum(1, keepdims=True).clip(1)
        a, b = cut.pairs[chosen].T
        areas = cut.regions[:, 0] / cut.regions[:, 0].sum()
        parted = np.abs(shares[a] - shares[b]).sum(1) / 2
        yield pair_cues(cut)[chosen], parted, 1 / (1 / areas[a] + 1 / areas[b])


def fit(cues, parted, sizes, rng, stop=STOP, penalty=PENALTY):
    weights = sizes**SIZE_POWER
    chosen = rng.choice(len(cues), ROWS, p=weights / weights.sum())
    mean, deviation = cues.mean(0), cues.std(0)
    rows, parted = ((cues - mean) / deviation)[chosen], parted[chosen].clip(0, 1)
    # A soft target is the same row twice: once parted and once not, each with its weight.
    net = MLPClassifier(
        (HIDDEN_UNITS,), solver="lbfgs", alpha=penalty * ROWS, max_iter=200, random_state=0
    )
    net.fit(np.vstack([rows, rows]), np.repeat([1, 0], ROWS), np.r_[parted, 1 - parted])
    hidden = (net.coefs_[0] / deviation[:, None]).T
    arrays = hidden, net.intercepts_[0] - hidden @ mean, net.coefs_[1][:, 0]
    offset = round(float(net.intercepts_[1][0]) - stop, 4)
    return MergeCost(*(np.ascontiguousarray(a, np.float32) for a in arrays), offset)


def first_cost():
    """Where the rounds start: regions merge if they are small and their colours are alike."""
    weights = {"distance of the colour histograms": 1, "area of the smaller": 0.5}
    hidden = np.float32([[weights.get(cue, 0) for cue in CUES]])
    return MergeCost(hidden, np.float32([50]), np.float32([1]), 0.0)


def write(cost, path):
    record = {
        "format": 1,
        "made_by": "scripts/fit_merge_cost.py",
        "learnt_from": "BSDS500 train (Arbelaez, Maire, Fowlkes & Malik 2011)",
        "cues": CUES,
    }
    record |= {name: np.round(np.float64(v), 4).tolist() for name, v in asdict(cost).items()}
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in record.items())
    path.write_text("{\n" + ",\n".join(lines).replace("], [", "],\n  [") + "\n}\n")


def training_photos():
    scored = {photo.stem for photo in dataset("grabcut/images").iterdir()}
    return [item[1:] for item in eval_bsds.photos("train") if item[0] not in scored]


def main(path):
    photos = training_photos()
    examples = [
        example(*variant, seed)
        for number, (photo, truths) in enumerate(photos)
        for seed, variant in enumerate(variants(photo, truths, number))
    ]
    cost, rng = first_cost(), np.random.default_rng(0)
    swatches = [swatch(photo, truths[0]) for photo, truths in photos]
    swatches = [s for s in swatches if len(s) >= 64 and np.abs(np.diff(s / 1)).mean() > 3]
    for seed in range(MOSAICS):
        features = "gabor" if seed % 3 else "color,texture"
        examples.append(example(*mosaic(swatches, rng), seed, features))
    for turn in range(1, ROUNDS + 1):
        rows = [row for graph, truth in examples for row in rows_from(graph, truth, cost, rng)]
        cost = fit(*map(np.concatenate, zip(*rows, strict=True)), rng)
        print(f"round {turn} of {ROUNDS}", flush=True)
    write(cost, path)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the optimiser is stopped early on purpose
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else MERGE_COST_FILE)
