"""Sums and Gaussians of rows that fall into groups."""

import numpy as np

from segem.mixture._parameters import Parameters, outer


def sum_by(groups: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """(count, d) float64: the sum of the (n, d) rows in each group."""
    sums = np.zeros((count, rows.shape[1]))
    order = np.argsort(groups.astype(np.min_scalar_type(count)), kind="stable")
    sizes = np.bincount(groups, minlength=count)
    if len(rows):
        sums[sizes > 0] = np.add.reduceat(rows[order], (np.cumsum(sizes) - sizes)[sizes > 0])
    return sums


def gaussians_by(
    groups: np.ndarray, rows: np.ndarray, weights: np.ndarray, count: int, ridge: float
) -> Parameters:
    """Each group's total weight, mean and covariance, with `ridge` added to the variances."""
    d = rows.shape[1]
    order = np.argsort(groups.astype(np.min_scalar_type(count)), kind="stable")
    members = np.split(order, np.cumsum(np.bincount(groups, minlength=count))[:-1])
    totals, means, seconds = np.zeros(count), np.zeros((count, d)), np.zeros((count, d, d))
    for group, these in enumerate(members):
        own = rows[these].astype(float)
        totals[group] = weights[these].sum(dtype=float)
        weighted = own.T * (weights[these] / (totals[group] or 1))
        means[group], seconds[group] = weighted.sum(1), weighted @ own
    return Parameters(totals, means, seconds - outer(means) + ridge * np.eye(d))
