"""Sums and Gaussians of rows that fall into groups."""

from typing import Any

import numpy as np

from segem._util import kernel
from segem.mixture import Parameters, outer


def sum_by(groups: np.ndarray, rows: np.ndarray, count: int, weights: Any = 1) -> np.ndarray:
    """(count, d) float64: the weighted sum of the (..., d) rows in each of the (...) groups."""
    sums = np.zeros((count, rows.shape[-1]))
    _add_rows(
        np.ascontiguousarray(groups, np.int32).ravel(),
        np.ascontiguousarray(rows, np.float32).reshape(groups.size, rows.shape[-1]),
        np.broadcast_to(weights, groups.shape).astype(np.float32).ravel(),
        sums,
    )
    return sums


@kernel(writes=("sums",))
def _add_rows(groups: np.ndarray, rows: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(groups)):
        total, weight = sums[groups[i]], weights[i]
        for column in range(len(total)):
            total[column] += weight * rows[i, column]


def gaussians_by(
    groups: np.ndarray, rows: np.ndarray, weights: np.ndarray, count: int, ridge: float
) -> Parameters:
    """Each group's total weight, mean and covariance, with `ridge` added to the variances."""
    d = rows.shape[1]
    order = np.argsort(groups.astype(np.min_scalar_type(count)), kind="stable")
    ends = np.cumsum(np.bincount(groups, minlength=count))
    columns, weights = rows.take(order, axis=0).T.astype(float, order="C"), weights.take(order)
    totals, means, seconds = np.zeros(count), np.zeros((count, d)), np.zeros((count, d, d))
    for group, these in enumerate(map(slice, [0, *ends], ends)):
        totals[group] = weights[these].sum(dtype=float)
        weighted = columns[:, these] * (weights[these] / (totals[group] or 1))
        means[group], seconds[group] = weighted.sum(1), weighted @ columns[:, these].T
    return Parameters(totals, means, seconds - outer(means) + ridge * np.eye(d))


def renumbered(groups: np.ndarray) -> np.ndarray:
    """The same groups, numbered from 0 with no number left out."""
    return np.unique(groups, return_inverse=True)[1].reshape(groups.shape)
