"""A mixture's parameters and sufficient statistics, as plain float64 data."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

_TINY = np.finfo(float).tiny


def outer(vectors: np.ndarray) -> np.ndarray:
    """v vᵀ for each vector along the last axis."""
    return vectors[..., :, None] * vectors[..., None, :]


def diagonals(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


@dataclass(frozen=True)
class Parameters:
    """Weights (k,), means (k, d) and covariances (k, d, d), whatever the covariance family."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, components: Any) -> Self:
        """Some of the components, with their weights as they are."""
        return type(self)(*(array[components] for array in self._arrays()))

    def __add__(self, other: Self) -> Self:
        """The components of both."""
        return type(self)(*map(np.concatenate, zip(self._arrays(), other._arrays(), strict=True)))

    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.weights, self.means, self.covariances

    def normalised(self) -> Self:
        return type(self)(self.weights / self.weights.sum(), self.means, self.covariances)

    def marginal(self, features: slice | np.ndarray) -> Self:
        """The mixture over some of the features."""
        covariances = self.covariances[:, features][:, :, features]
        return type(self)(self.weights, self.means[:, features], covariances)

    def collapsed(self) -> Self:
        """The one Gaussian with the weight, mean and covariance of them all."""
        shares = (self.weights + _TINY) / (self.weights + _TINY).sum()
        mean = shares @ self.means
        covariance = np.tensordot(shares, self.covariances + outer(self.means - mean), 1)
        return type(self)(self.weights.sum(keepdims=True), mean[None], covariance[None])

    def joined(self, a: int, b: int) -> Self:
        """With component b, which comes later, collapsed into component a."""
        return self[:a] + self[[a, b]].collapsed() + self[a + 1 : b] + self[b + 1 :]

    def without_duplicates(self, max_distance: float) -> Self:
        """With the closest two joined while their Bhattacharyya distance is under the limit."""
        mixture = self
        while len(mixture) > 1:
            distances = mixture.distances() + np.diag(np.full(len(mixture), np.inf))
            if distances.min() >= max_distance:
                break
            mixture = mixture.joined(*sorted(divmod(int(distances.argmin()), len(mixture))))
        return mixture

    @property
    def log_weights(self) -> np.ndarray:
        return np.log(np.maximum(self.weights, _TINY))

    @cached_property
    def whiteners(self) -> np.ndarray:
        """Lower triangular (k, d, d) matrices that take x - mean to unit variance."""
        # Inverting on the scale of correlations keeps unequal units from costing precision.
        deviations = np.sqrt(diagonals(self.covariances))
        factors = np.linalg.cholesky(self.covariances / outer(deviations))
        return np.tril(np.linalg.inv(factors)) / deviations[:, None, :]

    @property
    def log_peaks(self) -> np.ndarray:
        """The log of each component's weight times its density at its mean."""
        constant = self.means.shape[1] / 2 * np.log(2 * np.pi)
        return self.log_weights + np.log(diagonals(self.whiteners)).sum(1) - constant

    def distances_from(self, component: int) -> np.ndarray:
        """The (k,) Bhattacharyya distances from one component to each."""
        log_volumes = np.linalg.slogdet(self.covariances)[1]
        gaps = (self.means - self.means[component])[..., None]
        averages = (self.covariances + self.covariances[component]) / 2
        apart = (gaps.mT @ np.linalg.solve(averages, gaps))[:, 0, 0] / 8
        unlike = np.linalg.slogdet(averages)[1] / 2 - (log_volumes + log_volumes[component]) / 4
        return np.maximum(apart + unlike, 0)

    def distances(self) -> np.ndarray:
        return np.array([self.distances_from(component) for component in range(len(self))])


@dataclass(frozen=True)
class Statistics:
    """All that an M step needs to know of some points, given the parameters of the E step.

    With r a point's weight times its responsibility, and x its offset from the component's mean:
    `counts` (k,) sums r, `first` (k, d) sums r x, and `second` (k, d, d) sums r x xᵀ.
    Statistics add up, so threads, streams and clusters are all the same sum.
    """

    counts: np.ndarray
    first: np.ndarray
    second: np.ndarray
    log_likelihood: float

    @classmethod
    def implied_by(cls, parameters: Parameters) -> Self:
        """The statistics of points, of total weight 1, that the parameters fit exactly."""
        second = parameters.weights[:, None, None] * parameters.covariances
        return cls(parameters.weights, np.zeros_like(parameters.means), second, 0.0)

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.counts + other.counts,
            self.first + other.first,
            self.second + other.second,
            self.log_likelihood + other.log_likelihood,
        )

    def __mul__(self, factor: float) -> Self:
        return type(self)(
            self.counts * factor,
            self.first * factor,
            self.second * factor,
            self.log_likelihood * factor,
        )
