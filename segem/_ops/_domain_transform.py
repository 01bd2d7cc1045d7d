"""Smoothing that stops at edges: the recursive domain transform of Gastal & Oliveira (2011)."""

import cv2
import numpy as np

from segem._ops._maps import as_planes, in_place
from segem._util import kernel

# Two rounds with these shares of the sigmas hide the stripes that one round leaves.
_ROUNDS = (2 / 5**0.5, 1 / 5**0.5)
_LONGEST_STEP = 30  # exp(-30) is as good as 0, and keeps the sweeps out of the denormals


class DomainTransform:
    """Averages over about `sigma_space` pixels, but hardly across a step of `sigma_range`."""

    def __init__(self, guide: np.ndarray, sigma_space: float, sigma_range: float) -> None:
        planes = as_planes(guide)
        across, down = (np.abs(np.diff(planes, axis=axis)).sum(0) for axis in (2, 1))
        steps = [1 / sigma_space + change / sigma_range for change in (across.T.copy(), down)]
        self._rounds = [
            [
                in_place(cv2.exp, (step * -(2**0.5 / share)).clip(-_LONGEST_STEP, 0))
                for step in steps
            ]
            for share in _ROUNDS
        ]

    def __call__(self, maps: np.ndarray) -> np.ndarray:
        """A smoothed float32 copy of (h, w) or (h, w, c) maps, held as planes in memory."""
        # The offset keeps the tails of a map that is 0 from decaying into denormals.
        planes = np.add(np.moveaxis(np.atleast_3d(maps), 2, 0), 1e-18, dtype=np.float32, order="C")
        for plane in planes:
            for across, down in self._rounds:
                columns = cv2.transpose(plane)  # a sweep down is many times faster than one across
                _sweep(columns, across)
                _sweep(cv2.transpose(columns, plane), down)
        return np.moveaxis(planes, 0, 2).reshape(maps.shape)


@kernel(writes=("plane",))
def _sweep(plane: np.ndarray, pulls: np.ndarray) -> None:
    """Pull each row towards the one before it: downwards, and then upwards."""
    gaps = len(plane) - 1
    for step in range(2 * gaps):
        gap = step if step < gaps else 2 * gaps - 1 - step
        row, before, pull = plane[gap + (step < gaps)], plane[gap + (step >= gaps)], pulls[gap]
        for x in range(len(row)):
            row[x] += pull[x] * (before[x] - row[x])
