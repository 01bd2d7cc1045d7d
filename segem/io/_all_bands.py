"""Measuring every band of an image, though only some are segmented."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from segem._ops import Shape, Window, label_sums
from segem._util import tiles

#: An input with more bytes than these is not held for the sake of bands that were not picked.
HELD_BYTES = 2**28

_WINDOW_VALUES = 2**21


@dataclass(frozen=True, eq=False)
class AllBands:
    """`read` gives a window's (h, w, C) floats, NaN where missing. It decodes whole `block`s."""

    titles: tuple[str, ...]
    picked: list[int]
    read: Callable[[Window], np.ndarray]
    block: Shape = 1, 1

    def means(self, labels: np.ndarray, count: int, over: Callable[..., Any]) -> np.ndarray:
        (height, width), pixels = self.block, _WINDOW_VALUES // len(self.titles)
        width = min(labels.shape[1], width * max(1, pixels // (height * width)))
        windows = tiles(labels.shape, (height * max(1, pixels // (height * width)), width))
        return means_by_windows(self.read, windows, labels, (count, len(self.titles)), over)


def means_by_windows(
    read: Callable[[Window], np.ndarray],
    windows: Sequence[Window],
    labels: np.ndarray,
    shape: tuple[int, int],
    over: Callable[..., Any],
) -> np.ndarray:
    """(count, C), the `shape`: each band's mean under each label from 1, or NaN if it has none."""

    def sums(window: Window) -> tuple[np.ndarray, Any]:
        """Only of the labels that are here, which of a scan's objects are few."""
        own = labels[window]
        is_here = np.zeros(shape[0] + 1, bool)
        is_here[own], is_here[0] = True, False
        present, places = np.flatnonzero(is_here) - 1, np.cumsum(is_here, dtype=own.dtype)[own]
        return present, label_sums(read(window).__getitem__, places, len(present), shape[1])

    totals = np.zeros((2, *shape))
    for present, part in over(sums, windows, "measuring"):
        totals[:, present] += part
    with np.errstate(invalid="ignore"):
        return totals[0] / totals[1]
