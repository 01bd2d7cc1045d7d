"""Noise, and mixed pixels: one on an edge mixes two colours, and is a fair sample of neither."""

import cv2
import numpy as np

from segem._ops._filters import blur, dilated, dot, eroded, length, square
from segem._ops._maps import as_planes, by_planes
from segem._ops._windows import Aspect, radii

# In pixels. Tuned on the even-numbered specimens, and on drawn cells, lines and dots. Stored models
# depend on them all.
_SIGMA, _RADIUS = 2.0, 6  # what a flat neighbourhood is averaged over
_HALF_KEPT = 1.5  # detail of this many times the noise is half kept
_CALM, _CALM_RADIUS = 1.3, 4  # under a wider blur, a tiny thing would seem pale and grow
_BORDER_WIDTH = 4  # a blurred border has its two pure colours this near
_STEEP = 30.0  # a step this high is made twice as steep; lower ones, and noise, less so

#: How far around a pixel each filter looks.
LEE_MARGIN, SHOCK_MARGIN = 2 * _RADIUS, _CALM_RADIUS + _BORDER_WIDTH

_HALF_WEIGHT = 4.0  # a pixel whose colour lies this far inside its neighbours' range counts half
_NEIGHBOURS = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], np.uint8)


def lee_filter(color: np.ndarray, noise: float, aspect: Aspect) -> np.ndarray:
    """The local mean of (..., c) colour, and as much of the detail as is not noise (Lee 1980)."""
    share = 1 / (len(aspect) - 1)  # a volume has as many pixels within half the distance
    window = [share * _SIGMA / side for side in aspect], radii(share * _RADIUS, aspect)
    color = np.moveaxis(as_planes(color), 0, -1)
    mean = by_planes(lambda plane: blur(plane, *window), color)
    detail = color - mean
    kept = blur(_squared_length(detail), *window)
    kept /= kept + np.float32((_HALF_KEPT * noise) ** 2 + 1e-6)
    detail *= kept[..., None]
    return np.add(mean, detail, out=mean)


def shock_filter(color: np.ndarray, aspect: Aspect) -> np.ndarray:
    """Push each pixel towards the nearer of the lowest and the highest colour around it.

    A border then lies at half of its own height, whatever else the image holds, and biases no area.
    """
    window = [_CALM / side for side in aspect], radii(_CALM_RADIUS, aspect)
    calm, around = by_planes(lambda x: blur(x, *window), color), radii(_BORDER_WIDTH, aspect)
    low = by_planes(lambda plane: eroded(plane, around), calm)
    high = by_planes(lambda plane: dilated(plane, around), calm)
    step = high - low
    pushed = color - low
    pushed -= step / 2
    pushed *= (np.sqrt(_squared_length(step)) / _STEEP)[..., None]
    pushed += color
    # A thin line lies beyond both, and stays as it is.
    np.maximum(pushed, np.minimum(low, color, out=low), out=pushed)
    return np.minimum(pushed, np.maximum(high, color, out=high), out=pushed)


def _squared_length(color: np.ndarray) -> np.ndarray:
    planes = as_planes(color)
    return np.einsum("c...,c...->...", planes, planes)


def despeckled(plane: np.ndarray) -> np.ndarray:
    """One channel without its hot and dead pixels, which come alone."""
    if plane.ndim > 2:
        return np.array([despeckled(part) for part in plane])
    if plane.size == 1:
        return plane
    least, most = cv2.erode(plane, _NEIGHBOURS), cv2.dilate(plane, _NEIGHBOURS)
    return np.minimum(np.maximum(plane, least), most)


def partial_volume(color: np.ndarray) -> np.ndarray:
    """(h, w): how far each pixel's (h, w, c) colour lies between its neighbours'."""
    mixed = np.zeros(color.shape[:2], color.dtype)
    for before, after in ((np.s_[:-1, :], np.s_[1:, :]), (np.s_[:, :-1], np.s_[:, 1:])):
        steps = color[after] - color[before]
        sizes, inner = length(steps), mixed[after][before]
        is_between = dot(steps[before], steps[after]) > 0
        np.maximum(inner, is_between * np.minimum(sizes[before], sizes[after]), out=inner)
    return mixed


def purity(color: np.ndarray) -> np.ndarray:
    """(h, w): near 0 on a lone edge, whose mixed pixels would form outline segments; else 1."""
    mixed = partial_volume(color)
    # In a busy texture every pixel is mixed, and that is what it looks like.
    usual = cv2.morphologyEx(blur(mixed, 1), cv2.MORPH_OPEN, square(7))
    return 1 / (1 + (np.maximum(mixed - usual, 0) / _HALF_WEIGHT) ** 2)


def between(before: np.ndarray, color: np.ndarray, after: np.ndarray) -> np.ndarray:
    """How far a colour lies between two others. A thin line lies beyond them, and gets 0."""
    rise, further = color - before, after - color
    is_between = dot(rise, further) > 0
    return is_between * np.minimum(length(rise), length(further))
