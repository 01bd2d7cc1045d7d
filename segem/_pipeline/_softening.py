"""Soft maps for the methods that give only labels."""

from functools import cached_property

import numpy as np

from segem._core import FeatureMap
from segem._ops import DomainTransform, Window, nearest_indices, normalised, one_hot
from segem._pipeline._decode import GridMap

_SIGMA_SPACE, _SIGMA_RANGE = 4.0, 60.0  # in grid pixels, and in colour units


class Softened:
    """(H, W) classes spread a little way: far where no edge parts them, and hardly across one."""

    margin = 0

    def __init__(self, features: FeatureMap, classes: np.ndarray, k: int, smooth: float) -> None:
        self._features, self._classes, self._k, self._smooth = features, classes, k, smooth

    def labels(self, window: Window) -> np.ndarray:
        return self._classes[window]

    def proba(self, window: Window) -> np.ndarray:
        own = one_hot(self._classes[window], self._k)
        if not self._smooth:
            return own
        maps = self._spread.proba(window)
        # Each pixel's label stays on top, even in a speck that the grid does not see.
        return normalised(np.maximum(maps, own * maps.max(2, keepdims=True)))

    @cached_property
    def _spread(self) -> GridMap:
        features, grid = self._features, self._features.grid
        coarse = self._classes[np.ix_(*map(nearest_indices, grid.shape, grid.image))]
        spread = DomainTransform(features.smooth_guide, _SIGMA_SPACE * self._smooth, _SIGMA_RANGE)
        return GridMap.of(features, normalised(spread(one_hot(coarse, self._k)) + np.float32(1e-9)))
