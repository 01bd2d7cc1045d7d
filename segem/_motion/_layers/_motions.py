"""The M-step: a layer's motion, first from the flow and then from the brightness itself."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from segem._motion._affine import REST, fit_shifts
from segem._motion._layers._evidence import FLOW_NOISE, Evidence
from segem._ops import median

_FEWEST_PIXELS, _MOST_PIXELS = 30, 4000
_MOST_STEPS = 4
_CONVERGED = 0.02  # in pixels: a step that moves a layer less than this is the last
# Tuned on the flower garden and on clips from `tests/video/layered.py` with seeds under 60.
_NOISE = 20.0  # in squared grey levels
_OUTLIER = 6.0  # a change of brightness this many times the median counts half

_DAMPING = 30.0  # in squared grey levels for each pixel moved: a blank layer stays as it was
_MOST_STRETCH = 0.5  # from one frame to the next. More is a failed fit, and may have no inverse


def refit(evidence: Evidence, motion: np.ndarray, responsibility: np.ndarray) -> np.ndarray:
    """A better motion for a layer's (h, w) map. A layer that has all but gone keeps its own."""
    at = np.flatnonzero(responsibility > 0.5)
    if len(at) < _FEWEST_PIXELS:
        return motion
    count = min(len(at), _MOST_PIXELS)
    at = at[np.arange(count) * len(at) // count]
    pixels = _Pixels(evidence.softened, at)
    # The flow catches a sudden change of speed. The old motion holds where the flow has lost
    # a small or fast layer.
    starts = motion, pixels.by_flow(motion, responsibility.take(at))
    start = min(map(pixels.match, starts), key=_cost)
    return min(start, pixels.aligned(start), key=_cost).motion


def is_plausible(motions: np.ndarray) -> np.ndarray:
    """For each of (..., 2, 3) motions."""
    return np.abs(motions - REST)[..., :2].max((-2, -1)) < _MOST_STRETCH


class _Match(NamedTuple):
    """Where a motion takes n pixels: their change of brightness, and its (2, n) slopes there."""

    motion: np.ndarray
    change: np.ndarray
    slopes: np.ndarray
    is_in_view: np.ndarray


def _cost(match: _Match) -> float:
    return float(np.log(match.change**2 + _NOISE).sum()) if is_plausible(match.motion) else math.inf


class _Pixels:
    """Some of a layer's pixels, by their flat indices, to be found again in the other frame."""

    def __init__(self, evidence: Evidence, at: np.ndarray) -> None:
        self._evidence, self._at = evidence, at
        self._values = evidence.here.take(at)
        rows = at // evidence.shape[1]
        self._points = np.array([at - rows * evidence.shape[1], rows, np.ones(len(at))])

    def by_flow(self, motion: np.ndarray, responsibilities: np.ndarray) -> np.ndarray:
        """The motion that fits their flow, by reweighted least squares from `motion`."""
        shifts = self._evidence.flow.reshape(-1, 2).take(self._at, 0)
        weights = np.square(responsibilities**2) * self._evidence.trust.take(self._at)
        for noise in (1.0, FLOW_NOISE):
            x, y = (motion - REST) @ self._points - shifts.T
            motion = fit_shifts(self._points, shifts, weights / (x * x + y * y + noise**2))
        return motion

    def match(self, motion: np.ndarray) -> _Match:
        x, y = (motion @ self._points).astype(np.float32)
        height, width = self._evidence.shape
        found = cv2.remap(
            self._evidence.slopes, x[None], y[None], cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE
        )[0].T
        is_in_view = (x >= 0) & (x <= width - 1) & (y >= 0) & (y <= height - 1)
        return _Match(motion, found[0] - self._values, found[1:], is_in_view)

    def aligned(self, match: _Match) -> _Match:
        """Robust Gauss-Newton steps on brightness constancy (Bergen et al. 1992)."""
        points = self._points
        moments = points @ points.T / points.shape[1]
        damping = np.zeros((6, 6))
        damping[:3, :3] = damping[3:, 3:] = _DAMPING * moments + np.eye(3)
        for _ in range(_MOST_STEPS):
            motion, change, slopes, is_in_view = match
            scale = _OUTLIER * median(np.abs(change)) + 1
            jacobian = (slopes.astype(float, order="C")[:, None] * points).reshape(6, -1)
            weighted = jacobian * (is_in_view / (1 + (change / scale) ** 2)).astype(float)
            step = np.linalg.solve(weighted @ jacobian.T + damping, weighted @ change).reshape(2, 3)
            match = self.match(motion - step)
            if (step @ moments * step).sum() < _CONVERGED**2:
                break
        return match
