"""The Blobworld vector of Belongie, Carson, Greenspan & Malik (1998)."""

from typing import Any

import numpy as np

from segem._ops import blur, derivative
from segem.features._color import View

_SCALES = np.arange(8) / 2
_SETTLED = 0.02  # polarity has stopped changing
_UNIFORM = 0.1  # under this contrast there is no texture whose scale could be sought
_DIRECTIONS = 8  # polarity is computed along these, and interpolated between them
_TEXTURE_GAIN = 25.0  # into colour units


def blobworld(image: Any) -> np.ndarray:
    """Colour and texture at a scale that is selected for each pixel.

    The scale is the first at which polarity stops changing. From the second-moment matrix of the
    gradient there, with eigenvalues λ1 ≥ λ2, come anisotropy a = 1 - λ2 / λ1 and contrast
    c = 2 √(λ1 + λ2), for lightness from 0 to 1. Polarity p is 1 where the gradient points one
    way, as on an edge, and 0 where it points both ways, as in stripes.

    Parameters
    ----------
    image : array, as for `color`

    Returns
    -------
    (H, W, 6) float32
        L, a and b, smoothed at the selected scale; then a c, p c and c. A grey image has only L,
        and so four channels.
    """
    return np.dstack(_describe(View.of(image)))


def in_color_units(view: View) -> np.ndarray:
    smoothed, texture = _describe(view)
    return np.dstack([smoothed, _TEXTURE_GAIN * texture])


def _describe(view: View) -> tuple[np.ndarray, np.ndarray]:
    dx, dy = (derivative(view.lightness / 100, *order) for order in ((1, 0), (0, 1)))
    angles = np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS
    rectified = np.dstack(
        [np.abs(dx * np.float32(np.cos(a)) + dy * np.float32(np.sin(a))) for a in angles]
    )
    products = np.dstack([dx * dx, dy * dy, dx * dy, dx, dy])

    color, texture = view.color.copy(), np.zeros((*dx.shape, 3), np.float32)
    searching, before = np.ones(dx.shape, bool), None
    for scale in _SCALES:
        anisotropy, polarity, contrast = _measures(
            _window(products, scale), _window(rectified, scale)
        )
        here = searching[..., None]
        np.copyto(color, _window(view.color, scale), where=here)
        np.copyto(
            texture, np.dstack([anisotropy * contrast, polarity * contrast, contrast]), where=here
        )
        settled = _window(polarity, 2 * scale)
        # In windows of under a pixel the gradient always points one way, so they settle nothing.
        if before is not None and scale > 1:
            searching &= (np.abs(settled - before) > _SETTLED) & (blur(contrast, 2) >= _UNIFORM)
        before = settled
    return color, texture


def _window(array: np.ndarray, scale: float) -> np.ndarray:
    return blur(array, scale) if scale else array


def _measures(moments: np.ndarray, rectified: np.ndarray) -> tuple[np.ndarray, ...]:
    """Anisotropy, polarity and contrast, from the windowed products and |gradient| by direction."""
    xx, yy, xy, mean_dx, mean_dy = np.moveaxis(moments, 2, 0)
    trace, gap = np.maximum(xx + yy, 0), np.hypot(xx - yy, 2 * xy)
    angle = np.arctan2(2 * xy, xx - yy) / 2
    index, part = np.divmod(angle * (_DIRECTIONS / np.pi), 1)
    first, second = (
        np.take_along_axis(rectified, (index.astype(int)[..., None] + step) % _DIRECTIONS, 2)[
            ..., 0
        ]
        for step in (0, 1)
    )
    # E+ - E- is the mean gradient along the dominant direction, and E+ + E- its mean size.
    difference = np.abs(mean_dx * np.cos(angle) + mean_dy * np.sin(angle))
    total = first + part * (second - first)
    polarity = np.minimum(difference / (total + 1e-9), 1)
    return np.minimum(2 * gap / (trace + gap + 1e-12), 1), polarity, 2 * np.sqrt(trace)
