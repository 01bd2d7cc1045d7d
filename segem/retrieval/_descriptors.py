"""Descriptors of a picture and of its regions, as bytes.

They are histograms of visual words: each pixel falls into one cell of each of six small, fixed
vocabularies. Nothing is learnt, so a photo's words do not depend on the other photos. With `deep`
they are a pretrained network's embeddings instead.

Every number here is part of the index format: a change makes stored indexes wrong.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from segem._core import DEFAULT_OPTIONS, PATCHES, REGIONS, Source, Weights
from segem._methods import checked_settings
from segem._ops import coverage, length
from segem.features import network_of, patches_of
from segem.image import segment_source
from segem.io import Display, read_source

_SIZES = (72, 100, 30, 25, 20, 10)
LENGTH = sum(_SIZES)
_AREA = 256 * 171  # every picture is described at this many pixels, so that textures compare
_POWER = 0.4  # of a word's share, or the commonest words would drown the others
# Each vocabulary's weight, chosen on the Corel queries whose ids divide by four. In a region colour
# counts for more, as chosen on drawn shapes: or their size would matter as much as their colour.
_WHOLE_WEIGHTS = np.repeat([0.36, 0.32, 0.88, 0.21, 0.37, 1.0], _SIZES)
_REGION_WEIGHTS = np.repeat([0.9, 0.8, 0.88, 0.21, 0.37, 1.0], _SIZES)

_PARTS = 5  # regions to a photo; finer ones match worse


def photo_of(image: Any, weights: Weights | None) -> "Photo | DeepPhoto":
    """An image as an index with these weights, or with none, describes it."""
    return DeepPhoto(image, weights) if weights else Photo(image)


class Photo:
    """An image that is ready to be described."""

    def __init__(self, image: Any) -> None:
        self.source = source = read_source(image, DEFAULT_OPTIONS).require_pixels()
        height, width = source.pixels.shape[:2]
        self._rgb = resized(shown(source), (_AREA / (height * width)) ** 0.5)
        self._words = _visual_words(self._rgb)

    def labels(self) -> np.ndarray:
        """(H, W) uint8: its regions, from 1."""
        return _segmented(self.source, k=_PARTS, by=REGIONS)

    def whole(self) -> np.ndarray:
        """(2 * LENGTH,) uint8: the middle of the picture, then what surrounds it."""
        height, width = self._rgb.shape[:2]
        middle = np.zeros((height, width))
        middle[height // 5 : height - height // 5, width // 5 : width - width // 5] = 1
        valid = self.source.valid
        cover = 1 if valid is None else self._cover(valid)
        parts = middle * cover, (1 - middle) * cover
        return np.concatenate([self._describe(part, _WHOLE_WEIGHTS) for part in parts])

    def regions(self, labels: np.ndarray, numbers: Any) -> np.ndarray:
        """(len(numbers), LENGTH) uint8: the regions that have these labels."""
        covers = (self._cover(labels == number) for number in numbers)
        return np.array([self._describe(cover, _REGION_WEIGHTS) for cover in covers])

    def _cover(self, mask: np.ndarray) -> np.ndarray:
        size = self._rgb.shape[1::-1]
        return cv2.resize(mask * np.uint8(255), size, interpolation=cv2.INTER_AREA) / 255

    def _describe(self, cover: np.ndarray, weights: np.ndarray) -> np.ndarray:
        covered = np.flatnonzero(cover > 0)
        shares = cover.take(covered) / (cover.sum() or 1)
        histograms = [
            np.bincount(words.take(covered), shares, size)
            for words, size in zip(self._words, _SIZES, strict=True)
        ]
        return np.rint(255 * weights * np.concatenate(histograms) ** _POWER).astype(np.uint8)


_PATCHES = 400  # a third of the time of a still's, for regions that are nearly as good
_LEVELS = 12  # steps of a byte for the usual size of a unit vector's component


class DeepPhoto:
    """An image that is ready to be described, as `Photo` is, by what a network sees in it."""

    def __init__(self, image: Any, weights: Weights) -> None:
        self.source = read_source(image, DEFAULT_OPTIONS).require_pixels()
        self._patches = patches_of(self.source, network_of(weights, "the index"), _PATCHES)

    def labels(self) -> np.ndarray:
        """(H, W) uint8: its regions, from 1."""
        return _segmented(self.source, _PATCHES, deep=self._patches.weights.name)

    def whole(self) -> np.ndarray:
        """(D,) uint8: the class token."""
        return _as_bytes(self._patches.whole)

    def regions(self, labels: np.ndarray, numbers: Any) -> np.ndarray:
        """(len(numbers), D) uint8: the mean of the last layer over each of these labels."""
        covers = np.array([coverage(labels == number, self._patches.shape) for number in numbers])
        return _as_bytes(np.tensordot(covers, self._patches.directions[-1], 2))


def _as_bytes(vectors: np.ndarray) -> np.ndarray:
    gain = _LEVELS * vectors.shape[-1] ** 0.5 / (length(vectors)[..., None] + 1e-12)
    return np.rint(128 + gain * vectors).clip(0, 255).astype(np.uint8)


def _segmented(source: Source, patches: int = PATCHES, **settings: Any) -> np.ndarray:
    """As `segment_image`, of an image that is read already, and with no warnings."""
    return segment_source(source, replace(checked_settings(**settings), patches=patches)).labels


def labels_in(labels: np.ndarray) -> np.ndarray:
    """The labels that have pixels."""
    return np.flatnonzero(cv2.calcHist([labels], [0], None, [255], [1, 256])) + 1


def distances(rows: np.ndarray, descriptor: np.ndarray) -> np.ndarray:
    """(n,) int32: the L1 distance from each of n stored descriptors to one."""
    nearest, _ = cv2.batchDistance(rows, descriptor[None], cv2.CV_32S, normType=cv2.NORM_L1, K=1)
    return nearest.ravel()


def shown(source: Source) -> np.ndarray:
    """Any image as (H, W, 3) uint8. Stored descriptors are of its first, middle and last band."""
    last = source.pixels.shape[2] - 1
    pixels = source.pixels if source.is_rgb else source.pixels[..., [0, last // 2, last]]
    if pixels.dtype == np.uint8:
        return np.ascontiguousarray(pixels)
    return Display.for_image(replace(source, pixels=pixels))(pixels)


def resized(picture: np.ndarray, scale: float) -> np.ndarray:
    size = [max(1, round(side * scale)) for side in picture.shape[1::-1]]
    method = cv2.INTER_AREA if scale < 1 else cv2.INTER_LINEAR
    return cv2.resize(picture, size, interpolation=method)


_NEIGHBOURS = ((0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1))


def _visual_words(rgb: np.ndarray) -> list[np.ndarray]:
    """An (h, w, 3) uint8 picture as six (h, w) maps of words, each under its entry in _SIZES."""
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
