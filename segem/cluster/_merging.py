"""Greedy region merging: the cheapest pair of neighbours joins, until one region is left."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from segem._jit import helper, kernel
from segem.cluster._graph import WORDS, RegionGraph

# Merging stops where the cost would pass this.
STOP = -4.76


@dataclass(frozen=True)
class MergeTree:
    """Merge i put region `joins[i, 1]` into region `joins[i, 0]`, and cost `costs[i]`."""

    superpixels: np.ndarray
    joins: np.ndarray
    costs: np.ndarray

    @classmethod
    def grow(cls, graph: RegionGraph) -> Self:
        merges = len(graph.regions) - 1
        joins, costs = np.zeros((merges, 2), np.int64), np.zeros(merges)
        _merge(graph.regions.copy(), graph.pairs.copy(), graph.borders.copy(), joins, costs)
        return cls(graph.superpixels, joins, costs)

    def natural_count(self) -> int:
        """How many regions are left when the next merge would cross a boundary that people draw."""
        return 1 + int(np.sum(np.maximum.accumulate(self.costs) > STOP))

    def owners(self, count: int) -> np.ndarray:
        """Each superpixel's region, from 0, when `count` regions are left."""
        owner = np.arange(len(self.joins) + 1)
        for kept, joined in self.joins[: max(0, len(owner) - count)][::-1]:
            owner[joined] = owner[kept]
        return np.unique(owner, return_inverse=True)[1]

    def cut(self, count: int) -> np.ndarray:
        """(h, w) labels from 0 of `count` connected regions."""
        return self.owners(count)[self.superpixels]


@helper
def _cost(a: np.ndarray, b: np.ndarray, border: np.ndarray, total_area: float) -> float:
    """How much two regions resist merging.

    The weights were searched, together with STOP, on BSDS500 train and on drawn objects that must
    not be lost. Most terms are logs, so that the cues multiply.
    """
    guide_overlap = grain_overlap = squared_gap = 0.0  # overlaps are Bhattacharyya coefficients
    for word in range(1, WORDS + 1):
        guide_overlap += np.sqrt(a[word] * b[word] / (a[0] * b[0]))
        grain_overlap += np.sqrt(a[word + WORDS] * b[word + WORDS] / (a[0] * b[0]))
    for channel in range(1 + 2 * WORDS, len(a)):
        squared_gap += (a[channel] / a[0] - b[channel] / b[0]) ** 2
    unlike = (
        0.89 * np.log(1.05 - guide_overlap)
        + 0.39 * np.log(1.05 - grain_overlap)
        - 0.39 * np.log(guide_overlap + 0.02)  # a small thing with nothing in common stays
        - 0.79 * np.log(np.sqrt(squared_gap) + 3)  # light and shade part means, but not things
    )

    area, length = a[0] * b[0] / (a[0] + b[0]), border[0]
    size = np.log(area / total_area)
    beyond_usual = max(size + 4, -6.0)
    shape = 0.5 * size - 0.025 * beyond_usual**2 - 0.23 * np.log(length / np.sqrt(area))

    contrast = border[1] / length
    boundary = (
        0.75 * np.log(contrast + 0.05)
        + 0.55 * contrast
        + (0.62 + 0.05 * beyond_usual) * np.log(border[2] / length + 0.05)
        + 0.23 * np.log(border[3] / length + 0.05)
        + 0.27 * np.log(border[4] / length + 0.3)
    )
    return unlike + shape + boundary


@kernel(writes=("regions", "pairs", "borders", "joins", "costs"))
def _merge(
    regions: np.ndarray,
    pairs: np.ndarray,
    borders: np.ndarray,
    joins: np.ndarray,
    costs: np.ndarray,
) -> None:
    """Fill in `joins` and `costs`, using up the graph. A border that is gone costs infinity."""
    total = 0.0
    for region in regions:
        total += region[0]
    prices, border_with = np.empty(len(pairs)), np.empty(len(regions), np.int64)
    for e in range(len(pairs)):
        prices[e] = _cost(regions[pairs[e, 0]], regions[pairs[e, 1]], borders[e], total)
    for step in range(len(joins)):
        best = 0
        for e in range(len(pairs)):
            if prices[e] < prices[best]:
                best = e
        kept, joined = pairs[best, 0], pairs[best, 1]
        joins[step, 0], joins[step, 1], costs[step] = kept, joined, prices[best]
        _add_row(regions, kept, joined)
        prices[best] = np.inf
        border_with.fill(-1)
        for e in range(len(pairs)):
            a, b = pairs[e, 0], pairs[e, 1]
            if prices[e] == np.inf or (a != kept and a != joined and b != kept and b != joined):
                continue
            other = b if a in (kept, joined) else a
            if border_with[other] < 0:
                border_with[other], pairs[e, 0], pairs[e, 1] = e, kept, other
            else:  # both halves touched this neighbour, and now share one border with it
                _add_row(borders, border_with[other], e)
                prices[e] = np.inf
            shared = border_with[other]
            prices[shared] = _cost(regions[kept], regions[other], borders[shared], total)


@helper
def _add_row(table: np.ndarray, target: int, source: int) -> None:
    for column in range(table.shape[1]):
        table[target, column] += table[source, column]
