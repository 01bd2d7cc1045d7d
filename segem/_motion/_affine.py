"""Affine motions, and the working grids on which frames are compared.

A motion is a (2, 3) array that takes (x, y, 1) of one frame to (x, y) of another.
"""

import math

import cv2
import numpy as np

from segem._ops import Shape, length, shape_within

LONGEST_WARP = 32766  # the longest side that OpenCV's warps take
# In pixels squared: points along one line say nothing of the stretch across it, which stays 0.
# The last is so that, with no weight at all, nothing moves.
_RIDGE = np.diag([1e-3, 1e-3, 1e-12])
#: The motion of what keeps still.
REST = np.eye(2, 3)
REST.flags.writeable = False


def fit_shifts(points: np.ndarray, shifts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The (..., 2, 3) motions nearest to (..., n, 2) shifts of (3, n) points, by least squares."""
    shares = weights / (weights.sum(-1, float, keepdims=True) + 1e-30)
    weighted = points * shares[..., None, :]
    slopes = np.linalg.solve(weighted @ points.T + _RIDGE, weighted @ shifts.astype(float))
    return REST + slopes.swapaxes(-1, -2)


def grid_points(shape: tuple[int, ...]) -> np.ndarray:
    """(3, h * w): the (x, y, 1) of each pixel."""
    points = np.ones((3, *shape))
    points[0], points[1] = np.arange(shape[1]), np.arange(shape[0])[:, None]
    return points.reshape(3, -1)


def dominant_motion(flow: np.ndarray, weights: np.ndarray, count: int = 400) -> np.ndarray:
    """The motion that most of a weighted flow follows: EM for one affine layer with heavy tails.

    It looks at about `count` of the pixels that have weight.
    """
    step = max(1, round(math.sqrt(weights.sum() / count)))
    sample, weights = flow[::step, ::step] / np.float32(step), weights[::step, ::step]
    counts = weights >= weights.max() / 2
    expected = np.median(sample[counts], 0)
    points, shifts = grid_points(weights.shape), sample.reshape(-1, 2)
    for _ in range(5):
        squared = length(sample - expected) ** 2
        robust = weights / (squared + np.median(squared[counts]) + 1e-5)
        motion = fit_shifts(points, shifts, robust.ravel())
        expected = affine_flow(motion, sample.shape[:2])
    return motion * [1, 1, step]


def affine_flow(motion: np.ndarray, shape: Shape) -> np.ndarray:
    """(h, w, 2) float32: how far a motion moves each pixel."""
    x, y = np.arange(shape[1], dtype=np.float32), np.arange(shape[0], dtype=np.float32)[:, None]
    flow = np.empty((*shape, 2), np.float32)
    for axis, (by_x, by_y, shift) in enumerate((motion - REST).astype(np.float32)):
        flow[..., axis] = by_x * x + (by_y * y + shift)
    return flow


def pulled(
    array: np.ndarray, motion: np.ndarray, shape: Shape, border: int = cv2.BORDER_CONSTANT
) -> np.ndarray:
    """What `array` holds at the place that the motion takes each pixel of a grid to."""
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(array, motion, shape[::-1], flags=flags, borderMode=border)


def as_square(motion: np.ndarray) -> np.ndarray:
    """(3, 3), so that motions compose by `@`."""
    return np.vstack([motion, [0, 0, 1]])


def translation(shift: np.ndarray) -> np.ndarray:
    """(3, 3): a shift by (x, y)."""
    return np.array([[1, 0, shift[0]], [0, 1, shift[1]], [0, 0, 1]], float)


def inverse(motion: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(as_square(motion))[:2]


def part_of(motions: np.ndarray, steps: int) -> np.ndarray:
    """One of that many equal steps, which is near enough for motions that turn and zoom little."""
    return REST + (motions - REST) / steps


def working_shape(shape: tuple[int, ...], pixels: int, longest: int = LONGEST_WARP) -> Shape:
    """`shape`, reduced to about this many pixels. A very long strip is also shortened."""
    height, width = shape_within(shape[:2], pixels)
    return min(height, longest), min(width, longest)


def regridding(shape: Shape, new_shape: Shape) -> np.ndarray:
    """(3, 3): takes a pixel's centre on one grid to its place on another over the same picture."""
    scale = np.divide(new_shape, shape)[::-1]
    return as_square(np.column_stack([np.diag(scale), (scale - 1) / 2]))


def regridded(motion: np.ndarray, shape: Shape, new_shape: Shape) -> np.ndarray:
    """A motion between grids of `shape`, in the pixels of `new_shape`."""
    return (regridding(shape, new_shape) @ as_square(motion) @ regridding(new_shape, shape))[:2]
