"""Small learnt functions of features: a net of one hidden layer, and a linear probe."""

from dataclasses import dataclass

import numpy as np

from segem._ops._scaling import Projection


@dataclass(frozen=True)
class Net:
    """One hidden layer of rectifiers. The last row of each matrix holds the biases."""

    hidden: np.ndarray
    output: np.ndarray

    def __call__(self, cues: np.ndarray) -> np.ndarray:
        """(n,) log odds, from (d, n) cues."""
        units = self.hidden[:-1].T @ cues
        units += self.hidden[-1][:, None]
        return self.output[:-1] @ np.maximum(units, 0, out=units) + self.output[-1]

    def probabilities(self, rows: np.ndarray) -> np.ndarray:
        """(n,), from (n, d) cues."""
        return (1 + np.tanh(self(rows.T) / 2)) / 2


def fit_probe(
    rows: np.ndarray, targets: np.ndarray, ridge: float, weights: np.ndarray | None = None
) -> Projection:
    """A ridge regression from (n, D) rows to (n, k) targets, with (n,) weights.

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
