"""Cleaning a specimen's pixels, so that each shows one material. Lengths are in pixels."""

from collections.abc import Callable
from typing import Any

import cv2
import numpy as np

from segem._ops._filters import square

# Tuned on the even-numbered specimens, and on drawn cells, lines and dots. Stored models depend on
# them all.
_SIGMA, _RADIUS = 2.0, 6  # what a flat neighbourhood is averaged over
_HALF_KEPT = 1.5  # detail of this many times the noise is half kept
_CALM, _CALM_RADIUS = 1.3, 4  # under a wider blur, a tiny thing would seem pale and grow
_BORDER_WIDTH = 4  # a blurred border has its two pure colours this near
_STEEP = 30.0  # a step this high is made twice as steep; lower ones, and noise, less so

_NEIGHBOURS = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], np.uint8)
_WIDE, _NARROW = (2 * _RADIUS + 1,) * 2, (2 * _CALM_RADIUS + 1,) * 2

#: How far around a pixel `cleaned` looks.
CLEANING_MARGIN = 2 * _RADIUS + _CALM_RADIUS + _BORDER_WIDTH


def cleaned(color: np.ndarray, noise: float) -> np.ndarray:
    """(h, w, c) colour with less noise, and with the mixed pixels of each border pushed apart."""
    planes = np.ascontiguousarray(np.moveaxis(color, 2, 0))  # which NumPy and OpenCV prefer
    return np.moveaxis(_unmixed(_lee_filter(planes, noise)), 0, 2)


def despeckled(values: np.ndarray) -> np.ndarray:
    """Of up to four channels: without hot and dead pixels, which come alone."""
    if values.shape[:2] == (1, 1):
        return values
    least, most = cv2.erode(values, _NEIGHBOURS), cv2.dilate(values, _NEIGHBOURS)
    return np.minimum(np.maximum(values, least.reshape(values.shape)), most.reshape(values.shape))


def _lee_filter(planes: np.ndarray, noise: float) -> np.ndarray:
    """The local mean, and as much of the detail as is not noise (Lee 1980)."""
    mean = _each(cv2.GaussianBlur, planes, _WIDE, _SIGMA)
    detail = planes - mean
    kept = cv2.GaussianBlur(_squared_length(detail), _WIDE, _SIGMA)
    kept /= kept + np.float32((_HALF_KEPT * noise) ** 2 + 1e-6)
    detail *= kept
    return np.add(mean, detail, out=mean)


def _unmixed(planes: np.ndarray) -> np.ndarray:
    """Push each pixel towards the nearer of the lowest and the highest colour around it.

    A border then lies at half of its own height, whatever else the image holds, and biases no area.
    """
    calm, around = _each(cv2.GaussianBlur, planes, _NARROW, _CALM), square(2 * _BORDER_WIDTH + 1)
    low, high = _each(cv2.erode, calm, around), _each(cv2.dilate, calm, around)
    step = high - low
    pushed = planes - low
    pushed -= step / 2
    pushed *= np.sqrt(_squared_length(step)) / _STEEP
    pushed += planes
    # A thin line lies beyond both, and stays as it is.
    np.maximum(pushed, np.minimum(low, planes, out=low), out=pushed)
    return np.minimum(pushed, np.maximum(high, planes, out=high), out=pushed)


def _each(function: Callable[..., np.ndarray], planes: np.ndarray, *arguments: Any) -> np.ndarray:
    """An OpenCV filter, applied to each of (c, h, w) planes."""
    filtered = np.empty_like(planes)
    for plane, target in zip(planes, filtered, strict=True):
        function(plane, *arguments, dst=target)
    return filtered


def _squared_length(planes: np.ndarray) -> np.ndarray:
    return np.einsum("cyx,cyx->yx", planes, planes)
