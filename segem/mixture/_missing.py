"""The E step for rows with missing values, which are marginalised (Ghahramani & Jordan 1994)."""

from collections.abc import Iterator

import numpy as np

from segem.mixture._parameters import Parameters, Statistics

_GROUP_ROWS = 2048  # bounds the (k, rows, d) working arrays


class MarginalMixture:
    """A NumPy counterpart of the kernels, on groups of rows that lack the same features."""

    def __init__(self, parameters: Parameters, hard: bool) -> None:
        self._parameters, self._hard = parameters, hard

    def posterior(
        self, rows: np.ndarray, log_prior: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Log densities of the known values (n,), and responsibilities (n, k)."""
        densities, shares = np.empty(len(rows)), np.empty((len(rows), len(self._parameters)))
        for group, known in _groups(rows):
            _, _, densities[group], shares[group] = self._expect(rows, group, known, log_prior)
        return densities, shares

    def statistics(
        self, rows: np.ndarray, weights: np.ndarray, log_prior: np.ndarray | None
    ) -> Statistics:
        covariances = self._parameters.covariances
        total = Statistics.implied_by(self._parameters) * 0
        for group, known in _groups(rows):
            whiteners, whitened, densities, shares = self._expect(rows, group, known, log_prior)
            # Given the known values, a row is Gaussian: its expected offset is a regression on
            # them, and the covariance that they leave unexplained adds to its second moment.
            regression = whiteners @ covariances[:, known]
            offsets = whitened @ regression
            unexplained = covariances - regression.mT @ regression
            masses = shares.T * weights[group]
            weighted, counts = offsets * masses[..., None], masses.sum(1)
            second = weighted.mT @ offsets + counts[:, None, None] * unexplained
            total += Statistics(counts, weighted.sum(1), second, weights[group] @ densities)
        return total

    def _expect(
        self, rows: np.ndarray, group: np.ndarray, known: np.ndarray, log_prior: np.ndarray | None
    ) -> tuple[np.ndarray, ...]:
        marginal = self._parameters.marginal(known)
        whitened = (rows[group][:, known] - marginal.means[:, None]) @ marginal.whiteners.mT
        log_joint = marginal.log_peaks - 0.5 * np.einsum("knd,knd->nk", whitened, whitened)
        if log_prior is not None:
            log_joint += log_prior[group]
        best = log_joint.max(1, keepdims=True)
        shares = (
            np.eye(len(marginal))[log_joint.argmax(1)] if self._hard else np.exp(log_joint - best)
        )
        total = shares.sum(1, keepdims=True)
        return marginal.whiteners, whitened, (best + np.log(total))[:, 0], shares / total


def _groups(rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """(row numbers, which features they have) for each pattern of missing values."""
    known = ~np.isnan(rows)
    patterns = np.packbits(known, axis=1)
    order = np.lexsort(patterns.T)
    changes = np.flatnonzero(np.diff(patterns[order], axis=0).any(1)) + 1
    for group in np.split(order, changes):
        for start in range(0, len(group), _GROUP_ROWS):
            yield group[start : start + _GROUP_ROWS], known[group[0]]
