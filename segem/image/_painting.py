"""Painters give the full-size result a strip at a time, so that it need never be held whole."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from segem.features._filters import blur, cells, resize
from segem.image._enlarging import Enlarger
from segem.image._sampling import pixels_at
from segem.image._scene import Scene
from segem.image._spatial import one_hot, tempered
from segem.image._vectors import Vectors, as_points
from segem.mixture._parameters import Parameters

# Between look-alike segments, a detail goes to the one that lies near: within about this many
# cells, at odds of up to 1 / _FAR.
_NEAR, _FAR = 3.0, 1e-3
_NEVER = -1e4


class Painter(Protocol):
    def strip(self, rows: slice, soft: bool) -> tuple[np.ndarray, np.ndarray]:
        """The (h, W) winners, from 0, in some rows; and their (h, W, k) maps, if `soft`."""


class DetailPainter:
    """Paints a scene's details over its enlarged maps.

    `colors` are Gaussians of tone, and `owners`, (components, k), gives each to a segment.
    `nearness` is the (h, w, k) log prior of each segment.
    """

    def __init__(
        self,
        scene: Scene,
        nearness: np.ndarray,
        under: Enlarger,
        colors: Parameters,
        owners: np.ndarray,
    ) -> None:
        assert scene.details is not None
        self._details, self._raster, self._scaling = scene.details, scene.raster, scene.scaling
        self._under, self._colors, self._owners = under, colors, owners
        self._nearness = nearness @ owners.T
        self._ys, self._xs = map(cells, scene.shape, nearness.shape[:2])

    def strip(self, rows: slice, soft: bool) -> tuple[np.ndarray, np.ndarray]:
        winners, maps = self._under.strip(rows, soft)
        y, x = np.nonzero(self._details.contrast[rows])
        if len(y):
            cores = self._details.cores((y + rows.start) * winners.shape[1] + x)
            tone = self._scaling(pixels_at(self._raster, cores)[None])
            prior = self._nearness[self._ys[rows][y], self._xs[x]]
            shares = as_points(tone).posterior(self._colors, log_prior=prior) @ self._owners
            winners[y, x] = shares.argmax(1)
            if soft:
                maps[y, x] = tempered(shares)
        return winners, maps


class PixelPainter:
    """Judges each pixel alone, by its own tone and by the other features where it lies."""

    def __init__(self, vectors: Vectors, parameters: Parameters, owners: np.ndarray) -> None:
        scene = vectors.scene
        self._raster, self._scaling, self._colors = scene.raster, scene.scaling, vectors.colors
        self._others = vectors.values[..., vectors.colors :]
        self._parameters, self._owners = parameters, owners

    def strip(self, rows: slice, soft: bool) -> tuple[np.ndarray, np.ndarray]:
        pixels = self._raster.pixels[rows]
        parts = [self._scaling(pixels)] if self._colors else []
        if self._others.size:
            parts.append(resize(self._other_rows(rows), pixels.shape[:2]))
        shares = as_points(np.dstack(parts)).posterior(self._parameters)
        maps = (shares.astype(np.float32, copy=False) @ self._owners).reshape(*pixels.shape[:2], -1)
        return maps.argmax(2).astype(np.uint8), maps

    def _other_rows(self, rows: slice) -> np.ndarray:
        """The other features, interpolated to full-size rows but not yet columns."""
        coarse = len(self._others)
        position = (np.arange(rows.start, rows.stop) + 0.5) * coarse / len(
            self._raster.pixels
        ) - 0.5
        above, part = np.divmod(position.clip(0, coarse - 1), 1)
        upper, lower = (self._others[y.astype(int)] for y in (above, np.ceil(above + part)))
        return upper + part.astype(np.float32)[:, None, None] * (lower - upper)


def paint_maps(
    vectors: Vectors, maps: np.ndarray, parameters: Parameters, owners: np.ndarray, local: bool
) -> Painter:
    """The painter for reduced maps, and for the scene's details if it has any."""
    scene, colors = vectors.scene, vectors.colors
    enlarger = Enlarger(scene, maps, guided=colors > 0)
    if scene.details is None:
        return enlarger
    marginal = replace(parameters.marginal(slice(colors)), weights=np.ones(len(parameters)))
    around = blur(resize(one_hot(maps.argmax(2), maps.shape[2]), scene.grid), _NEAR)
    nearness = np.where(
        local & (around < _FAR), np.float32(_NEVER), np.log(around + np.float32(_FAR))
    )
    # A segment that is made of details alone is nowhere on the grid, and so is never far.
    nearness[..., around.mean((0, 1)) < _FAR] = 0
    return DetailPainter(scene, nearness, enlarger, marginal, owners)


class MarkPainter:
    """Numbers another painter's labels as the `classes`, and gives marked pixels their own."""

    def __init__(self, under: Painter, marks: np.ndarray, classes: list[int]) -> None:
        self._under, self._marks = under, marks
        self._labels = np.array(classes, np.uint8) - 1

    def strip(self, rows: slice, soft: bool) -> tuple[np.ndarray, np.ndarray]:
        winners, maps = self._under.strip(rows, soft)
        marks, k = self._marks[rows], int(self._labels[-1]) + 1
        winners = np.where(marks > 0, marks - 1, self._labels[winners])
        if soft:
            maps = maps @ one_hot(self._labels, k)
            maps[marks > 0] = one_hot(winners[marks > 0], k)
        return winners, maps
