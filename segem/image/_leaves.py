"""Superpixels at full size: connected, with borders that follow the full-size edges.

They are enlarged once, so that any grouping of them is only a look-up table.
"""

from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from segem._jit import kernel
from segem._strips import over_strips
from segem.cluster._patches import Patches, renumbered
from segem.cluster._sums import sum_by
from segem.features._filters import Shape, shape_within
from segem.image._enlarging import _LIKENESS, _taps
from segem.image._vectors import Vectors
from segem.result import count_labels


@dataclass(frozen=True)
class Leaves:
    """`labels` is (H, W) from 1, with 0 for void; `cells` is the same on the grid, from 0."""

    labels: np.ndarray
    cells: np.ndarray
    patches: Patches

    @classmethod
    def of(cls, vectors: Vectors, cells: np.ndarray, area: np.ndarray) -> Self:
        """From up to 255 regions on the vectors' grid, and each cell's valid area.

        Void pixels do not part a region.
        """
        scene, count = vectors.scene, int(cells.max()) + 1
        labels = _enlarged(vectors, (cells + 1).astype(np.uint8))
        _mend(labels)
        borders = _borders(labels, count)
        if scene.raster.valid is not None:
            labels *= scene.raster.valid
        areas = np.array(count_labels(labels, count))

        owners = _without_empty(areas > 0, borders, _borders(cells + 1, count))
        members = np.eye(owners.max() + 1)[owners]
        borders = members.T @ borders @ members
        np.fill_diagonal(borders, 0)
        cells, weights = owners[cells], (area * vectors.trust).reshape(-1, 1) + 1e-9
        rows = np.hstack([weights, weights * vectors.filled.reshape(cells.size, -1)])
        sums = sum_by(cells.ravel(), rows, len(borders))
        patches = Patches(areas @ members / areas.sum(), sums[:, 1:] / sums[:, :1], borders)
        return cls(relabelled(labels, owners), cells, patches)


def relabelled(labels: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Label i + 1 becomes `owners[i] + 1`, and void stays."""
    table = np.zeros(256, np.uint8)
    table[1 : len(owners) + 1] = owners + 1
    return cv2.LUT(labels, table)


def _enlarged(vectors: Vectors, labels: np.ndarray) -> np.ndarray:
    """Joint bilateral upsampling, as in `Enlarger`, but of votes: maps of all would be too many."""
    scene = vectors.scene
    guides = slice(None if vectors.colors else 0)

    def step(coarse: np.ndarray, shape: Shape) -> np.ndarray:
        coarse_tone = np.ascontiguousarray(scene.tone(coarse.shape[:2])[..., guides])
        tone = None if shape == scene.shape else scene.tone(shape)
        fine, across = (
            np.empty(shape, np.uint8),
            _taps(np.arange(shape[1]), shape[1], coarse.shape[1]),
        )

        def strip(rows: slice) -> None:
            here = scene.scaling(scene.raster.pixels[rows]) if tone is None else tone[rows]
            down = _taps(np.arange(rows.start, rows.stop), shape[0], len(coarse))
            here = np.ascontiguousarray(here[..., guides])
            _vote(coarse, coarse_tone, here, *down, *across, fine[rows])

        over_strips(strip, (*shape, scene.raster.pixels.shape[2]))
        return fine

    while 3.5 * labels.size <= min(np.prod(scene.base), np.prod(scene.shape) / 2):
        labels = step(labels, shape_within(scene.base, 4 * labels.size))
    return step(labels, scene.shape)


@kernel(writes=("labels",))
def _vote(
    coarse: np.ndarray,
    coarse_tone: np.ndarray,
    tone: np.ndarray,
    ys: np.ndarray,
    y_weights: np.ndarray,
    xs: np.ndarray,
    x_weights: np.ndarray,
    labels: np.ndarray,
) -> None:
    """Give each pixel the label that the 3 x 3 cells around it vote for, look-alikes loudest."""
    votes = np.zeros(256)
    for y in range(len(ys)):
        for x in range(len(xs)):
            best, agreed = coarse[ys[y, 1], xs[x, 1]], True
            for i in range(3):
                for j in range(3):
                    label = coarse[ys[y, i], xs[x, j]]
                    agreed &= label == best
                    votes[label] = 0
            for i in range(0 if agreed else 3):
                for j in range(3):
                    v, u, squared = ys[y, i], xs[x, j], 0.0
                    for c in range(tone.shape[2]):
                        squared += (tone[y, x, c] - coarse_tone[v, u, c]) ** 2
                    label, unlike = coarse[v, u], 1 + squared / _LIKENESS**2
                    votes[label] += y_weights[y, i] * x_weights[x, j] / unlike**2
                    if votes[label] > votes[best]:
                        best = label
            labels[y, x] = best


def _mend(labels: np.ndarray) -> None:
    """Keep each label's largest piece, and let those grow over the other pieces."""
    from scipy.ndimage import find_objects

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


def _borders(labels: np.ndarray, count: int) -> np.ndarray:
    """(count, count): how many pairs of neighbouring pixels two labels share."""
    lengths = np.zeros((count, count))
    for here, there in ((labels[:-1], labels[1:]), (labels[:, :-1], labels[:, 1:])):
        differ = here != there
        np.add.at(lengths, (here[differ] - 1, there[differ] - 1), 1)
    return lengths + lengths.T


def _without_empty(kept: np.ndarray, borders: np.ndarray, grid_borders: np.ndarray) -> np.ndarray:
    """Each region's new number, once those that are not `kept` have joined a neighbour."""
    # A region that lost all its pixels to the vote has neighbours only on the grid.
    links = np.where(borders.any(1, keepdims=True), borders, grid_borders)
    owners, settled = np.arange(len(kept)), kept.copy()
    while not settled.all():
        reach = links * settled
        joining = ~settled & reach.any(1)
        owners[joining] = owners[reach[joining].argmax(1)]
        settled |= joining
    return renumbered(owners)
