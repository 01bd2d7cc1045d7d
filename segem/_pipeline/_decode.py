"""Decoders: from what was inferred to a `SoftMap` of the whole image."""

import math
from functools import cached_property
from typing import Self

import cv2
import numpy as np

from segem._core import FeatureMap, Pyramid, SoftMap
from segem._ops import (
    QuickUpsampler,
    Upsampler,
    Window,
    blur,
    one_hot,
    relabelled,
    shape_within,
    square,
    tempered,
    winners,
)
from segem._pipeline._format_1 import ColorModeMap
from segem._pipeline._obeying import with_clicks, within_box
from segem._pipeline._overrides import Marked, WithThin
from segem._pipeline._state import State
from segem._pipeline._windows import WindowMap

#: The most values in the soft maps that are kept, whatever the number of classes.
MOST_VALUES = 2**24
# Features are far from independent, so the model is surer than it should be, and most of all
# near a border. Maps are tempered by this much. Tuned on BSDS500 train.
_TEMPERATURE, _BORDER_TEMPERATURE, _BORDER_WIDTH = 5.5, 12.0, 7


def decoder(state: State) -> SoftMap:
    """Responsibilities on the grid are upsampled. With no prior there, each window is inferred."""
    soft: SoftMap
    if state.partition:
        soft = HardMap(relabelled(state.partition.leaves.labels, state.partition.classes))
    elif state.priors and state.model.transform.is_live and state.features.colors:
        soft = LiveMap(state.features.pyramid, state.q)
    elif state.priors:
        maps = _tempered(state.q)
        soft = GridMap.of(state.features, maps)
        if state.features.pyramid.thin:
            soft = WithThin(soft, state, maps, _TEMPERATURE)
    elif state.model.is_color_modes:
        soft = ColorModeMap(state.features.pyramid, state.model)
    else:
        soft = WindowMap(state)
    if (prompts := state.prompts) is None:
        return soft
    soft = Marked(within_box(soft, state, prompts), prompts.marks, state.model.codes)
    return with_clicks(soft, state, prompts)


class GridMap:
    """Upsamples (h, w, classes) soft maps along the image's edges; or labels, for `labels` only."""

    margin = 0

    def __init__(self, pyramid: Pyramid, coarse: np.ndarray, guided: bool = True) -> None:
        channels = slice(None if guided else 0)
        self._pixels, self._scaling = pyramid.source.pixels, pyramid.scaling
        self._upsampler = Upsampler(coarse, pyramid.level(coarse.shape[:2])[..., channels])
        largest = min(
            math.prod(pyramid.base),
            math.prod(pyramid.source.shape) / 2,
            MOST_VALUES / math.prod(coarse.shape[2:]),
        )
        while 2 * (size := math.prod(self._upsampler.shape)) <= largest:
            shape = shape_within(pyramid.base, min(4 * size, largest))
            self._upsampler = self._upsampler.to_level(pyramid.level(shape)[..., channels])

    @classmethod
    def of(cls, features: FeatureMap, coarse: np.ndarray) -> Self:
        """Edges of colour guide it only if colour is among the features."""
        return cls(features.pyramid, coarse, guided=features.colors > 0)

    def labels(self, window: Window) -> np.ndarray:
        return self._upsampler.labels(self._pixels, window, self._scaling)

    def proba(self, window: Window) -> np.ndarray:
        return self._upsampler.maps(self._pixels, window, self._scaling)


class LiveMap:
    """A video frame's labels, made quickly. Its soft maps are a `GridMap`'s, if they are wanted."""

    margin = 0

    def __init__(self, pyramid: Pyramid, q: np.ndarray) -> None:
        self._pyramid, self._q = pyramid, q
        self._upsampler = QuickUpsampler(
            q, winners(q), pyramid.source.pixels, pyramid.stored, pyramid.scaling.slopes()
        )

    def labels(self, window: Window) -> np.ndarray:
        return self._upsampler.labels(window)

    def proba(self, window: Window) -> np.ndarray:
        return self._soft.proba(window)

    @cached_property
    def _soft(self) -> GridMap:
        return GridMap(self._pyramid, _tempered(self._q))


class HardMap:
    """(H, W) classes that are already known at full size."""

    margin = 0

    def __init__(self, classes: np.ndarray, count: int | None = None) -> None:
        self._classes, self._count = classes, count or int(classes.max()) + 1

    def labels(self, window: Window) -> np.ndarray:
        return self._classes[window]

    def proba(self, window: Window) -> np.ndarray:
        return one_hot(self._classes[window], self._count)


def _tempered(q: np.ndarray) -> np.ndarray:
    border = cv2.morphologyEx(winners(q), cv2.MORPH_GRADIENT, square(_BORDER_WIDTH)) > 0
    nearness = blur(border.astype(np.float32), 1.5)[..., None]
    return tempered(q, _TEMPERATURE + (_BORDER_TEMPERATURE - _TEMPERATURE) * nearness)
