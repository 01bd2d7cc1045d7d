"""Masks and their shapes, in any number of dimensions: components, distances and a watershed.

A `spacing` holds a pixel's length along each axis, and other lengths are in its unit.
"""

import math
from collections.abc import Sequence
from itertools import product

import cv2
import numpy as np

from segem._ops._filters import blur, box_blur, dilated
from segem._util import helper, kernel

_WIDE = 8  # pixels; from this sigma, three boxes are quicker than a Gaussian, and nearly the same


def components(mask: np.ndarray, corners: bool = True) -> tuple[np.ndarray, int]:
    """int32 ids from 1, and their count. Pixels connect at their faces, or at `corners` too."""
    if mask.ndim == 2:  # in under half of SciPy's time
        count, ids = cv2.connectedComponents(mask.view(np.uint8), connectivity=8 if corners else 4)
        return ids, count - 1
    from scipy import ndimage

    return ndimage.label(mask, np.ones((3,) * mask.ndim) if corners else None)


def grown(mask: np.ndarray, reach: float, spacing: Sequence[float]) -> np.ndarray:
    """By a box that has this `reach` on each side, and at least a pixel."""
    return dilated(mask, tuple(math.ceil(reach / step) for step in spacing))


def smoothed(values: np.ndarray, sigma: float, spacing: Sequence[float]) -> np.ndarray:
    """A Gaussian blur of float32 values, at a cost that stops growing with sigma."""
    sigmas = [sigma / step for step in spacing]
    if max(sigmas) < _WIDE:
        return blur(values, sigmas)
    values = blur(values, [along if along < _WIDE else 1e-3 for along in sigmas])
    for _ in range(3):
        values = box_blur(values, tuple(int(along) if along >= _WIDE else 0 for along in sigmas))
    return values


def distances(mask: np.ndarray, spacing: Sequence[float]) -> np.ndarray:
    """float32: each pixel's Euclidean distance from the background, up to the longest side.

    The array's border is no background. This is Felzenszwalb and Huttenlocher's method (2012);
    SciPy's takes several times as long, and holds an index for each axis of each pixel.
    """
    longest = np.multiply(mask.shape, spacing).max()
    squares = np.multiply(mask, np.float32(longest**2), order="C")
    for axis, (size, step) in reversed(list(enumerate(zip(mask.shape, spacing, strict=True)))):
        lines = squares.reshape(math.prod(mask.shape[:axis]), size, -1)
        _lower_envelopes(lines, float(step) ** 2, np.empty((3, size)))
    return np.sqrt(squares, out=squares)


@kernel(writes=("lines", "scratch"))
def _lower_envelopes(lines: np.ndarray, weight: float, scratch: np.ndarray) -> None:
    """Along the middle axis, put the lowest of the parabolas that stand on the values."""
    size = lines.shape[1]
    for before in range(lines.shape[0]):
        for after in range(lines.shape[2]):
            line, first = lines[before, :, after], 0
            # Nothing beyond the background at either end of a run can be nearer.
            for x in range(size):
                if line[x] == 0 or x == size - 1:
                    if x > first + 1 or line[x] > 0 or line[first] > 0:
                        _lower_envelope(line[first : x + 1], weight, scratch)
                    first = x


@helper
def _lower_envelope(line: np.ndarray, weight: float, scratch: np.ndarray) -> None:
    apexes, lows, starts = scratch[0], scratch[1], scratch[2]
    apexes[0], lows[0], starts[0], top = 0, line[0] / weight, -1e30, 0
    for x in range(1, len(line)):
        low = line[x] / weight
        while True:
            start = (x + apexes[top] + (low - lows[top]) / (x - apexes[top])) / 2
            if start > starts[top]:
                break
            top -= 1
        top += 1
        apexes[top], lows[top], starts[top] = x, low, start
    for x in range(len(line) - 1, -1, -1):
        while starts[top] > x:
            top -= 1
        line[x] = weight * ((x - apexes[top]) ** 2 + lows[top])


def basins(
    heights: np.ndarray,
    mask: np.ndarray,
    share: float,
    dip: float,
    wholes: np.ndarray | None = None,
) -> tuple[np.ndarray, int]:
    """A watershed that shares out a mask among the prominent summits of `heights`.

    Two summits stay apart if the saddle between them lies `dip` under a `share` of the lower one.
    scikit-image's `reconstruction` and `watershed` give the same, but make splitting four times as
    slow.

    Parameters
    ----------
    wholes : int32, optional
        Pixels with the same number above 0 stay together.

    Returns
    -------
    ids : int32
        From 1, and 0 outside the mask.
    count : int
    """
    heights = np.pad(heights, 1)  # so that every pixel has all its neighbours
    order = np.flatnonzero(np.pad(mask, 1))
    order = order[np.argsort(-heights.take(order))]
    ids = np.zeros(heights.shape, np.int32)
    neighbours = np.array([step for step in product((-1, 0, 1), repeat=mask.ndim) if any(step)])
    offsets = neighbours @ np.array(ids.strides) // ids.itemsize
    together = np.zeros(0, np.int32) if wholes is None else np.pad(wholes, 1).ravel()
    parents, saddles = np.zeros(len(order) + 1, np.int32), np.zeros(len(order) + 1, np.float32)
    rule = float(share), float(dip)
    count = _flood(order, heights.ravel(), together, offsets, *rule, ids.ravel(), parents, saddles)
    del order, heights, together
    return np.ascontiguousarray(ids[(slice(1, -1),) * ids.ndim]), count


@helper
def _root(parents: np.ndarray, basin: int) -> int:
    while parents[basin] != basin:
        parents[basin] = parents[parents[basin]]
        basin = parents[basin]
    return basin


@kernel(writes=("ids", "parents", "saddles"))
def _flood(
    order: np.ndarray,
    heights: np.ndarray,
    wholes: np.ndarray,
    offsets: np.ndarray,
    share: float,
    dip: float,
    ids: np.ndarray,
    parents: np.ndarray,
    saddles: np.ndarray,
) -> int:
    """From the top down, a pixel joins its highest neighbour, and may join others to that."""
    count = 0
    for pixel in order:
        own, highest, is_between = 0, -np.inf, False
        for offset in offsets:
            other = ids[pixel + offset]
            if other:
                is_between |= own != 0 and other != own
                if heights[pixel + offset] > highest:
                    own, highest = other, heights[pixel + offset]
        if not own:
            own = count = count + 1
            parents[own], saddles[own] = own, share * heights[pixel] - dip
        own = _root(parents, own)
        if is_between:
            for offset in offsets:
                other = _root(parents, ids[pixel + offset])
                if other == 0 or other == own:
                    continue
                high, low = min(own, other), max(own, other)  # summits are met in order
                is_whole = wholes.size > 0 and 0 < wholes[pixel] == wholes[pixel + offset]
                if is_whole or heights[pixel] > saddles[low]:
                    own = parents[low] = high
        ids[pixel] = own

    kept = 0  # a parent comes before its children, so has its new number when they ask for it
    for basin in range(1, count + 1):
        if parents[basin] == basin:
            kept += 1
            parents[basin] = kept
        else:
            parents[basin] = parents[parents[basin]]
    for pixel in range(len(ids)):
        ids[pixel] = parents[ids[pixel]]
    return kept
