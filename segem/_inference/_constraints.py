"""Marks, a box and clicks bind every full-size pixel, whatever the model makes of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from segem._core import OBJECT, Prompts, Result, SoftMap
from segem._ops import Window, normalised, overlap, shape_of, winners

#: Stands for a label in a `Patch`: any but the object's.
NOT_OBJECT = 0
#: A window, a mask over it, and the label that the pixels there must have.
Patch = tuple[Window, np.ndarray, int]


def constrain(
    soft: SoftMap, prompts: Prompts, codes: np.ndarray, patches: Sequence[Patch] = ()
) -> SoftMap:
    """A soft map of the classes with these `codes`, which obeys the prompts.

    Each of these overrules those before it: the box, the `patches`, the marks, and the clicks.
    """
    clicks = [
        ((slice(y, y + 1), slice(x, x + 1)), np.ones((1, 1), bool), click_label(label))
        for (x, y), label in prompts.pointing.clicks
    ]
    return _Constrained(soft, codes, prompts.pointing.window, patches, prompts.marks, clicks)


def click_label(label: int) -> int:
    """A click outside says only what its pixel is not."""
    return OBJECT if label == OBJECT else NOT_OBJECT


def among(maps: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """(..., classes) probabilities, given that the class is one of those `allowed`."""
    return normalised((maps + np.float32(1e-30)) * allowed)


@dataclass(frozen=True)
class _Constrained:
    under: SoftMap
    codes: np.ndarray
    box: Window | None
    patches: Sequence[Patch]
    marks: np.ndarray
    clicks: Sequence[Patch]

    @property
    def margin(self) -> int:
        return self.under.margin

    def labels(self, window: Window) -> np.ndarray:
        labels, (bound, barred) = self.under.labels(window), self._allowed(window)
        others = self.codes != OBJECT
        if barred.any() and (wrong := barred & (labels == others.argmin())).any():
            if others.sum() == 1:
                labels[wrong] = others.argmax()
            else:
                labels[wrong] = winners(among(self.under.proba(window)[wrong], others))
        labels[bound > 0] = np.searchsorted(self.codes, bound[bound > 0])
        return labels

    def proba(self, window: Window) -> np.ndarray:
        maps, (bound, barred) = self.under.proba(window), self._allowed(window)
        if barred.any():
            maps = np.where(barred[..., None], among(maps, self.codes != OBJECT), maps)
        maps[bound > 0] = bound[bound > 0, None] == self.codes
        return maps

    def _allowed(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The label that each pixel is bound to, or 0; and where the object's is barred."""
        bound = np.zeros(shape_of(window), np.uint8)
        barred = np.full(bound.shape, bool(self.box) and OBJECT in self.codes)
        if self.box and (common := overlap(window, self.box)):
            barred[common[0]] = False

        def lay(patches: Sequence[Patch]) -> None:
            for place, mask, label in patches:
                if common := overlap(window, place):
                    held = mask[common[1]]
                    bound[common[0]][held], barred[common[0]][held] = label, label == NOT_OBJECT

        lay(self.patches)
        np.copyto(bound, marks := self.marks[window], where=marks > 0)
        lay(self.clicks)
        return bound, barred


@dataclass(frozen=True)
class Overlaid:
    """The `chosen` class is the object that was `found`, and nothing else."""

    under: SoftMap
    found: Result
    chosen: np.ndarray

    @property
    def margin(self) -> int:
        return max(self.under.margin, self.found._soft.margin)

    def labels(self, window: Window) -> np.ndarray:
        labels = self.under.labels(window)
        if (wrong := self.chosen[labels]).any():
            labels = np.where(wrong, winners(self._rest(window)), labels)
        return np.where(self.found.labels[window] == OBJECT, int(self.chosen.argmax()), labels)

    def proba(self, window: Window) -> np.ndarray:
        share = self.found._proba_of(*window)[..., 1:]
        return (1 - share) * self._rest(window) + share * self.chosen

    def _rest(self, window: Window) -> np.ndarray:
        return among(self.under.proba(window), ~self.chosen)
