"""A run of frames on the working grid, and averages along the tracks that pass through it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from segem._motion._moving._close_ups import KeyFrame
from segem._motion._moving._steps import Step
from segem._ops import warper
from segem._util import thread_map

# Brings a map of the neighbouring frame here; and the (h, w) share of it that counts.
_Link = tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]


@dataclass
class Still:
    """A frame's (h, w, C) pixels on the grid, and its steps to the frames on either side."""

    pixels: np.ndarray
    key: KeyFrame | None = None
    backward: Step | None = None
    forward: Step | None = None

    @property
    def steps(self) -> list[Step]:
        return [step for step in (self.backward, self.forward) if step]

    @property
    def velocity(self) -> np.ndarray:
        """(h, w, 2): each pixel's own motion, forwards in time."""
        sides = (self.backward, -1), (self.forward, 1)
        return np.mean([sign * step.own for step, sign in sides if step], 0)


def by_frames(function: Callable[..., np.ndarray], *arguments: Iterable[Any]) -> np.ndarray:
    """(n, ...): a function of each frame's arguments, shared between threads."""
    return np.array(thread_map(lambda own: function(*own), list(zip(*arguments, strict=True))))


class Tracks:
    """Averages each pixel with its past and future, which count `memory` times less each frame."""

    def __init__(self, window: Sequence[Still], memory: float) -> None:
        self._backward, self._forward = (
            [(warper(step.flow), memory * step.hold) for step in steps if step]
            for steps in ([s.backward for s in window[1:]], [s.forward for s in window[:-1]])
        )
        self._weights = self._sums(np.ones((len(window), *window[0].pixels.shape[:2]), np.float32))

    def __call__(self, maps: np.ndarray) -> np.ndarray:
        """The averages of (n, h, w) float32 maps, one for each frame."""
        return self._sums(maps) / self._weights

    def _sums(self, maps: np.ndarray) -> np.ndarray:
        sums = maps.copy()
        _carry(maps, self._backward, sums)
        _carry(maps[::-1], self._forward[::-1], sums[::-1])
        return sums


def _carry(maps: np.ndarray, links: list[_Link], sums: np.ndarray) -> None:
    """Add to each frame's sum the maps before it. `links` lead from each to the one before."""
    running = maps[0]
    for index, (warp, share) in enumerate(links, 1):
        carried = warp(running) * share
        sums[index] += carried
        running = carried + maps[index]
