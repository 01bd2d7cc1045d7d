"""Reading a little of a large image: at some points, or reduced."""

import math
from itertools import pairwise

import cv2
import numpy as np

from segem._ops._filters import by_channels, filled_in, resize
from segem._ops._scaling import as_float
from segem._ops._windows import Shape

_CHUNK = 2**21
_MOST_AT_ONCE = 2**25  # pixels of a mask


def sample_indices(mask: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The flat indices of about `count` random pixels at which `mask` is not zero."""
    width = math.prod(mask.shape[1:])
    rows = max(1, _CHUNK // width)
    strips = [slice(top, top + rows) for top in range(0, mask.shape[0], rows)]
    share, chosen = count / (sum(np.count_nonzero(mask[strip]) for strip in strips) or 1), []
    for strip in strips:
        indices = np.flatnonzero(mask[strip] != 0) + strip.start * width
        chosen.append(indices if share >= 1 else indices[rng.random(len(indices)) < share])
    return np.concatenate(chosen)


def mirrored_indices(size: int, count: int) -> np.ndarray:
    """An index in each of about `count` equal parts of an axis, and the same from its other end."""
    if count >= size:
        return np.arange(size)
    half = -(-count // 2)
    offsets = 0.25 + np.random.default_rng(0).random(half) / 2  # or they would alias with stripes
    first = ((np.arange(half) + offsets) * (size / 2 / half)).astype(np.intp)
    return np.r_[first, size - 1 - first[::-1]]


def jittered_indices(shape: Shape, grid: Shape) -> np.ndarray:
    """The flat index of one pixel under each of a grid's. Even spacing would alias with stripes."""
    rng = np.random.default_rng(0)
    places = [
        ((index + rng.random(grid)) * (size / coarse_size)).astype(np.intp).clip(0, size - 1)
        for index, size, coarse_size in zip(np.indices(grid), shape, grid, strict=True)
    ]
    return np.ravel_multi_index(places, shape)


def reduced(
    pixels: np.ndarray,
    valid: np.ndarray | None,
    shape: Shape,
    roughly: bool = False,
    nodata: float | None = None,
) -> np.ndarray:
    """The mean of the usable values under each pixel of `shape`. Void copies its nearest neighbour.

    `roughly` lets it average about 4 x 4 pixels, and no more.
    """
    is_whole = valid is None and nodata is None
    if roughly and is_whole and pixels.dtype == np.uint8 and len(pixels) > 3 * shape[0]:
        size = 2 * shape[1], 2 * shape[0]
        pixels = by_channels(lambda part: cv2.resize(part, size), pixels)
    if is_whole and (pixels.dtype in (np.uint8, np.uint16) or pixels.shape[:2] == shape):
        return resize(pixels, shape)
    bands, known = [], np.zeros(shape, bool)
    for band in np.moveaxis(pixels, 2, 0):  # one at a time, to bound the memory
        values = as_float(band, nodata)
        usable = ~np.isnan(values) if valid is None else ~np.isnan(values) & valid
        values[~usable] = 0
        total = resize(values, shape)
        share = resize(usable.astype(values.dtype), shape)
        bands.append(np.divide(total, share, out=np.full_like(total, np.nan), where=share > 0))
        known |= share > 0
    return filled_in(np.dstack(bands), known)


def coverage(mask: np.ndarray, shape: Shape) -> np.ndarray:
    """The share of a mask that is True under each pixel of `shape`; 0 only if none is."""
    if mask.shape == shape:
        return mask[:].astype(np.float32)
    if math.prod(mask.shape) > _MOST_AT_ONCE and 1 < shape[0] <= mask.shape[0]:
        edges = np.linspace(0, mask.shape[0], shape[0] + 1).round().astype(int)
        return np.vstack([coverage(mask[a:b], (1, *shape[1:])) for a, b in pairwise(edges)])
    # OpenCV rounds its means to the input's type, and 16 bits show one pixel in 100,000.
    return resize(mask[:].astype(np.uint16) * np.uint16(65535), shape) / np.float32(65535)
