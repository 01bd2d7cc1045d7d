"""From the objects' close-ups to the soft maps of a whole frame."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from segem._motion._following._close_up import View
from segem._ops import Window, normalised, overlap, shape_of, winners
from segem._regions import GridMap

_DOUBT = 1e-4  # no object is surer of a pixel than this allows


def contested(views: Sequence[View]) -> list[View]:
    """The objects' views, once those that claim the same pixels have shared them by their odds."""
    settled = []
    for view in views:
        total = 1 + (own := _odds(view.mask))
        for other in views:
            if other is not view and overlap(view.near.window, other.near.window):
                total += _odds(other.seen_from(view.near, other.mask))
        settled.append(View(view.near, own / total))
    return settled


def _odds(mask: np.ndarray) -> np.ndarray:
    return mask / (1 + _DOUBT - mask)


@dataclass(frozen=True)
class Inset:
    """One object's full-size probability, in a `window` of the frame."""

    id: int
    label: int
    window: Window
    soft: GridMap

    @classmethod
    def of(cls, view: View, number: int, label: int) -> Self:
        soft = GridMap.of(view.near.features, np.dstack([1 - view.mask, view.mask]))
        return cls(number, label, view.near.window, soft)


class Insets:
    """The soft maps of the labels in `codes`. The `ground` has all that the insets leave."""

    margin = 0

    def __init__(self, insets: Sequence[Inset], codes: list[int], ground: int) -> None:
        self._insets, self._codes, self._ground = insets, codes, codes.index(ground)

    def labels(self, window: Window) -> np.ndarray:
        if not any(overlap(window, inset.window) for inset in self._insets):
            return np.full(shape_of(window), self._ground, np.uint8)
        return winners(self.proba(window))

    def proba(self, window: Window) -> np.ndarray:
        planes = np.zeros((len(self._codes), *shape_of(window)), np.float32)
        for inset in self._insets:
            if common := overlap(window, inset.window):
                plane = planes[self._codes.index(inset.label)]
                plane[common[0]] += inset.soft.proba(common[1])[..., 1]
        planes[self._ground] = np.maximum(1 - planes.sum(0), 0)
        return normalised(np.moveaxis(planes, 0, 2))

    def ids(self, labels: np.ndarray) -> np.ndarray:
        """(H, W): for each pixel, the likeliest object among those of its label; or 0."""
        ids, best = np.zeros(labels.shape, np.int32), np.zeros(labels.shape, np.float32)
        for inset in self._insets:
            window, (height, width) = inset.window, shape_of(inset.window)
            own = inset.soft.proba((slice(0, height), slice(0, width)))[..., 1]
            wins = (own > best[window]) & (labels[window] == inset.label)
            ids[window][wins], best[window][wins] = inset.id, own[wins]
        return ids
