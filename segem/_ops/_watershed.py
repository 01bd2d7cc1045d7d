"""Superpixels: the basins of an edge map."""

import cv2
import numpy as np


def watershed(heights: np.ndarray) -> np.ndarray:
    """(h, w) labels from 0: each pixel joins the minimum that steepest descent leads it to.

    This is the watershed. scikit-image's takes longer to import than a photo takes to segment.
    """
    width = heights.shape[1]
    padded = np.pad(heights, 1, constant_values=np.inf)
    lowest, step = heights, np.zeros(heights.shape, np.int32)
    for offset, neighbour in (
        (-width, padded[:-2, 1:-1]),
        (width, padded[2:, 1:-1]),
        (-1, padded[1:-1, :-2]),
        (1, padded[1:-1, 2:]),
    ):
        step += (offset - step) * (neighbour < lowest)
        lowest = np.minimum(lowest, neighbour)
    _, minima = cv2.connectedComponents((step == 0).view(np.uint8), connectivity=4)
    target = np.arange(heights.size) + step.ravel()
    while not np.array_equal(further := target.take(target), target):
        target = further
    return minima.ravel()[target].reshape(heights.shape) - 1
