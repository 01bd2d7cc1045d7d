"""Scores of a label map against ground truth, all from one contingency table.

Each takes `(truth, labels)`: arrays of one shape, whose values are names and need not agree.
Several truths, as a list or along a first axis, give the mean over them, as in the Berkeley
benchmark (Arbeláez, Maire, Fowlkes & Malik 2011).
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from segem.errors import InputError

__all__ = [
    "adjusted_rand",
    "covering",
    "matched_accuracy",
    "matched_iou",
    "mutual_information",
    "nmi",
    "pri",
    "purity",
    "scores",
    "variation_of_information",
]


class _Table:
    """How many points each true class shares with each segment; only the cells above zero."""

    def __init__(self, truth: Any, labels: Any, ignore: int | None = None) -> None:
        truth, labels = np.asarray(truth), np.asarray(labels)
        if truth.shape != labels.shape or truth.size == 0:
            raise InputError(
                f"truth and labels must have one shape, and not be empty; "
                f"got {truth.shape} and {labels.shape}"
            )
        if ignore is not None:
            truth, labels = truth[truth != ignore], labels[truth != ignore]
            if truth.size == 0:
                raise InputError(f"the truth holds nothing but {ignore}, which is ignored")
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

    def best_for_each(self, groups: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The largest of the cells' values in each row, or in each column."""
        best = np.zeros(groups.max() + 1)
        np.maximum.at(best, groups, values)
        return best

    def best_matching(self, values: np.ndarray) -> float:
        """The largest sum of the cells' values, with at most one from any row or column."""
        from scipy.sparse import csgraph, csr_array

        # Each class may also take a spare segment, worth nothing. A sparse 0 is no edge, so add 1.
        classes, segments = len(self.truth_sizes), len(self.label_sizes)
        spare = np.arange(classes)
        places = np.int32(np.r_[self.rows, spare]), np.int32(np.r_[self.columns, segments + spare])
        worth = csr_array((np.r_[values + 1.0, np.ones(classes)], places))
        rows, columns = csgraph.min_weight_full_bipartite_matching(worth, maximize=True)
        return float(values[columns[np.argsort(rows)][self.rows] == self.columns].sum())

    def purity(self) -> float:
        return self.best_for_each(self.columns, self.counts).sum() / self.total

    def mutual_information(self) -> float:
        truth, labels, both = self.entropies()
        return max(truth + labels - both, 0)

    def nmi(self) -> float:
        truth, labels, _ = self.entropies()
        return min(2 * self.mutual_information() / (truth + labels), 1) if truth + labels else 1

    def adjusted_rand(self) -> float:
        truth, labels, both, every = self.pairs()
        if truth == labels == both:
            return 1
        chance = truth * labels / every
        return (both - chance) / ((truth + labels) / 2 - chance)

    def covering(self) -> float:
        return float(self.best_for_each(self.rows, self.ious()) @ self.truth_sizes) / self.total

    def pri(self) -> float:
        truth, labels, both, every = self.pairs()
        return 1 - (truth + labels - 2 * both) / max(every, 1)

    def variation_of_information(self) -> float:
        truth, labels, both = self.entropies()
        return max(2 * both - truth - labels, 0) / np.log(2)

    def matched_accuracy(self) -> float:
        return self.best_matching(self.counts) / self.total

    def matched_iou(self) -> float:
        return self.best_matching(self.ious()) / len(self.truth_sizes)


_SCORES = (
    _Table.purity,
    _Table.mutual_information,
    _Table.nmi,
    _Table.adjusted_rand,
    _Table.covering,
    _Table.pri,
    _Table.variation_of_information,
    _Table.matched_accuracy,
    _Table.matched_iou,
)


def _numbered(names: np.ndarray) -> np.ndarray:
    """Flat labels from 0, with no number left out."""
    if names.dtype.kind in "iu" and names.min() >= 0 and names.max() < 2**20:  # no need to sort
        flat = names.ravel().astype(np.intp)
        return (np.cumsum(np.bincount(flat) > 0) - 1)[flat]
    return np.unique(names.ravel(), return_inverse=True)[1]


def _tables(truths: Any, labels: Any, ignore: int | None = None) -> list[_Table]:
    several = (
        np.ndim(labels) > 0
        and isinstance(truths, Sequence | np.ndarray)
        and any(np.ndim(first) == np.ndim(labels) for first in truths[:1])
    )
    return [_Table(truth, labels, ignore) for truth in (truths if several else [truths])]


def _mean(score: Callable[[_Table], float], tables: list[_Table]) -> float:
    return float(np.mean([score(table) for table in tables]))


def scores(truth: Any, labels: Any, *, ignore: int | None = None) -> dict[str, float]:
    """Every score below, by name, leaving out the points whose truth is `ignore`."""
    tables = _tables(truth, labels, ignore)
    return {score.__name__: _mean(score, tables) for score in _SCORES}


def purity(truth: Any, labels: Any) -> float:
    """The share of points that belong to their segment's commonest class. 1 is best."""
    return _mean(_Table.purity, _tables(truth, labels))


def mutual_information(truth: Any, labels: Any) -> float:
    """What the labels say of the truth, in nats."""
    return _mean(_Table.mutual_information, _tables(truth, labels))


def nmi(truth: Any, labels: Any) -> float:
    """Mutual information over the arithmetic mean of the two entropies. 1 is best."""
    return _mean(_Table.nmi, _tables(truth, labels))


def adjusted_rand(truth: Any, labels: Any) -> float:
    """The Rand index, rescaled so that chance scores 0 (Hubert & Arabie 1985). 1 is best."""
    return _mean(_Table.adjusted_rand, _tables(truth, labels))


def covering(truth: Any, labels: Any) -> float:
    """Each true region's best IoU with any segment, averaged by area. 1 is best.

    Examples
    --------
    >>> covering([1, 1, 2, 2], [7, 7, 7, 7])
    0.5
    """
    return _mean(_Table.covering, _tables(truth, labels))


def pri(truth: Any, labels: Any) -> float:
    """The probabilistic Rand index: the share of pairs that both join or both part. 1 is best."""
    return _mean(_Table.pri, _tables(truth, labels))


def variation_of_information(truth: Any, labels: Any) -> float:
    """What each map says that the other does not, in bits (Meilă 2007). 0 is best."""
    return _mean(_Table.variation_of_information, _tables(truth, labels))


def matched_accuracy(truth: Any, labels: Any) -> float:
    """The share of points that are right, with segments best matched to classes one to one."""
    return _mean(_Table.matched_accuracy, _tables(truth, labels))


def matched_iou(truth: Any, labels: Any) -> float:
    """The classes' mean IoU under the best one-to-one matching. A class left over scores 0."""
    return _mean(_Table.matched_iou, _tables(truth, labels))
