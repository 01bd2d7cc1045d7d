"""SQUAREM (Varadhan & Roland 2008): extrapolating from two EM steps to where they are heading."""

import numpy as np

from segem.mixture._m_step import Rules
from segem.mixture._parameters import Parameters

_GROWTH = 4.0  # of the longest allowed stride, after a success at the limit


class Squarem:
    """Watches plain EM steps, and after every two proposes a leap."""

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._trail: list[Parameters] = []
        self._limit = _GROWTH
        self._stride = 1.0

    def propose(self, current: Parameters) -> Parameters | None:
        """Note the newest parameters, and perhaps guess better ones."""
        if self._trail and len(self._trail[-1]) != len(current):
            self._trail.clear()
        self._trail.append(current)
        if len(self._trail) < 3:
            return None
        a, b, c = (self._flatten(parameters, current) for parameters in self._trail)
        self._trail = [current]
        step, bend = b - a, c - 2 * b + a
        # Light components move far without mattering much, so they have little say in the stride.
        say = current.weights[:, None]
        curvature = np.sum(say * bend**2)
        if curvature == 0:
            return None
        self._stride = min(np.sqrt(np.sum(say * step**2) / curvature), self._limit)
        if self._stride <= 1:
            return None
        leap = a + 2 * self._stride * step + self._stride**2 * bend
        return self._rules.enforce(self._unflatten(leap, current), current)

    def accepted(self) -> None:
        self._trail.clear()
        if self._stride == self._limit:
            self._limit *= _GROWTH

    def rejected(self) -> None:
        self._trail.clear()
        self._limit = max(_GROWTH, self._stride / _GROWTH)

    @staticmethod
    def _flatten(parameters: Parameters, frame: Parameters) -> np.ndarray:
        """A row for each component, in which any values stand for valid parameters.

        Means and Cholesky factors are measured in `frame`'s own deviations.
        """
        means = frame.whiteners @ (parameters.means - frame.means)[..., None]
        factors = frame.whiteners @ np.linalg.cholesky(parameters.covariances)
        k = len(frame)
        return np.hstack([parameters.log_weights[:, None], means[..., 0], factors.reshape(k, -1)])

    @staticmethod
    def _unflatten(rows: np.ndarray, frame: Parameters) -> Parameters:
        k, d = frame.means.shape
        colour = np.linalg.cholesky(frame.covariances)
        weights = np.exp(rows[:, 0] - rows[:, 0].max())
        means = frame.means + (colour @ rows[:, 1 : d + 1, None])[..., 0]
        factors = colour @ rows[:, d + 1 :].reshape(k, d, d)
        return Parameters(weights, means, factors @ factors.mT).normalised()
