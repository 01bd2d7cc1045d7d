"""A scene's feature vectors on its grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from segem.features._filters import Shape, resize
from segem.image._scene import Scene, trust
from segem.mixture._points import Points
from segem.mixture._units import Units

_TONE_SCALE = 25.0  # about the spread of a photo's tone; all features are scaled to be like it


def as_points(rows: np.ndarray, weights: np.ndarray | None = None) -> Points:
    """Feature vectors, (..., d), for the engine."""
    d = rows.shape[-1]
    flat_weights = None if weights is None else weights.ravel().astype(float)
    return Points(rows.reshape(-1, d), flat_weights, units=tone_units(d))


def tone_units(d: int) -> Units:
    return Units(np.zeros(d), np.full(d, _TONE_SCALE))


@dataclass(frozen=True)
class Vectors:
    """`values` is (h, w, d), and may hold NaN.

    Its first `colors` channels are the tone. Its first `guides` channels, the tone among them,
    are those whose edges are borders. The rest describe a neighbourhood, and are blurred.
    """

    scene: Scene
    values: np.ndarray
    colors: int
    guides: int

    @cached_property
    def filled(self) -> np.ndarray:
        """`values` with missing ones at 0, which is their mean."""
        return np.nan_to_num(self.values)

    @cached_property
    def guide(self) -> np.ndarray:
        return np.ascontiguousarray(self.filled[..., : self.guides or None])

    @cached_property
    def grain(self) -> np.ndarray:
        only_guides = self.guides == self.values.shape[2]
        return np.ascontiguousarray(self.filled[..., 0 if only_guides else self.guides :])

    @cached_property
    def trust(self) -> np.ndarray:
        return trust(self.guide)

    def at(self, places: np.ndarray) -> np.ndarray:
        """(n, d): the vectors of full-size pixels, given their flat indices."""
        rows = self.values[self.scene.cells_at(places)]
        if self.colors:
            rows[:, : self.colors] = self.scene.tone_at(places)
        return rows

    def colors_only(self) -> "Vectors":
        return Vectors(self.scene, self.scene.tone(self.values.shape[:2]), self.colors, self.colors)

    def enlarged(self, shape: Shape) -> "Vectors":
        """The same on a finer grid, up to the scene's `base`. Only the tone gains detail."""
        values = resize(self.values, shape).copy()
        values[..., : self.colors] = self.scene.tone(shape)[..., : self.colors]
        return Vectors(self.scene, values, self.colors, self.guides)
