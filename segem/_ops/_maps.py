"""Soft maps, (..., k) float32, and the label maps that go with them.

NumPy is many times faster along a whole map than across k of them. So `softmax` gives its maps
as planes in memory, and arithmetic on them keeps that order.
"""

import math
from collections.abc import Callable
from typing import Any

import cv2
import numpy as np

from segem._util import over_strips

# As in the engine: a share under exp(-40) is 0, which keeps later sums out of the denormals.
_NEGLIGIBLE = -40.0


def as_planes(maps: np.ndarray) -> np.ndarray:
    """(k, ...) float32, copied only if a map's own values do not lie side by side."""
    planes = np.moveaxis(maps, -1, 0).astype(np.float32, copy=False)
    return planes if planes.strides[-1] == planes.itemsize else np.ascontiguousarray(planes)


def by_planes(function: Callable[[np.ndarray], np.ndarray], maps: np.ndarray) -> np.ndarray:
    """Apply a function to each class's plane of (..., k) maps, and give planes in memory."""
    planes = [function(plane) for plane in as_planes(maps)]
    return planes[0][..., None] if len(planes) == 1 else np.moveaxis(np.array(planes), 0, -1)


def softmax(scores: np.ndarray) -> np.ndarray:
    """Log odds to probabilities, along the last axis."""
    planes = as_planes(scores)
    odds = _exp(planes - planes.max(0))
    odds /= odds.sum(0)
    return np.moveaxis(odds, 0, -1)


def log_sum_exp(planes: np.ndarray) -> np.ndarray:
    """Along the first axis."""
    best = planes.max(0)
    return best + np.log(_exp(planes - best).sum(0))


def winners(maps: np.ndarray) -> np.ndarray:
    """`maps.argmax(-1)` as uint8."""
    best, *others = as_planes(maps)
    labels = np.zeros(best.shape, np.uint8)
    for label, plane in enumerate(others, 1):
        np.maximum(labels, (plane > best) * np.uint8(label), out=labels)
        best = np.maximum(best, plane)
    return labels


def normalised(maps: np.ndarray) -> np.ndarray:
    totals = as_planes(maps).sum(0, dtype=float)  # in float32, 255 small terms would not add up
    return maps / totals.astype(np.float32)[..., None]


def tempered(maps: np.ndarray, temperature: np.ndarray | float) -> np.ndarray:
    """Softer maps with the same winners."""
    logs = np.moveaxis(in_place(cv2.log, as_planes(maps) + np.float32(1e-37)), 0, -1)
    logs /= np.asarray(temperature, np.float32)
    return normalised(np.moveaxis(in_place(cv2.exp, as_planes(logs)), 0, -1))


def rounded(maps: np.ndarray, step: float) -> np.ndarray:
    """To multiples of a power of two that add up to exactly 1. The winner makes up the rest."""
    steps = np.ascontiguousarray(np.rint(as_planes(maps) / np.float32(step)))
    rest, best = np.float32(1 / step) - steps.sum(0), winners(np.moveaxis(steps, 0, -1))
    for label, plane in enumerate(steps):
        plane += rest * (best == label)
    steps *= np.float32(step)
    return np.moveaxis(steps, 0, -1)


def one_hot(labels: np.ndarray, k: int) -> np.ndarray:
    planes = np.equal.outer(np.arange(k, dtype=labels.dtype), labels)
    return np.moveaxis(planes.astype(np.float32), 0, -1)


def relabelled(labels: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """`numbers[labels]`, for a uint8 map."""
    table = np.zeros(256, np.uint8)
    table[: len(numbers)] = numbers
    return cv2.LUT(labels.reshape(-1, labels.shape[-1]), table).reshape(labels.shape)


def count_labels(labels: np.ndarray, k: int) -> list[int]:
    """How many pixels of a uint8 map have each label from 1 to k."""
    return class_areas(labels, k + 1)[1:].tolist()


def class_areas(classes: np.ndarray, count: int, valid: np.ndarray | None = None) -> np.ndarray:
    """How many valid pixels of a uint8 map have each of `count` values from 0."""

    def in_strip(rows: slice) -> np.ndarray:  # OpenCV counts in float32, which is exact here
        lines = -1, classes.shape[-1]
        mask = None if valid is None else valid[rows].view(np.uint8).reshape(lines)
        return cv2.calcHist([classes[rows].reshape(lines)], [0], mask, [256], [0, 256])

    return np.sum(over_strips(in_strip, classes.shape), 0, np.int64).ravel()[:count]


def _exp(gaps: np.ndarray) -> np.ndarray:
    """For gaps of at most 0, which it uses up."""
    odds = in_place(cv2.exp, gaps.clip(_NEGLIGIBLE - 1, 0, out=gaps))
    return in_place(cv2.threshold, odds, math.exp(_NEGLIGIBLE), 0, cv2.THRESH_TOZERO)


def in_place(function: Callable[..., Any], values: np.ndarray, *arguments: Any) -> np.ndarray:
    """Apply an OpenCV function to each value. Its exp and log take a fifth of NumPy's time."""
    row = np.ascontiguousarray(values).reshape(1, values.size)
    if row.size:
        function(row, *arguments, dst=row)
    return row.reshape(values.shape)
