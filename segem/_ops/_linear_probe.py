"""A linear probe: a ridge regression on a pretrained network's features."""

import numpy as np

from segem._ops._projection import Projection


def fit_probe(
    rows: np.ndarray, targets: np.ndarray, ridge: float, weights: np.ndarray | None = None
) -> Projection:
    """From (n, D) rows to (n, k) targets, by least squares with (n,) weights.

    The matrix is (D + 1, k). Its last row is the intercept, which the `ridge` does not damp.
    """
    weights = np.ones(len(rows), rows.dtype) if weights is None else weights.astype(rows.dtype)
    shares = weights / weights.sum()
    centre, mean = shares @ rows, shares @ targets
    offsets = rows - centre
    weighted = offsets.T * weights
    gram = weighted @ offsets + ridge * np.eye(len(centre))
    slopes = np.linalg.solve(gram, weighted @ (targets - mean).astype(rows.dtype))
    return Projection(np.zeros(len(centre) + 1), np.vstack([slopes, mean - centre @ slopes]))


def probe_scores(probe: Projection, features: np.ndarray) -> np.ndarray:
    """(..., k): what a probe predicts for (..., D) features."""
    return probe(np.insert(features, features.shape[-1], 1, axis=-1))
