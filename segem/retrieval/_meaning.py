"""Descriptors of what a picture shows: a pretrained network's features, as bytes."""

from dataclasses import replace
from typing import Any

import numpy as np

from segem._core import DEFAULT_OPTIONS, Weights
from segem._methods import Still, checked_settings
from segem._ops import coverage, length
from segem.features import network_of, patches_of
from segem.io import read_source
from segem.retrieval._descriptors import Photo

# These are part of the index format.
_PATCHES = 400  # a third of the time of a still's, for regions that are nearly as good
_LEVELS = 12  # steps of a byte for the usual size of a unit vector's component


class DeepPhoto:
    """An image that is ready to be described, as `Photo` is, by what a network sees in it."""

    def __init__(self, image: Any, weights: Weights) -> None:
        self.source = read_source(image, DEFAULT_OPTIONS).require_pixels()
        self._patches = patches_of(self.source, network_of(weights, "the index"), _PATCHES)

    def labels(self) -> np.ndarray:
        """(H, W) uint8: its regions, from 1."""
        settings = checked_settings(deep=self._patches.weights.name)
        return Still(self.source, replace(settings, patches=_PATCHES)).segment().labels

    def whole(self) -> np.ndarray:
        """(D,) uint8: the class token."""
        return _as_bytes(self._patches.whole)

    def regions(self, labels: np.ndarray, numbers: Any) -> np.ndarray:
        """(len(numbers), D) uint8: the mean of the last layer over each of these labels."""
        covers = np.array([coverage(labels == number, self._patches.shape) for number in numbers])
        return _as_bytes(np.tensordot(covers, self._patches.directions[-1], 2))


def photo_of(image: Any, weights: Weights | None) -> Photo | DeepPhoto:
    """An image as an index with these weights, or with none, describes it."""
    return DeepPhoto(image, weights) if weights else Photo(image)


def _as_bytes(vectors: np.ndarray) -> np.ndarray:
    gain = _LEVELS * vectors.shape[-1] ** 0.5 / (length(vectors)[..., None] + 1e-12)
    return np.rint(128 + gain * vectors).clip(0, 255).astype(np.uint8)
