"""The superpixels that the clusterers group: up to 255, each connected at full size.

They are upsampled once, so that any grouping of them is only a look-up table.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import cv2
import numpy as np

from segem._ops import class_areas, relabelled, renumbered, sum_by
from segem._regions import FeatureMap, RegionGraph


@dataclass(frozen=True)
class Superpixels:
    """n superpixels: (n,) `areas` that add up to 1, and (n, d) mean features.

    `borders` is (n, n): the length of the border between two, and 0 unless they touch.
    """

    areas: np.ndarray
    means: np.ndarray
    borders: np.ndarray

    def __len__(self) -> int:
        return len(self.areas)

    @cached_property
    def distances(self) -> np.ndarray:
        """(n, n): the Euclidean distances between the means."""
        return np.array([np.linalg.norm(self.means - mean, axis=1) for mean in self.means])

    def trimmed(self, groups: np.ndarray, least: float) -> np.ndarray:
        """Each superpixel's group, after those under the `least` area have joined a neighbour."""
        while True:
            groups = renumbered(groups)
            members = np.eye(groups.max() + 1)[groups]
            areas = self.areas @ members
            small = areas.argmin()
            if areas[small] >= least or len(areas) == 1:
                return groups
            means = (members.T * self.areas) @ self.means / areas[:, None]
            gaps = np.linalg.norm(means - means[small], axis=1)
            gaps[members[:, small] @ self.borders @ members == 0] = np.inf
            gaps[small] = np.inf
            groups = np.where(groups == small, gaps.argmin(), groups)


@dataclass(frozen=True)
class Leaves:
    """`labels` is (H, W) uint8 from 0, void pixels too. The `graph` joins those that touch."""

    labels: np.ndarray
    superpixels: Superpixels
    graph: RegionGraph

    @classmethod
    def of(cls, features: FeatureMap, graph: RegionGraph, upsampled: np.ndarray) -> Self:
        """From a graph of up to 255 regions, and its labels at full size."""
        labels, count, valid = _connected(upsampled), len(graph.regions), features.source.valid
        areas = class_areas(labels, count, valid)
        lengths = _border_lengths(labels, count)

        groups = _without_empty(areas > 0, lengths, _border_lengths(graph.labels, count))
        members, graph = np.eye(groups.max() + 1)[groups], graph.merged(groups)
        lengths = members.T @ lengths @ members
        np.fill_diagonal(lengths, 0)
        weights = features.weights + 1e-9
        sums = sum_by(graph.labels, features.filled, len(lengths), weights)
        means = sums / np.bincount(graph.labels.ravel(), weights.ravel())[:, None]
        superpixels = Superpixels(areas @ members / areas.sum(), means, lengths)
        return cls(relabelled(labels, groups), superpixels, _between(graph, lengths > 0))


def _connected(labels: np.ndarray) -> np.ndarray:
    """Keep each label's largest piece, and let those grow over the other pieces."""
    from scipy.ndimage import find_objects

    labels = labels + 1  # 0 marks what is to be filled
    for label, box in enumerate(find_objects(labels), 1):
        if box:
            inside = labels[box] == label
            count, pieces = cv2.connectedComponents(inside.view(np.uint8), connectivity=4)
            if count > 2:
                labels[box][inside & (pieces != np.bincount(pieces[inside]).argmax())] = 0
    y, x = np.nonzero(labels == 0)
    while len(y):
        for dy, dx in ((0, 1), (1, 0), (0, -1), (-1, 0)):
            beside = (y + dy).clip(0, len(labels) - 1), (x + dx).clip(0, labels.shape[1] - 1)
            labels[y, x] = taken = labels[beside]
            y, x = y[taken == 0], x[taken == 0]
    return labels - 1


def _border_lengths(labels: np.ndarray, count: int) -> np.ndarray:
    """(count, count): how many pairs of neighbouring pixels two labels share."""
    lengths = np.zeros((count, count))
    for here, there in ((labels[:-1], labels[1:]), (labels[:, :-1], labels[:, 1:])):
        differ = here != there
        np.add.at(lengths, (here[differ], there[differ]), 1)
    return lengths + lengths.T


def _without_empty(kept: np.ndarray, lengths: np.ndarray, grid_lengths: np.ndarray) -> np.ndarray:
    """Each region's new number, once those that are not `kept` have joined a neighbour."""
    # A region that lost all its pixels in the upsampling has neighbours only on the grid.
    links = np.where(lengths.any(1, keepdims=True), lengths, grid_lengths)
    groups, settled = np.arange(len(kept)), kept.copy()
    while not settled.all():
        to_settled = links * settled
        joining = ~settled & to_settled.any(1)
        groups[joining] = groups[to_settled[joining].argmax(1)]
        settled |= joining
    return renumbered(groups)


def _between(graph: RegionGraph, touching: np.ndarray) -> RegionGraph:
    """The graph of the pairs that are `touching`. One that it lacks gets a short, usual border."""
    usual = graph.borders.sum(0) / max(graph.borders[:, 0].sum(), 1)
    borders = np.tile(usual, (*touching.shape, 1))
    borders[tuple(graph.pairs.T)] = graph.borders
    pairs = np.ascontiguousarray(np.argwhere(np.triu(touching)))
    return replace(graph, pairs=pairs, borders=borders[tuple(pairs.T)])
