"""Descriptors: the histograms of visual words over a part of a picture, as bytes."""

from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from segem._core import DEFAULT_OPTIONS, REGIONS, Source
from segem._methods import Still, checked_settings
from segem.io import Display, read_source
from segem.retrieval._words import SIZES, visual_words

# These are part of the index format.
LENGTH = sum(SIZES)
_AREA = 256 * 171  # every picture is described at this many pixels, so that textures compare
_POWER = 0.4  # of a word's share, or the commonest words would drown the others
# Each vocabulary's weight, chosen on the Corel queries whose ids divide by four. In a region colour
# counts for more, as chosen on drawn shapes: or their size would matter as much as their colour.
_WHOLE_WEIGHTS = np.repeat([0.36, 0.32, 0.88, 0.21, 0.37, 1.0], SIZES)
_REGION_WEIGHTS = np.repeat([0.9, 0.8, 0.88, 0.21, 0.37, 1.0], SIZES)

_PARTS = 5  # regions to a photo; finer ones match worse


class Photo:
    """An image that is ready to be described."""

    def __init__(self, image: Any) -> None:
        self.source = source = read_source(image, DEFAULT_OPTIONS).require_pixels()
        height, width = source.pixels.shape[:2]
        self.rgb = resized(shown(source), (_AREA / (height * width)) ** 0.5)
        self._words = visual_words(self.rgb)

    def labels(self) -> np.ndarray:
        """(H, W) uint8: its regions, from 1."""
        return Still(self.source, checked_settings(k=_PARTS, by=REGIONS)).segment().labels

    def whole(self) -> np.ndarray:
        """(2 * LENGTH,) uint8: the middle of the picture, then what surrounds it."""
        height, width = self.rgb.shape[:2]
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
        size = self.rgb.shape[1::-1]
        return cv2.resize(mask * np.uint8(255), size, interpolation=cv2.INTER_AREA) / 255

    def _describe(self, cover: np.ndarray, weights: np.ndarray) -> np.ndarray:
        covered = np.flatnonzero(cover > 0)
        shares = cover.take(covered) / (cover.sum() or 1)
        histograms = [
            np.bincount(words.take(covered), shares, size)
            for words, size in zip(self._words, SIZES, strict=True)
        ]
        return np.rint(255 * weights * np.concatenate(histograms) ** _POWER).astype(np.uint8)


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
