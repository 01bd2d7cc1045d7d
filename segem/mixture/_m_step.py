"""The M step: from statistics to the parameters that fit them best, in a family of covariances."""

from dataclasses import dataclass, replace

import numpy as np

from segem._util import COVARIANCE_TYPES
from segem.mixture._parameters import Parameters, Statistics, diagonals, outer


class Family:
    """No constraint: each component has a covariance matrix of its own."""

    #: Whether the family treats all features as having one unit.
    isotropic = False

    def constrain(self, scatters: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The family's most likely (k, d, d) covariances, given unconstrained ones."""
        return self.expand(self.compact(scatters), *scatters.shape[:2])

    def compact(self, matrices: np.ndarray) -> np.ndarray:
        """(k, d, d) matrices in the shape that scikit-learn gives this family."""
        return matrices

    def expand(self, compact: np.ndarray, k: int, d: int) -> np.ndarray:
        """The inverse of `compact`."""
        return compact

    def n_parameters(self, k: int, d: int) -> int:
        return k * d * (d + 1) // 2


class Tied(Family):
    """All components share one matrix."""

    def constrain(self, scatters: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.expand(np.average(scatters, 0, weights), *scatters.shape[:2])

    def compact(self, matrices: np.ndarray) -> np.ndarray:
        return matrices[0]

    def expand(self, compact: np.ndarray, k: int, d: int) -> np.ndarray:
        return np.tile(compact, (k, 1, 1))

    def n_parameters(self, k: int, d: int) -> int:
        return d * (d + 1) // 2


class Diagonal(Family):
    """Features are independent within a component."""

    def compact(self, matrices: np.ndarray) -> np.ndarray:
        return diagonals(matrices).copy()

    def expand(self, compact: np.ndarray, k: int, d: int) -> np.ndarray:
        return compact[:, :, None] * np.eye(d)

    def n_parameters(self, k: int, d: int) -> int:
        return k * d


class Spherical(Family):
    """Each component has one variance for all features."""

    isotropic = True

    def compact(self, matrices: np.ndarray) -> np.ndarray:
        return diagonals(matrices).mean(1)

    def expand(self, compact: np.ndarray, k: int, d: int) -> np.ndarray:
        return compact[:, None, None] * np.eye(d)

    def n_parameters(self, k: int, d: int) -> int:
        return k


FAMILIES = dict(zip(COVARIANCE_TYPES, (Family(), Tied(), Diagonal(), Spherical()), strict=True))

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
