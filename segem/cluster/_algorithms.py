"""Ways to group superpixels: trees in SciPy's linkage form, spectral clustering, and exemplars."""

import warnings
from collections.abc import Sequence

import numpy as np

from segem._ops import renumbered
from segem._regions import MergeTree
from segem.cluster._superpixels import Superpixels
from segem.mixture import kmeans

_Merge = tuple[int, int, float]  # a leaf from each side, and the height

_LEAST_RISE = 1e-9  # without ties, SciPy's cuts are the same as ours
_LLOYD_STEPS = 50


def _as_linkage(merges: Sequence[_Merge]) -> np.ndarray:
    """The (n - 1, 4) matrix of merges in this order. None is put lower than the one before."""
    count = len(merges) + 1
    nodes, rows, level = np.arange(count), np.zeros((count - 1, 4)), 0.0
    for step, (a, b, height) in enumerate(merges):
        members = (nodes == nodes[a]) | (nodes == nodes[b])
        level = max(height, level + _LEAST_RISE)
        rows[step] = *sorted(nodes[[a, b]]), level, members.sum()
        nodes[members] = count + step
    return rows


def region_linkage(tree: MergeTree) -> np.ndarray:
    """A height is the sigmoid of a cost, so the boundaries that people draw lie above 1/2."""
    heights = (1 + np.tanh(tree.costs / 2)) / 2
    return _as_linkage([(a, b, h) for (a, b), h in zip(tree.joins, heights, strict=True)])


def cut_linkage(linkage: np.ndarray, k: int) -> np.ndarray:
    """Each leaf's group, from 0, when k are left."""
    count = len(linkage) + 1
    groups = np.arange(2 * count - 1)
    for step in reversed(range(count - k)):
        groups[linkage[step, :2].astype(int)] = groups[count + step]
    return renumbered(groups[:count])


def textbook_linkage(superpixels: Superpixels, name: str) -> np.ndarray:
    """The tree of the superpixels' means: "single", "complete", "average" or "divisive"."""
    if name == "divisive" or len(superpixels) == 1:
        children_first = _splits(superpixels)[::-1]  # and so they stay, where heights tie
        return _as_linkage(sorted(children_first, key=lambda merge: merge[2]))
    from scipy.cluster.hierarchy import linkage

    return linkage(superpixels.distances[np.triu_indices(len(superpixels), 1)], name)


def _splits(superpixels: Superpixels) -> list[_Merge]:
    """Every split, parents first. Its height is the root of the group's weighted scatter."""
    splits, groups = [], [(np.arange(len(superpixels)), np.inf)]
    while groups:
        group, ceiling = groups.pop()
        if len(group) > 1:
            areas = superpixels.areas[group]
            gaps = superpixels.means[group] - np.average(superpixels.means[group], 0, areas)
            height = min(float(np.sqrt(areas @ np.square(gaps).sum(1))), ceiling)
            side = _two_means(gaps, areas)
            splits.append((group[side][0], group[~side][0], height))
            groups += [(group[side], height), (group[~side], height)]
    return splits


def _two_means(centred: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each row's side, started across the principal axis. Neither side is empty."""
    side = np.arange(len(centred)) == 0
    proposed = centred @ np.linalg.eigh((centred.T * weights) @ centred)[1][:, -1] > 0
    for _ in range(_LLOYD_STEPS):
        if proposed.all() or not proposed.any() or np.array_equal(proposed, side):
            break
        side = proposed
        one, other = (np.average(centred[part], 0, weights[part]) for part in (side, ~side))
        proposed = (centred - (one + other) / 2) @ (one - other) > 0
    return side


# Tuned on BSDS500 train.
_WIDTH = 0.3  # likeness falls by e over this many mean distances between neighbours
_AFAR = 0.03  # the weight of all links between look-alikes, beside that of all borders
_FLOOR = 1e-6  # no superpixel is cut off altogether


def spectral_groups(superpixels: Superpixels, k: int, laplacian: str, seed: int) -> np.ndarray:
    """Each superpixel's group, of k, by spectral clustering as in von Luxburg's tutorial (2007)."""
    rows = spectral_embedding(_weights(superpixels), k, laplacian)
    return kmeans(rows, k, sample_weight=superpixels.areas, random_state=seed).predict(rows)


def spectral_embedding(weights: np.ndarray, k: int, laplacian: str) -> np.ndarray:
    """(n, k): the eigenvectors with the least eigenvalues. For "sym", rows have length 1."""
    degrees = weights.sum(1)
    scale = np.ones(len(weights)) if laplacian == "unnormalized" else degrees**-0.5
    rows = np.linalg.eigh((np.diag(degrees) - weights) * np.outer(scale, scale))[1][:, :k]
    if laplacian == "sym":
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return rows * scale[:, None]


def _weights(superpixels: Superpixels) -> np.ndarray:
    borders = superpixels.borders / superpixels.borders.sum()
    usual = np.sum(borders * superpixels.distances) or 1
    likeness = np.exp(-superpixels.distances / (_WIDTH * usual)) + _FLOOR
    weights = likeness * (borders + _AFAR * np.outer(superpixels.areas, superpixels.areas))
    np.fill_diagonal(weights, 0)
    return weights


# What an exemplar costs, as a share of the error that the best single one leaves. Tuned on
# BSDS500 train.
_PRICE = 0.06
_LEAST_ERROR = 100.0  # in colour units squared; a plainer picture is not cut up for its noise
_LEAST_GAIN = 0.01  # of the total error
_SEARCH_STEPS = 8
_MOST_MESSAGES = 200


def affinity_groups(
    superpixels: Superpixels, k: int | None, damping: float, seed: int
) -> np.ndarray:
    """Each superpixel's group, by affinity propagation (Frey & Dueck 2007).

    There are k, or as many as are worth their price.
    """
    errors = (
        superpixels.areas[:, None] * superpixels.distances**2
    )  # of superpixel i, if j stands for it
    errors /= max(errors.sum(0).min(), _LEAST_ERROR)
    found = _search(errors, k, damping, seed) if k else _exemplars(errors, _PRICE, damping, seed)
    exemplars = _swapped(errors, _mended(errors, found, k))
    groups = errors[:, exemplars].argmin(1)
    groups[exemplars] = range(len(exemplars))
    return groups


def _search(errors: np.ndarray, k: int, damping: float, seed: int) -> list[int]:
    """Bisect the price, for the exemplars whose number comes nearest to k."""
    low, high, price = 0.0, np.inf, 1 / k**2
    best: list[int] = []
    for _ in range(_SEARCH_STEPS):
        found = _exemplars(errors, price, damping, seed)
        if found and (not best or abs(len(found) - k) < abs(len(best) - k)):
            best = found
        if len(found) == k:
            break
        low, high = (price, high) if len(found) > k else (low, price)
        price = high / 3 if low == 0 else low * 3 if high == np.inf else np.sqrt(low * high)
    return best


def _mended(errors: np.ndarray, found: list[int], k: int | None) -> list[int]:
    """Drop and add exemplars greedily, until there are k, or each is worth its price.

    No price need give exactly k, and among near twins the messages may never settle.
    """
    exemplars = list(found) or [int(errors.sum(0).argmin())]
    while len(exemplars) > (k or 1):
        choices = errors[:, exemplars]
        first, second = np.partition(choices, 1, axis=1)[:, :2].T
        losses = np.bincount(choices.argmin(1), second - first, len(exemplars))
        if not k and losses.min() >= _PRICE:
            break
        del exemplars[losses.argmin()]
    while len(exemplars) < (k or len(errors)):
        gains = np.maximum(errors[:, exemplars].min(1, keepdims=True) - errors, 0).sum(0)
        gains[exemplars] = -1
        if not k and gains.max() <= _PRICE:
            break
        exemplars.append(int(gains.argmax()))
    return exemplars


def _swapped(errors: np.ndarray, exemplars: list[int]) -> list[int]:
    """Move each exemplar to where it does most good, as k-medoids would, until none moves.

    Messages that did not settle can leave two in a plain sky, and none in a disc beside it.
    """
    exemplars, moved = list(exemplars), True
    while moved:
        moved = False
        for place, exemplar in enumerate(exemplars):
            others = errors[:, exemplars[:place] + exemplars[place + 1 :]].min(1, initial=np.inf)
            totals = np.minimum(others[:, None], errors).sum(0)
            if totals.min() < totals[exemplar] * (1 - _LEAST_GAIN):
                exemplars[place], moved = int(totals.argmin()), True
    return exemplars


def _exemplars(errors: np.ndarray, price: float, damping: float, seed: int) -> list[int]:
    from sklearn.cluster import affinity_propagation

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # exemplars that still waver are mended later
        found, _ = affinity_propagation(
            -errors,
            preference=-price,
            damping=damping,
            max_iter=_MOST_MESSAGES,
            random_state=seed % 2**32,
        )
    return list(found)
