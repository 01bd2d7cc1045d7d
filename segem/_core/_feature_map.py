"""An image's feature vectors on a grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from segem._core._deep import Patches
from segem._core._grid import Grid
from segem._core._names import COLOR, DEEP, EXTRA, FLOW
from segem._core._pyramid import Pyramid
from segem._core._source import Source
from segem._core._transform import Transform
from segem._ops import blur, coverage, filled_in, purity, stacked
from segem.mixture import Points, Units

#: Added to every variance, in colour units squared. Tuned on BSDS500 train.
RIDGE = 10.0
#: About the spread of a photo's colour; all features are scaled to be like it.
SPREAD = 25.0

# The blocks whose edges are borders. The others describe a neighbourhood, and so are blurred.
_SHARP = (COLOR, EXTRA, FLOW)


def as_points(vectors: np.ndarray, weights: np.ndarray | None = None) -> Points:
    """Feature vectors, (..., d), for the engine."""
    d = vectors.shape[-1]
    flat_weights = None if weights is None else weights.ravel().astype(float)
    units = Units(np.zeros(d), np.full(d, SPREAD))
    return Points(vectors.reshape(-1, d), flat_weights, units=units)


@dataclass(frozen=True, eq=False)
class FeatureMap:
    """Named (h, w, d) `blocks` in colour units, with NaN where one is missing. Colour is first.

    By pixels, the same blocks may also be `kept` at full size, to save making them again.
    With `deep`, `patches` holds all that the network saw, of which the block is a summary.
    """

    transform: Transform
    pyramid: Pyramid
    grid: Grid
    blocks: dict[str, np.ndarray]
    kept: dict[str, np.ndarray] | None = None
    patches: Patches | None = None

    @property
    def source(self) -> Source:
        return self.pyramid.source

    @property
    def colors(self) -> int:
        """How many of the features are colour."""
        return self.blocks[COLOR].shape[2] if COLOR in self.blocks else 0

    @cached_property
    def values(self) -> np.ndarray:
        """(h, w, d): all the blocks, in order."""
        return stacked(list(self.blocks.values()))

    @cached_property
    def filled(self) -> np.ndarray:
        """The `values`, with each missing one taken from the nearest pixel that has it."""
        return self._stacked(list(self.blocks)) if EXTRA in self.blocks else self.values

    @cached_property
    def guide(self) -> np.ndarray:
        """The guidance image, whose edges borders follow."""
        return self._stacked([name for name in self.blocks if name in _SHARP])

    @cached_property
    def smooth_guide(self) -> np.ndarray:
        """The same without its noise, which would stop an edge-aware filter everywhere."""
        return blur(self.guide, 1)

    @cached_property
    def texture(self) -> np.ndarray:
        """The blocks that describe a neighbourhood."""
        return self._stacked([name for name in self.blocks if name not in (*_SHARP, DEEP)])

    @cached_property
    def area(self) -> np.ndarray:
        """(h, w): the share of each grid pixel that is valid."""
        valid, shape = self.source.valid, self.grid.shape
        return np.ones(shape, np.float32) if valid is None else coverage(valid, shape)

    @cached_property
    def purity(self) -> np.ndarray:
        """(h, w): near 0 where a grid pixel mixes the colours on two sides of an edge; else 1."""
        return purity(self.guide)

    @property
    def weights(self) -> np.ndarray:
        """(h, w): each grid pixel's sample weight."""
        return self.area * self.purity

    def at(self, indices: np.ndarray) -> np.ndarray:
        """(n, d): the vectors of full-size pixels, given their flat indices."""
        rows = self.values[self.grid.over(indices)]
        if self.colors:
            rows[:, : self.colors] = self.pyramid.at(indices)
        return rows

    def _stacked(self, names: list[str]) -> np.ndarray:
        """Some blocks as one array; all but the network's, where there are none of a kind."""
        names = names or [name for name in self.blocks if name != DEEP]
        values = stacked([self.blocks[name] for name in names])
        if EXTRA not in self.blocks:  # which alone can be missing
            return values
        planes = (filled_in(plane, ~np.isnan(plane)) for plane in np.moveaxis(values, 2, 0))
        return np.nan_to_num(np.dstack(list(planes)))
