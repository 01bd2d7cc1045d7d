"""Visual words: each pixel falls into one cell of each of six small, fixed vocabularies.

Nothing is learnt, so a photo's words do not depend on the other photos. Every number here is part
of the index format: a change makes stored indexes wrong.
"""

from collections.abc import Sequence

import cv2
import numpy as np

SIZES = (72, 100, 30, 25, 20, 10)

_NEIGHBOURS = ((0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1))


def visual_words(rgb: np.ndarray) -> list[np.ndarray]:
    """An (h, w, 3) uint8 picture as six (h, w) maps of words, each under its entry in SIZES."""
    unit = rgb.astype(np.float32) / 255
    lab = cv2.cvtColor(unit, cv2.COLOR_RGB2Lab)
    lightness = np.ascontiguousarray(lab[..., 0])
    contrast, grain = _structure(lightness)
    shading = _level(lightness, (20, 40, 60, 80)) * 5 + _level(contrast, (0.4, 1, 2, 4))
    texture = _level(contrast, (0.7, 2.5)) * 10 + grain
    return [_hsv(unit), _lch(lab), texture, shading, _edges(lab), _patterns(lightness)]


def _hsv(unit: np.ndarray) -> np.ndarray:
    """8 hues, 3 saturations and 3 values."""
    hue, saturation, value = cv2.split(cv2.cvtColor(unit, cv2.COLOR_RGB2HSV))
    sector = (hue / 45).astype(np.intp) % 8
    return sector * 9 + _level(saturation, (0.25, 0.55)) * 3 + _level(value, (0.33, 0.66))


def _lch(lab: np.ndarray) -> np.ndarray:
    """Grey, or 8 hues at 3 chromas; each at 4 lightnesses."""
    lightness, a, b = cv2.split(lab)
    chroma = _level(np.hypot(a, b), (5, 15, 32))
    sector = np.floor(np.arctan2(b, a) * (4 / np.pi)).astype(np.intp) % 8
    return np.where(chroma, chroma * 8 + sector - 7, 0) * 4 + _level(lightness, (25, 50, 75))


def _structure(lightness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the structure tensor: the contrast, and one of 10 grains.

    A grain has no direction, or is upright, slanted or level, to one of 3 degrees.
    """
    dx, dy = _gradient(lightness, 0.6)
    xx, yy, xy = (cv2.GaussianBlur(p, (0, 0), 2.2) for p in (dx * dx, dy * dy, dx * dy))
    anisotropy = _level(np.hypot(xx - yy, 2 * xy) / (xx + yy + 1e-4), (0.3, 0.6, 0.85))
    direction = np.rint(np.abs(np.arctan2(2 * xy, xx - yy)) * (2 / np.pi)).astype(np.intp)
    return np.sqrt(xx + yy), np.where(anisotropy, anisotropy * 3 + direction - 2, 0)


def _edges(lab: np.ndarray) -> np.ndarray:
    """How fast the colour changes, in 5 steps, and the lightness, in 4."""
    dx, dy = _gradient(lab, 1.5)
    lightness, a, b = cv2.split(dx * dx + dy * dy)
    colour_step = _level(np.sqrt(a + b), (0.25, 0.5, 1, 2))
    return colour_step * 4 + _level(np.sqrt(lightness), (0.4, 1.5, 4))


def _patterns(lightness: np.ndarray) -> np.ndarray:
    """Local binary patterns: how many neighbours are brighter, or 9 if they form no single arc."""
    height, width = lightness.shape
    padded = np.pad(lightness, 1, mode="edge")
    around = [padded[1 + y :, 1 + x :][:height, :width] for y, x in _NEIGHBOURS]
    brighter = np.array(around) > lightness + 0.5
    changes = (brighter != np.roll(brighter, 1, 0)).sum(0)
    return np.where(changes <= 2, brighter.sum(0), 9)


def _gradient(values: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    smooth, scale = cv2.GaussianBlur(values, (0, 0), sigma), sigma / 8
    return cv2.Sobel(smooth, -1, 1, 0, scale=scale), cv2.Sobel(smooth, -1, 0, 1, scale=scale)


def _level(values: np.ndarray, steps: Sequence[float]) -> np.ndarray:
    """How many of the steps each value exceeds."""
    return np.asarray(np.sum([values > step for step in steps], 0, np.uint8), np.intp)
