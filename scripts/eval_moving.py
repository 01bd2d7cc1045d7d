"""Moving objects on DAVIS 2016: J (intersection over union), and the cost beside optical flow.

As in the benchmark, a sequence's first and last frame are not scored. The cost is the CPU time of
`moving_objects` on arrays, over that of DIS flow (medium preset, both ways, at full size).
Set SEGEM_NUM_THREADS=1 and OMP_NUM_THREADS=1, or idle threads count too.
Name sequences as arguments to measure only those. --deep adds the pretrained network, whose
constants were tuned on the 1st, 3rd ... sequence by name.
"""

import time
from itertools import pairwise

import cv2
import numpy as np
from _common import ARGUMENTS, DEEP, dataset, print_row
from PIL import Image

from segem import moving_objects


def read(folder):
    return [np.asarray(Image.open(path)) for path in sorted(folder.iterdir())]


def flow_both_ways(frames):
    dis = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    for first, second in pairwise(cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY) for frame in frames):
        dis.calc(first, second, None)
        dis.calc(second, first, None)


def masks(frames, deep=DEEP):
    return [seg.labels == 2 for seg in moving_objects(frames, deep=deep)]


def timed(function, frames):
    """A function's result, and its CPU milliseconds for each frame."""
    start = time.process_time()
    result = function(frames)
    return result, 1000 * (time.process_time() - start) / len(frames)


def jaccard(found, truth):
    union = np.sum(found | truth)
    return np.sum(found & truth) / union if union else 1.0


def report(name, j, ours, flow):
    print_row(name, f"{j:.3f}", f"{ours:.0f}", f"{flow:.0f}", f"{ours / flow:.2f}")


if __name__ == "__main__":
    cv2.setNumThreads(1)
    davis = dataset("video/davis")
    names = ARGUMENTS or sorted(path.name for path in (davis / "JPEGImages").iterdir())
    masks(read(davis / "JPEGImages" / names[0])[:3])  # loads the kernels
    print_row("sequence", "J", "ms a frame", "flow, ms a frame", "cost")
    rows = []
    for name in names:
        frames, truths = read(davis / "JPEGImages" / name), read(davis / "Annotations" / name)
        found, ours = timed(masks, frames)
        scores = [jaccard(mask, truth > 0) for mask, truth in zip(found, truths, strict=True)]
        rows.append((np.mean(scores[1:-1]), ours, timed(flow_both_ways, frames)[1]))
        report(name, *rows[-1])
    if not ARGUMENTS:
        report("1st, 3rd ...", *np.mean(rows[::2], 0))
        report("2nd, 4th ...", *np.mean(rows[1::2], 0))
    report("mean", *np.mean(rows, 0))
