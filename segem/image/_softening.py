"""Soft maps for the methods that give only labels."""

from functools import cached_property

import numpy as np

from segem.features._filters import blur, cells
from segem.features._smoothing import EdgeAware
from segem.image._enlarging import Enlarger
from segem.image._spatial import normalised
from segem.image._vectors import Vectors

_REACH, _CONTRAST = 4.0, 60.0  # in cells of the grid, and in units of tone


class Softened:
    """Labels spread a little way: far where no edge parts them, and hardly across a strong one."""

    def __init__(self, vectors: Vectors, labels: np.ndarray, k: int, smooth: float) -> None:
        self._vectors, self._labels, self._smooth = vectors, labels, smooth
        self._one_hot = np.eye(k + 1, k, -1, np.float32)  # void has no label

    def __call__(self, rows: slice) -> np.ndarray:
        own = self._one_hot[self._labels[rows]]
        if not self._smooth:
            return own
        maps = self._enlarger.strip(rows, True)[1]
        # Each pixel's label stays on top, even in a speck that the grid does not see.
        return normalised(np.maximum(maps, own * maps.max(2, keepdims=True)))

    @cached_property
    def _enlarger(self) -> Enlarger:
        vectors, scene = self._vectors, self._vectors.scene
        coarse = self._labels[np.ix_(*map(cells, scene.grid, scene.shape))]
        spread = EdgeAware(blur(vectors.guide, 1), _REACH * self._smooth, _CONTRAST)
        maps = normalised(spread(self._one_hot[coarse]) + np.float32(1e-9))
        return Enlarger(scene, maps, guided=vectors.colors > 0)
