"""Affine motions: (2, 3) arrays that take (x, y, 1) of one frame to (x, y) of another."""

import math

import numpy as np

from segem._ops import Shape, length

# In pixels squared: points along one line say nothing of the stretch across it, which stays 0.
# The last is so that, with no weight at all, nothing moves.
_RIDGE = np.diag([1e-3, 1e-3, 1e-12])
#: The motion of what keeps still.
REST = np.eye(2, 3)
REST.flags.writeable = False


def fit_affine(flow: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The motion nearest to an (h, w, 2) flow, by least squares with (h, w) weights."""
    return fit_shifts(grid_points(weights.shape), flow.reshape(-1, 2), weights.ravel())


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
    for _ in range(5):
        squared = length(sample - expected) ** 2
        motion = fit_affine(sample, weights / (squared + np.median(squared[counts]) + 1e-5))
        expected = affine_flow(motion, sample.shape[:2])
    return motion * [1, 1, step]


def affine_flow(motion: np.ndarray, shape: Shape) -> np.ndarray:
    """(h, w, 2) float32: how far a motion moves each pixel."""
    x, y = np.arange(shape[1], dtype=np.float32), np.arange(shape[0], dtype=np.float32)[:, None]
    flow = np.empty((*shape, 2), np.float32)
    for axis, (by_x, by_y, shift) in enumerate((motion - REST).astype(np.float32)):
        flow[..., axis] = by_x * x + (by_y * y + shift)
    return flow


def as_square(motion: np.ndarray) -> np.ndarray:
    """(3, 3), so that motions compose by `@`."""
    return np.vstack([motion, [0, 0, 1]])


def inverse(motion: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(as_square(motion))[:2]


def part_of(motions: np.ndarray, steps: int) -> np.ndarray:
    """One of that many equal steps, which is near enough for motions that turn and zoom little."""
    return REST + (motions - REST) / steps


def regridding(shape: Shape, new_shape: Shape) -> np.ndarray:
    """(3, 3): takes a pixel's centre on one grid to its place on another over the same picture."""
    scale = np.divide(new_shape, shape)[::-1]
    return as_square(np.column_stack([np.diag(scale), (scale - 1) / 2]))


def regridded(motion: np.ndarray, shape: Shape, new_shape: Shape) -> np.ndarray:
    """A motion between grids of `shape`, in the pixels of `new_shape`."""
    return (regridding(shape, new_shape) @ as_square(motion) @ regridding(new_shape, shape))[:2]
