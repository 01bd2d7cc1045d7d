"""One image, prepared for segmenting: its tone at reduced sizes, and its details apart."""

import copy
from dataclasses import replace
from functools import cached_property

import cv2
import numpy as np

from segem.features._filters import Shape, blur, cells, length, resize, shape_within, square
from segem.features._scaling import Scaling
from segem.features._table import EXTRACTORS
from segem.features._view import View
from segem.image._details import Details
from segem.image._sampling import pixels_at, reduced, share_of
from segem.io._raster import Raster

#: Segments are found on a grid of about this many cells. Tuned lengths are in those cells.
GRID_CELLS = 310 * 207
#: Video trades a little of the quality for speed.
QUICK_CELLS = 240 * 160
_FINE_PIXELS = 512 * 512
BASE_PIXELS = 960 * 640
# A pixel whose tone lies this far inside its neighbours' range is trusted half.
_MIXED = 4.0


class Scene:
    """`grid` is the reduced shape, and `area` the share of each of its cells that is valid.

    A scene that `is_quick` is reduced and enlarged in cheaper ways.
    """

    def __init__(
        self,
        raster: Raster,
        scaling: Scaling,
        details: bool = True,
        *,
        specks: bool = False,
        base_pixels: int = BASE_PIXELS,
        is_quick: bool = False,
    ) -> None:
        self.raster, self.scaling, self.is_quick = raster, scaling, is_quick
        self.shape: Shape = raster.pixels.shape[:2]
        self.grid = shape_within(self.shape, min(GRID_CELLS, base_pixels))
        self.details = Details.find(raster, scaling, self.grid, specks) if details else None
        self._raw: dict[str, np.ndarray] = {}

        base = shape_within(self.shape, base_pixels)
        tone = scaling(reduced(raster, base, roughly=is_quick))
        if self.details:
            # Averaged into the ground, details would mottle it. Their rims go with them.
            rimmed = cv2.dilate(self.details.contrast, square(3)) > 0
            covered = share_of(rimmed, base) > 0
            tone[covered] = resize(self.details.ground, base)[covered]
        self._tones = {base: tone}
        self.base: Shape = base

    def tone(self, shape: Shape) -> np.ndarray:
        """(h, w, c): the tone without the details, at a shape up to `base`."""
        if shape not in self._tones:
            self._tones[shape] = resize(self._tones[self.base], shape)
        return self._tones[shape]

    def tone_at(self, places: np.ndarray) -> np.ndarray:
        """(n, c): the full-size tone at flat indices."""
        return self.scaling(pixels_at(self.raster, places)[None])[0]

    def trust_at(self, places: np.ndarray) -> np.ndarray:
        """(n,): near 0 for full-size pixels whose tone is a mixture of their neighbours'."""
        tone, last = self.tone_at(places), self.shape[0] * self.shape[1] - 1
        across, down = (
            _between(
                self.tone_at((places - step).clip(0)),
                tone,
                self.tone_at((places + step).clip(0, last)),
            )
            for step in (1, self.shape[1])
        )
        return _trust_in(np.maximum(across, down))

    def cells_at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The grid's rows and columns for flat indices of the full image."""
        y, x = np.divmod(places, self.shape[1])
        return cells(self.shape[0], self.grid[0])[y], cells(self.shape[1], self.grid[1])[x]

    def raw(self, feature: str) -> np.ndarray:
        """An extractor's output, on the grid."""
        if feature not in self._raw:
            extractor = EXTRACTORS[feature]
            tone = self.tone(shape_within(self.base, _FINE_PIXELS) if extractor.fine else self.grid)
            view = View(tone, self.scaling.lightness(tone))
            self._raw[feature] = resize(extractor.raw(view), self.grid)
        return self._raw[feature]

    def except_for(self, kept: np.ndarray, other: "Scene") -> "Scene":
        """This scene, but with the pixels of another in the grid's `kept` cells."""
        mask = cv2.resize(
            kept.view(np.uint8), self.shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT
        )
        pixels = self.raster.pixels.copy()
        if other.raster.pixels.dtype == pixels.dtype == np.uint8:
            cv2.copyTo(other.raster.pixels, mask, pixels)  # ten times as fast as NumPy
        elif other.raster.pixels.dtype == pixels.dtype:
            np.copyto(pixels, other.raster.pixels, where=mask[..., None] > 0)
        mixed = copy.copy(self)
        mixed.raster, mixed.base = replace(self.raster, pixels=pixels), self.grid
        mixed._tones = {
            self.grid: np.where(kept[..., None], other.tone(self.grid), self.tone(self.grid))
        }
        return mixed

    @cached_property
    def area(self) -> np.ndarray:
        valid = self.raster.valid
        return np.ones(self.grid, np.float32) if valid is None else share_of(valid, self.grid)


def trust(guide: np.ndarray) -> np.ndarray:
    """(h, w): near 0 on a lone edge, whose mixed tones would form outline segments; else near 1."""
    mixed = mixedness(guide)
    # In a busy texture every pixel is mixed, and that is what it looks like.
    usual = cv2.morphologyEx(blur(mixed, 1), cv2.MORPH_OPEN, square(7))
    return _trust_in(np.maximum(mixed - usual, 0))


def mixedness(tone: np.ndarray) -> np.ndarray:
    """(h, w): how far each pixel's tone lies between its neighbours', across or down."""
    padded = np.pad(tone, ((1, 1), (1, 1), (0, 0)), mode="edge")
    return np.maximum(
        _between(padded[:-2, 1:-1], tone, padded[2:, 1:-1]),
        _between(padded[1:-1, :-2], tone, padded[1:-1, 2:]),
    )


def _between(before: np.ndarray, tone: np.ndarray, after: np.ndarray) -> np.ndarray:
    """How far a tone lies between its neighbours'. A thin line lies beyond them, and gets 0."""
    rise, further = tone - before, after - tone
    between = np.einsum("...c,...c->...", rise, further) > 0
    return between * np.minimum(length(rise), length(further))


def _trust_in(mixed: np.ndarray) -> np.ndarray:
    return 1 / (1 + (mixed / _MIXED) ** 2)
