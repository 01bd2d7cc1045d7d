"""Greedy region merging: the cheapest pair of neighbours joins, until one region is left."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from segem._core import LAYERS
from segem._ops import renumbered
from segem._regions._cost import DEEP_BORDER_CUES
from segem._regions._graph import (
    AREA,
    BORDER_CUES,
    CODEWORDS,
    COHERENCE,
    COLORS,
    MEAN,
    TEXTURES,
    RegionGraph,
)
from segem._util import helper, kernel

#: What the cost sees of a pair of regions, each as its logarithm.
CUES = (
    "distance of the colour histograms",
    "overlap of the colour histograms",
    "distance of the texture histograms",
    "overlap of the texture histograms",
    "difference in lightness",
    "difference in chroma",
    "area of the smaller",
    "area of the larger",
    "coherence of the smaller",
    "coherence of the larger",
    "length of the border",
    "its share of the smaller's perimeter",
    "its share of the larger's perimeter",
    *BORDER_CUES,
)
#: What a cost with a probe sees of each layer's embeddings.
LAYER_CUES = (
    "distance of the means",
    "their angle, about the picture's mean",
    "spread within the smaller",
    "spread within the larger",
    "how far the smaller lies from the picture's mean",
    "how far the larger does",
)
DEEP_CUES = (*CUES, *DEEP_BORDER_CUES, *LAYERS * LAYER_CUES)

_PERIMETER = -1  # a column that the kernels add to those of the graph
_BEFORE_BORDER = len(CUES) - len(BORDER_CUES)
_EACH_LAYER = len(LAYER_CUES)
_NEVER = np.float32(np.inf)


@dataclass(frozen=True)
class MergeTree:
    """Merge i put region `joins[i, 1]` of the graph into `joins[i, 0]`, and cost `costs[i]`."""

    graph: RegionGraph
    joins: np.ndarray
    costs: np.ndarray

    @classmethod
    def grow(cls, graph: RegionGraph, marks: np.ndarray | None = None) -> Self:
        """With `marks`, (n,) and 0 for none, it never joins regions whose marks differ."""
        count, net = len(graph.regions), graph.cost
        marks = np.zeros(count, np.int64) if marks is None else marks.astype(np.int64)
        joins, costs = np.zeros((count - 1, 2), np.int64), np.zeros(count - 1)
        weights = np.vstack([net.hidden.T, net.biases, net.output]).copy("C")
        done = _merge(*_tables(graph), marks, weights, joins, costs, *_scratch(graph))
        return cls(graph, joins[:done], costs[:done] + net.offset)

    def natural_count(self) -> int:
        """How many regions are left when the next merge would cross a boundary that people draw."""
        return len(self.graph.regions) - int(np.sum(np.maximum.accumulate(self.costs) <= 0))

    def groups(self, count: int) -> np.ndarray:
        """Each superpixel's region, from 0, when `count` are left, or as few as there can be."""
        group = list(range(len(self.graph.regions)))
        for kept, joined in self.joins[: max(0, len(group) - count)][::-1].tolist():
            group[joined] = group[kept]
        return renumbered(np.array(group))

    def cut(self, count: int) -> np.ndarray:
        """(h, w) labels from 0 of `count` connected regions."""
        return self.groups(count)[self.graph.labels]


def pair_cues(graph: RegionGraph) -> np.ndarray:
    """(e, cues): what the cost is learnt from."""
    cues = np.empty((len(graph.pairs), graph.cost.hidden.shape[1]), np.float32)
    _describe_all(*_tables(graph), cues)
    return cues


def _tables(graph: RegionGraph) -> tuple[np.ndarray | None, ...]:
    """Copies of the regions, embeddings, pairs and borders, on an image whose area is 1."""
    area = graph.regions[:, AREA].sum()
    borders = graph.borders / np.sqrt(area)
    perimeters = np.bincount(graph.pairs.ravel(), borders[:, 0].repeat(2), len(graph.regions))
    regions = np.column_stack([graph.regions / area, perimeters]).astype(np.float32)
    # None, rather than no columns, spares compiling what only a network needs.
    embeddings = (graph.embeddings / area).astype(np.float32) if graph.embeddings.size else None
    return regions, embeddings, graph.pairs.copy(), borders.astype(np.float32)


def _scratch(graph: RegionGraph) -> tuple[np.ndarray, ...]:
    """What `_merge` works in."""
    count, ends = len(graph.regions), graph.pairs.size
    lists = (np.full(size, -1) for size in (count, ends, count))
    units, cues = (np.empty(size, np.float32) for size in graph.cost.hidden.shape)
    return *lists, np.arange(ends // 2), np.full(max(2, ends), _NEVER), cues, units


@helper
def _describe(
    regions: np.ndarray,
    embeddings: np.ndarray | None,
    pair: np.ndarray,
    border: np.ndarray,
    cues: np.ndarray,
) -> None:
    """Fill in the cues of a pair. What is added to each says how little is as good as 0."""
    one, other = pair[0], pair[1]
    if regions[one, AREA] > regions[other, AREA]:
        one, other = other, one
    small, large = regions[one], regions[other]
    a, b, length = small[AREA], large[AREA], border[0]
    colors = textures = chroma = np.float32(0)  # the overlaps are Bhattacharyya coefficients
    for word in range(CODEWORDS):
        colors += np.sqrt(small[COLORS + word] / a * large[COLORS + word] / b)
        textures += np.sqrt(small[TEXTURES + word] / a * large[TEXTURES + word] / b)
    for channel in range(MEAN + 1, len(small) - 1):
        chroma += (small[channel] / a - large[channel] / b) ** 2
    cues[0], cues[1] = 1.02 - colors, colors + 0.02
    cues[2], cues[3] = 1.02 - textures, textures + 0.02
    cues[4], cues[5] = abs(small[MEAN] / a - large[MEAN] / b) + 2, np.sqrt(chroma) + 1
    cues[6], cues[7] = a, b
    cues[8], cues[9] = small[COHERENCE] / a + 0.1, large[COHERENCE] / b + 0.1
    cues[10] = length
    cues[11] = length / max(small[_PERIMETER], length)
    cues[12] = length / max(large[_PERIMETER], length)
    for i in range(1, len(border)):
        cues[_BEFORE_BORDER + i - 1] = border[i] / length + 0.05
    if embeddings is not None:
        _compare(embeddings[one], a, embeddings[other], b, cues[_BEFORE_BORDER + len(border) - 1 :])
    for i in range(len(cues)):
        cues[i] = np.log(cues[i])


@helper
def _compare(small: np.ndarray, a: float, large: np.ndarray, b: float, cues: np.ndarray) -> None:
    """Fill in the `LAYER_CUES`, from the sums of two regions whose areas are a and b."""
    width = len(small) // LAYERS
    for layer in range(LAYERS):
        x, y = (
            small[layer * width : (layer + 1) * width],
            large[layer * width : (layer + 1) * width],
        )
        xx = yy = xy = np.float32(0)
        for i in range(width - 1):
            xx += (x[i] / a) ** 2
            yy += (y[i] / b) ** 2
            xy += x[i] / a * (y[i] / b)
        own = cues[layer * _EACH_LAYER :]
        own[0] = np.sqrt(abs(xx + yy - 2 * xy)) + 0.05
        own[1] = 1.02 - xy / (np.sqrt(xx * yy) + 1e-6)
        own[2] = np.sqrt(abs(x[width - 1] / a - xx)) + 0.1
        own[3] = np.sqrt(abs(y[width - 1] / b - yy)) + 0.1
        own[4], own[5] = np.sqrt(xx) + 0.1, np.sqrt(yy) + 0.1


@kernel(writes=("cues",))
def _describe_all(
    regions: np.ndarray,
    embeddings: np.ndarray | None,
    pairs: np.ndarray,
    borders: np.ndarray,
    cues: np.ndarray,
) -> None:
    for e in range(len(pairs)):
        _describe(regions, embeddings, pairs[e], borders[e], cues[e])


@helper
def _net(cues: np.ndarray, weights: np.ndarray, units: np.ndarray) -> np.float32:
    """The rows of `weights` are each cue's, the biases and the output's. `units` is scratch."""
    for unit in range(len(units)):
        units[unit] = weights[-2, unit]
    for i in range(len(cues)):
        cue = cues[i]
        for unit in range(len(units)):
            units[unit] += weights[i, unit] * cue
    total = np.float32(0)
    for unit in range(len(units)):
        total += weights[-1, unit] * max(units[unit], np.float32(0))
    return total


@kernel(
    writes=(
        *("regions", "embeddings", "pairs", "borders", "marks", "joins", "costs"),
        *("first", "following", "border_with", "stale", "prices", "cues", "units"),
    ),
)
def _merge(
    regions: np.ndarray,
    embeddings: np.ndarray | None,
    pairs: np.ndarray,
    borders: np.ndarray,
    marks: np.ndarray,
    weights: np.ndarray,
    joins: np.ndarray,
    costs: np.ndarray,
    first: np.ndarray,
    following: np.ndarray,
    border_with: np.ndarray,
    stale: np.ndarray,
    prices: np.ndarray,
    cues: np.ndarray,
    units: np.ndarray,
) -> int:
    """Fill in `joins` and `costs`, using up the graph. Return how many merges there were.

    Pair e has the ends 2e and 2e + 1. A region's ends are a list, from its `first` through those
    `following`. `prices` is a tournament: pair e's is at len(pairs) + e, and place i holds the
    lesser of places 2i and 2i + 1. The pairs at the start of `stale` are yet to be priced.
    """
    for end in range(len(following)):
        region = pairs[end // 2, end % 2]
        following[end], first[region] = first[region], end
    count = len(pairs)
    for step in range(len(joins)):
        for i in range(count):
            e = stale[i]
            _describe(regions, embeddings, pairs[e], borders[e], cues)
            price, a, b = _net(cues, weights, units), marks[pairs[e, 0]], marks[pairs[e, 1]]
            _post(prices, e, price if price < _NEVER and (a == b or a * b == 0) else _NEVER)
            border_with[pairs[e, 0]] = border_with[pairs[e, 1]] = -1
        if prices[1] == _NEVER:
            return step
        best = 1
        while best < len(pairs):
            best = 2 * best + (prices[2 * best] != prices[1])
        best -= len(pairs)
        kept, joined = pairs[best, 0], pairs[best, 1]
        joins[step, 0], joins[step, 1], costs[step] = kept, joined, prices[1]
        _add_row(regions, kept, joined)
        if embeddings is not None:
            _add_row(embeddings, kept, joined)
        regions[kept, _PERIMETER] -= 2 * borders[best, 0]
        marks[kept] = marks[kept] or marks[joined]
        count = _hand_over(pairs, borders, first, following, border_with, stale, prices, best)
    return len(joins)


@helper
def _hand_over(
    pairs: np.ndarray,
    borders: np.ndarray,
    first: np.ndarray,
    following: np.ndarray,
    border_with: np.ndarray,
    stale: np.ndarray,
    prices: np.ndarray,
    merged: int,
) -> int:
    """Give the first region of the `merged` pair the borders of both. Return how many it has.

    They are noted in `stale`, and in `border_with` under the neighbour. The border between the two
    goes, and two borders with one neighbour become one. A pair that has gone is marked with -1,
    and leaves a neighbour's list when that is next walked.
    """
    kept, joined, listed, count = pairs[merged, 0], pairs[merged, 1], -1, 0
    for region in (kept, joined):
        end = first[region]
        while end >= 0:
            e, after, other = end // 2, following[end], pairs[end // 2, 1 - end % 2]
            is_outer = other >= 0 and other != kept and other != joined
            if is_outer and border_with[other] < 0:
                border_with[other], pairs[e, end % 2] = e, kept
                following[end], listed = listed, end
                stale[count], count = e, count + 1
            elif other >= 0:
                if is_outer:
                    _add_row(borders, border_with[other], e)
                pairs[e, 0] = pairs[e, 1] = -1
                _post(prices, e, _NEVER)
            end = after
    first[kept] = listed
    return count


@helper
def _post(prices: np.ndarray, e: int, price: np.float32) -> None:
    """Enter a pair's price in the tournament."""
    place = len(prices) // 2 + e
    while place and prices[place] != price:
        prices[place], rival = price, prices[place ^ 1]
        place, price = place // 2, rival if rival < price else price


@helper
def _add_row(table: np.ndarray, target: int, source: int) -> None:
    for column in range(table.shape[1]):
        table[target, column] += table[source, column]
