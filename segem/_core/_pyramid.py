"""An image's colour at any size, with its thin structures held apart."""

from dataclasses import dataclass, field
from functools import cached_property

import cv2
import numpy as np

from segem._core._source import Source
from segem._ops import Scaling, Shape, coverage, resize, square


@dataclass(frozen=True)
class ThinStructures:
    """Wires, legs and the like: too thin for the grid, but plain to see at full size.

    `contrast` is (H, W) uint8: how far one stands out, and 0 elsewhere. `background` is the
    (h, w, c) colour that they lie on.
    """

    contrast: np.ndarray
    background: np.ndarray

    def cores(self, indices: np.ndarray) -> np.ndarray:
        """For each flat index, the neighbour that stands out most.

        A rim is mixed with the background, and would pass for something of a third colour.
        """
        height, width = self.contrast.shape
        y, x = np.divmod(indices, width)
        rows = [(y + step).clip(0, height - 1) * width for step in (-1, 0, 1)]
        columns = [(x + step).clip(0, width - 1) for step in (-1, 0, 1)]
        best, most = indices.copy(), self.contrast.take(indices)
        for there in (row + column for row in rows for column in columns):
            contrast = self.contrast.take(there)
            best += (there - best) * (contrast > most)
            most = np.maximum(most, contrast)
        return best


@dataclass(frozen=True, eq=False)
class Pyramid:
    """Each level is made from the `base` when it is first used. A `rough` base is quicker."""

    source: Source
    scaling: Scaling
    base: Shape
    thin: ThinStructures | None = None
    rough: bool = False
    _levels: dict[Shape, np.ndarray] = field(default_factory=dict)

    def level(self, shape: Shape) -> np.ndarray:
        """(h, w, c): the colour without the thin structures, at a shape up to `base`."""
        if shape not in self._levels:
            is_base = shape == self.base
            self._levels[shape] = self._base() if is_base else resize(self.level(self.base), shape)
        return self._levels[shape]

    def at(self, indices: np.ndarray) -> np.ndarray:
        """(n, c): the full-size colour at flat indices."""
        return self.scaling(self.source.at(indices)[None])[0]

    @cached_property
    def stored(self) -> np.ndarray:
        """The base in the image's own values."""
        return self.source.reduced(self.base, self.rough)

    def _base(self) -> np.ndarray:
        color = self.scaling(self.stored)
        if self.thin:
            # Averaged into the background, they would mottle it. Their rims go with them.
            covered = coverage(cv2.dilate(self.thin.contrast, square(3)) > 0, self.base) > 0
            color[covered] = resize(self.thin.background, self.base)[covered]
        return color
