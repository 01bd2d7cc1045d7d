"""Soft maps that make a box and clicks hold for every full-size pixel."""

import cv2
import numpy as np

from segem._core import OBJECT, PIXELS, Prompts, SoftMap
from segem._ops import Window, blur, length, normalised, overlap, padded, shape_of, winners
from segem._pipeline._state import State

# By pixels, a click turns the patch of its class that it hits, up to this many pixels away.
_REACH = 32
_ALIKE = 12.0  # colour units


def within_box(soft: SoftMap, state: State, prompts: Prompts) -> SoftMap:
    """By regions, a click or a stroke beyond the box opens it, as the prior on the grid knows."""
    if (box := prompts.pointing.window) is None:
        return soft
    if state.features.transform.by != PIXELS and prompts.oversteps_box:
        return soft
    return _Boxed(soft, box, state.model.codes == OBJECT)


def with_clicks(soft: SoftMap, state: State, prompts: Prompts) -> SoftMap:
    """By regions the prior has done the work, and only the click's own pixel may still be wrong."""
    is_object, shape = state.model.codes == OBJECT, prompts.marks.shape
    patches, pixels = [], []
    for (x, y), label in prompts.pointing.clicks:
        spot = slice(y, y + 1), slice(x, x + 1)
        allowed = is_object == (label == OBJECT)
        pixels.append((spot, np.ones((1, 1), bool), allowed))
        if state.features.transform.by == PIXELS:
            around, inner = padded(spot, _REACH, shape)
            labels = soft.labels(around)
            if not allowed[labels[inner].item()]:
                free = (labels == labels[inner]) & (prompts.marks[around] == 0)
                color = state.features.pyramid.scaling(state.features.source.read(around)[0])
                patches.append((around, _patch(free, color, inner), allowed))
    return Patched(soft, patches + pixels) if pixels else soft


def _patch(free: np.ndarray, color: np.ndarray, spot: Window) -> np.ndarray:
    """The `free` piece that holds a spot. If that goes out of reach, its near and like part."""

    def piece(mask: np.ndarray) -> np.ndarray:
        pieces = cv2.connectedComponents(mask.view(np.uint8), connectivity=4)[1]
        return mask & (pieces == pieces[spot])

    y, x = np.indices(free.shape)
    is_near = np.hypot(y - spot[0].start, x - spot[1].start) < _REACH
    if is_near[whole := piece(free)].all():
        return whole
    smooth = blur(np.nan_to_num(color), 0.7)
    return piece(whole & is_near & (length(smooth - smooth[spot]) < _ALIKE))


def among(maps: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """(..., classes) probabilities, given that the class is one of those `allowed`."""
    return normalised((maps + np.float32(1e-30)) * allowed)


class _Boxed:
    """Outside the box, the likeliest class but the object."""

    def __init__(self, under: SoftMap, box: Window, is_object: np.ndarray) -> None:
        self.margin, self._under, self._box, self._allowed = under.margin, under, box, ~is_object

    def labels(self, window: Window) -> np.ndarray:
        if self._allowed.sum() > 1:
            return winners(self.proba(window))
        labels = np.full(shape_of(window), self._allowed.argmax(), np.uint8)
        if common := overlap(window, self._box):
            labels[common[0]] = self._under.labels(window)[common[0]]
        return labels

    def proba(self, window: Window) -> np.ndarray:
        maps = self._under.proba(window)
        bounded = among(maps, self._allowed)
        if common := overlap(window, self._box):
            bounded[common[0]] = maps[common[0]]
        return bounded


class Patched:
    """Each patch is a window, a mask over it, and the classes that are allowed there."""

    def __init__(
        self, under: SoftMap, patches: list[tuple[Window, np.ndarray, np.ndarray]]
    ) -> None:
        self.margin, self._under, self._patches = under.margin, under, patches

    def labels(self, window: Window) -> np.ndarray:
        labels = self._under.labels(window)
        for place, mask, allowed in self._patches:
            if common := overlap(window, place):
                own = labels[common[0]]
                wrong = mask[common[1]] & ~allowed[own]
                if wrong.any():
                    maps = self._under.proba(window)[common[0]]
                    own[wrong] = winners(among(maps, allowed))[wrong]
        return labels

    def proba(self, window: Window) -> np.ndarray:
        maps = self._under.proba(window)
        for place, mask, allowed in self._patches:
            if common := overlap(window, place):
                own, held = maps[common[0]], mask[common[1]]
                own[held] = among(own[held], allowed)
        return maps
