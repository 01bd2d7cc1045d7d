"""The EM loop, and its acceleration by SQUAREM (Varadhan & Roland 2008)."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from segem.mixture._m_step import Rules
from segem.mixture._parameters import Parameters
from segem.mixture._points import Points


@dataclass
class Fit:
    """A run of EM, as far as it has come.

    `history` holds the accepted model's mean log-likelihood as each pass measured it, and
    `parameters` are one M step further on. `trimmed_at` holds, for each dropped component, the
    first place in `history` that was measured without it.
    """

    parameters: Parameters
    history: list[float] = field(default_factory=list)
    trimmed_at: list[int] = field(default_factory=list)
    converged: bool = False


@dataclass(frozen=True)
class EM:
    """How to run EM: the rules of its M step, when to stop, and whom to tell."""

    rules: Rules
    tol: float = 1e-3
    max_iter: int = 100
    accelerate: bool = True
    hard: bool = False
    trim: float = 0.0
    report: Callable[[Fit], object] = lambda fit: None

    def run(self, points: Points, fit: Fit, before: float = -np.inf) -> Fit:
        """Carry `fit` on until a plain step changes the likelihood by less than `tol`.

        `before` is the likelihood that the pass before this run measured, if there was one.
        """
        # Hard EM ends after finitely many jumps, and has no smooth path to extrapolate.
        squarem = _Squarem(self.rules) if self.accelerate and not self.hard else None
        while not fit.converged and len(fit.history) < self.max_iter:
            leap = squarem.propose(fit.parameters) if squarem else None
            if squarem and leap:
                if self.attempt(points, fit, leap):
                    squarem.accepted()
                else:
                    squarem.rejected()
            else:
                statistics = points.statistics(fit.parameters, self.hard)
                fit.parameters = self.rules.maximise(statistics, fit.parameters)
                fit.history.append(statistics.log_likelihood)
                fit.converged = abs(statistics.log_likelihood - before) < self.tol
            before = fit.history[-1]
            if self._trim(fit):
                fit.converged, before = False, -np.inf
                squarem = squarem and _Squarem(self.rules)
            self.report(fit)
        return fit

    def attempt(self, points: Points, fit: Fit, guess: Parameters) -> bool:
        """Spend one pass on `guess`, and go on from it if it is no worse than the fit."""
        statistics = points.statistics(guess, self.hard)
        better = statistics.log_likelihood >= fit.history[-1]
        if better:
            fit.parameters, fit.converged = self.rules.maximise(statistics, guess), False
        fit.history.append(statistics.log_likelihood if better else fit.history[-1])
        return better

    def may_rearrange(self, points: Points) -> bool:
        """Whether split-and-merge moves are wanted, and nothing ties a component to its place."""
        return self.accelerate and not self.rules.frozen and points.labels is None

    def _trim(self, fit: Fit) -> bool:
        """Drop the lightest component if it is too light; after the last pass, all that are.

        One at a time, because its neighbours may inherit enough of its points to stay.
        """
        last = len(fit.history) >= self.max_iter
        kept = without_light(fit.parameters, self.trim, len(fit.parameters) if last else 1)
        dropped = len(fit.parameters) - len(kept)
        fit.parameters = kept
        fit.trimmed_at += [len(fit.history)] * dropped
        return dropped > 0


def without_light(parameters: Parameters, min_weight: float, most: int) -> Parameters:
    """Drop up to `most` components under `min_weight`, lightest first, sharing out their weight."""
    for _ in range(min(most, len(parameters) - 1)):
        lightest = parameters.weights.argmin()
        if parameters.weights[lightest] >= min_weight:
            break
        parameters = parameters[np.arange(len(parameters)) != lightest].normalised()
    return parameters


_GROWTH = 4.0  # of the longest allowed stride, after a success at the limit


class _Squarem:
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
