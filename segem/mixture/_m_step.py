"""The M step: from statistics to the parameters that fit them best, within given rules."""

from dataclasses import dataclass, replace

import numpy as np

from segem.mixture._families import FAMILIES, Family
from segem.mixture._parameters import Parameters, Statistics, outer

#: The default lower limit on a variance in any direction, as a share of the data's.
RELATIVE_FLOOR = 1e-6
_LARGEST_CONDITION = 1e13  # Cholesky fails not far beyond
_LEAST_VARIANCE = 1e-30
# A component with less than this share of the points is dormant: it keeps its mean and covariance.
_DORMANT = 1e-12


@dataclass(frozen=True)
class Rules:
    """What the parameters may be.

    `scale` (d,) is the data's spread. `reg_covar` is added to each variance, as in scikit-learn.
    Without it, variances are raised to a floor that follows `scale`. That is the exact maximum
    under the constraint, so EM still never loses likelihood.
    """

    scale: np.ndarray
    family: Family = FAMILIES["full"]
    reg_covar: float | None = None
    frozen: tuple[str, ...] = ()

    def maximise(self, statistics: Statistics, before: Parameters) -> Parameters:
        """The M step, for statistics that were gathered under the parameters `before`."""
        weights = statistics.counts / statistics.counts.sum()
        awake = weights > _DORMANT
        counts = np.where(awake, statistics.counts, np.inf)[:, None]
        shifts = statistics.first / counts * ("means" not in self.frozen)
        scatters = statistics.second / counts[..., None] - outer(shifts) + self._ridge
        scatters[~awake] = before.covariances[~awake]
        return self.enforce(Parameters(weights, before.means + shifts, scatters), before)

    def enforce(self, wanted: Parameters, before: Parameters) -> Parameters:
        """`wanted`, brought into the family and above the floor; what is frozen is as `before`."""
        held = {name: getattr(before, name) for name in self.frozen}
        if "covariances" not in held:
            in_family = self.family.constrain(wanted.covariances, wanted.weights)
            held["covariances"] = self.floor(in_family)
        return replace(wanted, **held)

    def floor(self, covariances: np.ndarray) -> np.ndarray:
        """Covariances with every eigenvalue, in standard units, raised to the floor."""
        values, axes = np.linalg.eigh(covariances / outer(self.scale))
        least = RELATIVE_FLOOR if self.reg_covar is None else _LEAST_VARIANCE
        lift = np.maximum(np.maximum(values[:, -1:] / _LARGEST_CONDITION, least) - values, 0)
        if lift.any():
            covariances = covariances + (axes * lift[:, None]) @ axes.mT * outer(self.scale)
        return (covariances + covariances.mT) / 2

    def flat_directions(self, parameters: Parameters) -> int:
        """In how many directions, over all components, only the floor gives any variance."""
        values = np.linalg.eigvalsh((parameters.covariances - self._ridge) / outer(self.scale))
        return int(np.sum(values < 2 * RELATIVE_FLOOR))

    def blend(self, statistics: Statistics, before: Parameters, rate: float) -> Parameters:
        """Stepwise EM (Cappé & Moulines 2009): the statistics weigh `rate`, the past the rest."""
        past = Statistics.implied_by(replace(before, covariances=before.covariances - self._ridge))
        return self.maximise(statistics * rate + past * (1 - rate), before)

    def n_parameters(self, k: int) -> int:
        """How many numbers a fit of k components is free to choose."""
        d = len(self.scale)
        counts = {"weights": k - 1, "means": k * d, "covariances": self.family.n_parameters(k, d)}
        return sum(count for name, count in counts.items() if name not in self.frozen)

    @property
    def _ridge(self) -> np.ndarray:
        return (self.reg_covar or 0.0) * np.eye(len(self.scale))
