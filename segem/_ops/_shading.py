"""Shading, as what is left of a picture without its edges (Horn's Retinex, 1974).

Light changes gently, and a material ends at an edge. So the weak gradients, integrated again, are
the light: a stain on a page, or the bright rims and the shadows of an etched section.
"""

from functools import cache

import cv2
import numpy as np

from segem._ops._filters import blur

# Tuned on the even-numbered specimens; stored models depend on them. It works at half size.
_EDGE = 7.0  # colour units a step: a gradient that is half taken for an edge
_CALM = 0.65
_REACH, _RADIUS = 26.0, 64  # the deviation at which the integral fades, and where it is cut off

#: How far around a pixel `shading` looks. It is even.
SHADING_MARGIN = 2 * (_RADIUS + 6)


def shading(lightness: np.ndarray) -> np.ndarray:
    """(h, w) about 0. Windows that start at even rows and columns agree where they overlap."""
    height, width = lightness.shape
    even = cv2.copyMakeBorder(lightness, 0, height % 2, 0, width % 2, cv2.BORDER_REPLICATE)
    calm = blur(cv2.resize(even, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA), _CALM)
    divergence = np.zeros_like(calm)
    for values, total in (calm, divergence), (calm.T, divergence.T):
        along = values[1:] - values[:-1]
        wide = np.pad(values[1:] + values[:-1], ((0, 0), (1, 1)), "edge")
        across = (wide[:, 2:] - wide[:, :-2]) / 4
        weak = along / (1 + np.square((along * along + across * across) / np.float32(_EDGE**2)))
        total[:-1] += weak
        total[1:] -= weak
    light = cv2.filter2D(divergence, -1, _inverse_laplacian(), borderType=cv2.BORDER_REFLECT)
    return cv2.resize(light, None, fx=2, fy=2)[:height, :width]


@cache
def _inverse_laplacian() -> np.ndarray:
    """A kernel that undoes the Laplacian, but for what is wider than the reach."""
    waves = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(4 * _RADIUS))
    squares = waves[:, None] + waves + 1e-12
    kernel = np.fft.ifft2(np.expm1(-squares * _REACH**2 / 2) / squares).real
    taps = np.arange(-_RADIUS, _RADIUS + 1)
    return kernel[np.ix_(taps, taps)].astype(np.float32)
