"""Where the data lie and how far they spread, so that nothing else depends on their units."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from segem.mixture._parameters import Parameters, diagonals

# Values further than this many times the 5-95 % range beyond it are outliers, and count as lying
# there. The interquartile range would also resist them, but shrinks a feature with two clear
# clusters below one of pure noise, and k-means then splits the noise.
_FENCE = 3


@dataclass(frozen=True)
class Units:
    """Each feature's centre and scale, both (d,)."""

    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def measure(cls, rows: np.ndarray, weights: np.ndarray, isotropic: bool) -> Self:
        """The median and a robust deviation of each column. A constant one has scale 1."""
        centre, spread = np.array([_measure(column, weights) for column in rows.T]).T
        if isotropic:
            spread = np.full_like(spread, np.sqrt(np.mean(spread**2)))
        return cls(centre, np.where(spread > 0, spread, 1.0))

    @classmethod
    def around(cls, parameters: Parameters) -> Self:
        """Units that suit points which the mixture might have produced."""
        heaviest = parameters.weights.argmax()
        return cls(parameters.means[heaviest], np.sqrt(diagonals(parameters.covariances)[heaviest]))

    def standardise(self, rows: np.ndarray) -> np.ndarray:
        """Rows in these units, with missing values at the centre."""
        return np.nan_to_num((rows - self.centre) / self.scale, copy=False)


def _measure(column: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    known = np.flatnonzero(~np.isnan(column) & (weights > 0))
    if len(known) == 0:
        return 0.0, 0.0
    known = known[np.argsort(column[known])]
    values, weights = column[known].astype(float), weights[known]
    below = np.cumsum(weights)
    low, median, high = values[np.searchsorted(below, below[-1] * np.array([0.05, 0.5, 0.95]))]
    if high > low:
        values = values.clip(low - _FENCE * (high - low), high + _FENCE * (high - low))
    offsets = values - median
    variance = np.average((offsets - np.average(offsets, weights=weights)) ** 2, weights=weights)
    return median, np.sqrt(variance)
