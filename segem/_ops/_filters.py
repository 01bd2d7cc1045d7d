"""OpenCV's filters for (h, w, c) float32 arrays with any number of channels."""

from collections.abc import Callable, Sequence

import cv2
import numpy as np

Shape = tuple[int, int]
#: Some rows and columns of an image. Each slice has its start and its stop.
Window = tuple[slice, slice]

_MOST_CHANNELS = 4  # that every OpenCV function takes
_MOST_FILTERED = 128  # that its linear filters take


def by_channels(function: Callable[[np.ndarray], np.ndarray], array: np.ndarray) -> np.ndarray:
    """Apply an OpenCV function a few channels at a time, keeping a single channel's axis."""
    if array.ndim == 2:
        return function(array)
    if array.shape[2] <= _MOST_CHANNELS:
        return np.atleast_3d(function(np.ascontiguousarray(array)))
    starts = range(0, array.shape[2], _MOST_CHANNELS)
    return stacked([by_channels(function, array[..., c : c + _MOST_CHANNELS]) for c in starts])


def stacked(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """`np.dstack` of (h, w, c) blocks, in a fraction of its time. A lone block is not copied."""
    if len(blocks) == 1:
        return blocks[0]
    is_plain = all(block.size and block.dtype == np.float32 for block in blocks)
    if is_plain and sum(block.shape[2] for block in blocks) <= _MOST_FILTERED:
        return cv2.merge(blocks)
    return np.dstack(blocks)


def blur(array: np.ndarray, sigma: float) -> np.ndarray:
    if array.ndim == 3 and array.shape[2] > _MOST_FILTERED:
        return by_channels(lambda part: blur(part, sigma), array)
    return np.reshape(cv2.GaussianBlur(array, (0, 0), sigma), array.shape)


def resize(array: np.ndarray, shape: Shape) -> np.ndarray:
    """Shrink by averaging, or enlarge bilinearly."""
    if array.shape[:2] == shape:
        return array
    shrinks = shape[0] * shape[1] < array.shape[0] * array.shape[1]
    if not shrinks and array.ndim == 3 and _MOST_CHANNELS < array.shape[2] <= _MOST_FILTERED:
        return cv2.resize(np.ascontiguousarray(array), shape[::-1])
    how = cv2.INTER_AREA if shrinks else cv2.INTER_LINEAR
    return by_channels(lambda part: cv2.resize(part, shape[::-1], interpolation=how), array)


def resize_window(array: np.ndarray, shape: Shape, window: Window) -> np.ndarray:
    """A window of an (h, w, c) array as it would be if it were enlarged bilinearly to `shape`."""
    (top, bottom, down), (left, right, across) = map(_taps, window, shape, array.shape)
    rows = array[top[0] : bottom[-1] + 1]
    rows = rows[:, left] + across[:, None] * (rows[:, right] - rows[:, left])
    upper, lower = rows[top - top[0]], rows[bottom - top[0]]
    return upper + down[:, None, None] * (lower - upper)


def _taps(part: slice, size: int, coarse_size: int) -> tuple[np.ndarray, ...]:
    """Along one axis: the coarse pixels before and after each, and its share of the way."""
    position = (np.arange(part.start, part.stop) + 0.5) * coarse_size / size - 0.5
    before, share = np.divmod(position.clip(0, coarse_size - 1), 1)
    return before.astype(int), np.ceil(before + share).astype(int), share.astype(np.float32)


def padded(window: Window, margin: int, shape: Shape) -> tuple[Window, Window]:
    """A window with a margin, as far as the image goes; and where the first lies within that."""
    (rows, columns), (height, width) = window, shape
    top, left = max(0, rows.start - margin), max(0, columns.start - margin)
    around = (
        slice(top, min(height, rows.stop + margin)),
        slice(left, min(width, columns.stop + margin)),
    )
    return around, (
        slice(rows.start - top, rows.stop - top),
        slice(columns.start - left, columns.stop - left),
    )


def shape_within(shape: tuple[int, ...], pixels: float) -> Shape:
    """`shape`, reduced if need be to about this many pixels."""
    height, width = shape[:2]
    factor = min(1.0, np.sqrt(pixels / (height * width)))
    return max(1, round(height * factor)), max(1, round(width * factor))


def nearest_indices(size: int, coarse_size: int) -> np.ndarray:
    """For each of `size` pixels along an axis, the coarse pixel that it lies in."""
    return (2 * np.arange(size) + 1) * coarse_size // (2 * size)


def length(vectors: np.ndarray) -> np.ndarray:
    """The Euclidean length along the last axis."""
    return np.sqrt(dot(vectors, vectors))


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The inner product along the last axis."""
    if a.ndim == 3 and 0 < a.shape[2] <= _MOST_CHANNELS:
        return channel_sum(a * b)
    return np.einsum("...c,...c->...", a, b)


def channel_sum(picture: np.ndarray) -> np.ndarray:
    """(h, w). NumPy is several times faster across a picture than along a few channels."""
    if not 0 < picture.shape[2] <= _MOST_CHANNELS:
        return np.einsum("yxc->yx", picture)
    total = picture[..., 0].copy()
    for channel in range(1, picture.shape[2]):
        total += picture[..., channel]
    return total


def median(values: np.ndarray) -> float:
    """The upper median of values with no NaN, in a fraction of NumPy's time for small arrays."""
    return float(np.partition(values, values.size // 2, axis=None)[values.size // 2])


def derivative(array: np.ndarray, dx: int, dy: int) -> np.ndarray:
    """A first or second derivative, for each pixel."""
    scale = 1 / 8 if dx + dy == 1 else 1 / 4
    return np.reshape(cv2.Sobel(array, -1, dx, dy, scale=scale), array.shape)


def gradient(array: np.ndarray, sigma: float) -> np.ndarray:
    """(h, w): how much the channels change together over `sigma` pixels."""
    smooth = blur(array, sigma)
    dx, dy = derivative(smooth, 1, 0), derivative(smooth, 0, 1)
    return sigma * np.sqrt(dot(dx, dx) + dot(dy, dy))


def where(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.nonzero` of an (h, w) array that is mostly 0, in a tenth of its time."""
    return np.divmod(np.flatnonzero(mask != 0), mask.shape[1])


def square(side: int) -> np.ndarray:
    """A structuring element."""
    return np.ones((side, side), np.uint8)


def filled_in(array: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`array` with each unknown pixel taken from the nearest known one, so that no edge is left."""
    if known.all() or not known.any():
        return array
    _, nearest = cv2.distanceTransformWithLabels(
        (~known).view(np.uint8), cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL
    )
    return array[known][nearest - 1]  # OpenCV numbers the known pixels from 1, row by row
