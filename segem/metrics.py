"""Scores of a label map against ground truth, all from one contingency table.

Each takes `(truth, labels)`: arrays of one shape, whose values are names and need not agree.
The scores of the Berkeley benchmark (Arbeláez, Maire, Fowlkes & Malik 2011) also take several
truths, as a list or along a first axis, and give the mean over them.
"""

from typing import Any

import numpy as np

from segem.errors import InputError

__all__ = ["covering", "pri", "variation_of_information"]


class _Table:
    """How many points each true class shares with each segment; only the cells above zero."""

    def __init__(self, truth: Any, labels: Any) -> None:
        truth, labels = np.asarray(truth), np.asarray(labels)
        if truth.shape != labels.shape or truth.size == 0:
            raise InputError(
                f"truth and labels must have one shape, and not be empty; "
                f"got {truth.shape} and {labels.shape}"
            )
        rows, columns = _numbered(truth), _numbered(labels)
        self.total = truth.size
        self.truth_sizes, self.label_sizes = np.bincount(rows), np.bincount(columns)
        cells, self.counts = np.unique(rows * len(self.label_sizes) + columns, return_counts=True)
        self.rows, self.columns = np.divmod(cells, len(self.label_sizes))

    def ious(self) -> np.ndarray:
        """Each cell's intersection over union."""
        either = self.truth_sizes[self.rows] + self.label_sizes[self.columns] - self.counts
        return self.counts / either

    def entropies(self) -> tuple[float, float, float]:
        """Of the truth, of the labels and of both, in nats."""
        truth, labels, both = (
            float(np.sum(sizes / self.total * np.log(self.total / sizes)))
            for sizes in (self.truth_sizes, self.label_sizes, self.counts)
        )
        return truth, labels, both

    def pairs(self) -> tuple[float, float, float, float]:
        """The pairs of points: together in the truth, in the labels, in both; and all pairs."""
        truth, labels, both, every = (
            float(np.sum(sizes * (sizes - 1.0)) / 2)
            for sizes in (self.truth_sizes, self.label_sizes, self.counts, np.array(self.total))
        )
        return truth, labels, both, every


def _numbered(names: np.ndarray) -> np.ndarray:
    """Flat labels from 0, with no number left out."""
    if names.dtype.kind in "iu" and names.min() >= 0 and names.max() < 2**20:  # no need to sort
        flat = names.ravel().astype(np.intp)
        return (np.cumsum(np.bincount(flat) > 0) - 1)[flat]
    return np.unique(names.ravel(), return_inverse=True)[1]


def _tables(truths: Any, labels: Any) -> list[_Table]:
    several = (
        len(np.shape(labels)) > 0 and len(truths) > 0 and np.ndim(truths[0]) == np.ndim(labels)
    )
    return [_Table(truth, labels) for truth in (truths if several else [truths])]


def covering(truth: Any, labels: Any) -> float:
    """Each true region's best IoU with any segment, averaged by area. 1 is best.

    Examples
    --------
    >>> covering([1, 1, 2, 2], [7, 7, 7, 7])
    0.5
    """
    scores = []
    for table in _tables(truth, labels):
        best = np.zeros(len(table.truth_sizes))
        np.maximum.at(best, table.rows, table.ious())
        scores.append(best @ table.truth_sizes / table.total)
    return float(np.mean(scores))


def pri(truth: Any, labels: Any) -> float:
    """The probabilistic Rand index: the share of pairs that both join or both part. 1 is best."""
    counts = (table.pairs() for table in _tables(truth, labels))
    return float(np.mean([1 - (a + b - 2 * both) / max(every, 1) for a, b, both, every in counts]))


def variation_of_information(truth: Any, labels: Any) -> float:
    """What each map says that the other does not, in bits (Meilă 2007). 0 is best."""
    entropies = (table.entropies() for table in _tables(truth, labels))
    return float(np.mean([max(2 * both - a - b, 0) for a, b, both in entropies]) / np.log(2))
