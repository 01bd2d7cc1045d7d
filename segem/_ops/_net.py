"""A small learnt classifier of cues."""

from dataclasses import dataclass

import numpy as np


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
