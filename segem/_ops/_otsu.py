"""Otsu's criterion: for a histogram, and applied again and again to part vectors into classes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from segem._ops._groups import sum_by
from segem._ops._scaling import thin_product

# Tuned on the even-numbered specimens, and on drawn cells, dirt and logos.
_BINS = 64
_LLOYD_STEPS, _LLOYD_POINTS = 40, 2**16
VISIBLE = 4.0  # the least difference in colour that anyone would see
_FEWEST = 10  # points; fewer are an accident
_LARGE = 0.15  # of the total variance; the second split of one Gaussian explains 0.12
# A gap is clean if the middle fifth between two classes holds under this share of the smaller.
# Halving one Gaussian gives 0.25.
_VALLEY = 0.05


@dataclass(frozen=True)
class _Split:
    """The best way to part some points: those at `members`, of which some are on the `side`."""

    members: np.ndarray
    side: np.ndarray
    gain: float

    @classmethod
    def best(
        cls, rows: np.ndarray, weights: np.ndarray, members: np.ndarray, noise: np.ndarray
    ) -> Self:
        """Otsu's threshold along the main axis, counting only contrast that exceeds the noise."""
        weights = weights[members]
        offsets = rows[members] - np.average(rows[members], 0, weights)
        axis = np.linalg.eigh((offsets.T * weights) @ offsets)[1][:, -1]
        along = offsets @ axis
        if np.ptp(along) < 1e-3:
            return cls(members, along > np.inf, 0.0)
        bins = ((along - along.min()) * ((_BINS - 0.01) / np.ptp(along))).astype(int)
        below = np.bincount(bins, weights).cumsum()[:-1]
        pairs = np.maximum(below * (1 - below / weights.sum()), 1e-12)
        contrasts = np.abs(np.bincount(bins, weights * along).cumsum()[:-1]) / pairs
        # About what a Gaussian shows between its two sides: 1.6 deviations, and more in a tail.
        by_chance = np.linalg.norm(axis * noise) * np.sqrt(2 * np.log(weights.sum() / pairs) - 0.2)
        gains = pairs * np.maximum(contrasts - by_chance, 1e-3) ** 2
        return cls(members, bins > gains.argmax(), float(gains.max()))

    @property
    def halves(self) -> tuple[np.ndarray, np.ndarray]:
        return self.members[~self.side], self.members[self.side]


def split_into(rows: np.ndarray, weights: np.ndarray, k: int, noise: np.ndarray) -> np.ndarray:
    """Each of the (n, d) rows' class, from 0. There are under k if nothing is left to split."""
    splits = [_Split.best(rows, weights, np.arange(len(rows)), noise)]
    while len(splits) < k and (best := max(splits, key=lambda split: split.gain)).gain:
        splits = [split for split in splits if split is not best]
        splits += [_Split.best(rows, weights, half, noise) for half in best.halves]
    classes = np.empty(len(rows), int)
    for number, split in enumerate(splits):
        classes[split.members] = number
    return classes


def settled(rows: np.ndarray, weights: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """The classes after Lloyd's steps. In a continuum, it is luck which half was split first."""
    k, step = int(classes.max()) + 1, -(-len(rows) // _LLOYD_POINTS)

    def nearest(points: np.ndarray) -> np.ndarray:
        return (np.square(means).sum(1) - 2 * thin_product(points, means.T)).argmin(1)

    means = sum_by(classes, rows, k, weights) / np.bincount(classes, weights)[:, None]
    for _ in range(_LLOYD_STEPS):
        found = nearest(rows[::step])
        totals = np.bincount(found, weights[::step], k)[:, None]
        np.divide(sum_by(found, rows[::step], k, weights[::step]), totals, means, where=totals > 0)
    found = nearest(rows)
    return found if len(np.unique(found)) == k else classes


def count_classes(rows: np.ndarray, noise: np.ndarray, most: int, strictly: bool = True) -> int:
    """How many classes (n, d) rows show, by splitting for as long as a split is real.

    `strictly`, it must also explain much of the variance, or leave a clean gap.
    """
    weights, scatter = np.ones(len(rows)), rows.var(0).sum() * len(rows)
    fewest = min(_FEWEST, len(rows) / 20)

    def is_wanted(split: _Split) -> bool:
        if not split.gain or min(map(len, split.halves)) < fewest:
            return False
        one, other = (rows[half] for half in split.halves)
        step = one.mean(0) - other.mean(0)
        contrast = np.linalg.norm(step)
        least = VISIBLE if len(splits) > 1 else 1  # the logarithm may have made all contrast small
        is_real = contrast > least + 2 * np.linalg.norm(
            step / contrast * noise if strictly else noise
        )
        is_large = contrast**2 * len(one) * len(other) / len(split.members) > _LARGE * scatter
        position = (rows[split.members] - other.mean(0)) @ step / contrast**2
        is_clean = 1 + np.sum(np.abs(position - 0.5) < 0.1) < _VALLEY * min(len(one), len(other))
        return bool(is_real and (is_large or is_clean or not strictly))

    splits = [_Split.best(rows, weights, np.arange(len(rows)), noise)]
    while len(splits) < most and (wanted := list(filter(is_wanted, splits))):
        best = max(wanted, key=lambda split: split.gain)
        splits = [split for split in splits if split is not best]
        splits += [_Split.best(rows, weights, half, noise) for half in best.halves]
    return len(splits)


_MOST_CLASSES = 8


def otsu(values: np.ndarray, k: int) -> tuple[float, float]:
    """The share of the variance that the best k classes leave, and the best threshold for two.

    Both come from dynamic programming over a histogram.
    """
    counts, edges = np.histogram(
        values.astype(float).clip(*np.quantile(values, [0.01, 0.99])), _BINS
    )
    n, sums, squares = (np.r_[0, np.cumsum(counts * np.arange(_BINS) ** p)] for p in range(3))
    # From each edge to each later one.
    within = squares - squares[:, None] - (sums - sums[:, None]) ** 2.0 / (n - n[:, None]).clip(1)
    within[np.tril_indices(_BINS + 1, -1)] = np.inf
    least, in_bins = within[0], n[-1] / 12
    for _ in range(min(k, _MOST_CLASSES) - 1):
        least = (least[:, None] + within).min(0)
    threshold = edges[(within[0] + within[:, -1]).argmin()]
    return (least[-1] + in_bins) / (within[0, -1] + in_bins), threshold
