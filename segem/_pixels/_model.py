"""A model by pixels: its Gaussians, and how it corrects the light."""

from dataclasses import dataclass, replace

import numpy as np

from segem._core import PIXELS
from segem._inference import Model, as_points, last, mean_field, tied, unknown
from segem._pixels._decoding import FractionMap, PixelMap
from segem._pixels._features import PixelFeatures, PixelTransform
from segem._pixels._gain_field import GainField, IntensityTransform, Lattice
from segem.mixture import Parameters, Points, Statistics

#: Steps of EM on a lattice. More change little.
STEPS = 12
_UNEVEN_LIGHT = 15.0  # colour units


@dataclass(frozen=True, eq=False)
class PixelModel(Model):
    """A model by pixels.

    Attributes
    ----------
    color_gaussians : Parameters or None
        The same components on colour alone, as a second opinion that has no cap.
    intensity : IntensityTransform or None
    flattens : bool or None
        Whether it removes uneven light from an image. None is where that helps.
    """

    by = PIXELS
    ridge = 0.05  # faint cells beside bright ones differ very little

    transform: PixelTransform
    color_gaussians: Parameters | None = None
    intensity: IntensityTransform | None = None
    flattens: bool | None = False

    def evidence(self, points: Points, likelihood: np.ndarray) -> np.ndarray:
        evidence = super().evidence(points, likelihood)
        if not (second := self.color_gaussians):
            return evidence
        colors = as_points(np.ascontiguousarray(points.rows[:, : second.means.shape[1]]))
        by_color = self.log_likelihood(colors, second).reshape(evidence.shape)
        return evidence + by_color / np.float32(self.temperature)

    def moved(self, statistics: Statistics, rate: float) -> Parameters:
        """With one covariance for all, or the broadest class would take every mixed pixel."""
        return tied(super().moved(statistics, rate))

    def expected(self, colors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        leeway = super().expected(colors)[1] + np.diag(self.transform.noise**2)
        if self.intensity and self.flattens is not False:
            leeway += _UNEVEN_LIGHT**2 * np.outer(self.intensity.axis, self.intensity.axis)
        return self.corrected(colors, None), leeway

    def corrected(self, values: np.ndarray, gain: np.ndarray | None) -> np.ndarray:
        """Feature vectors as the Gaussians know them, given the light on each."""
        return self.intensity.corrected(values, gain) if self.intensity else values

    def gain_field(self, features: PixelFeatures) -> np.ndarray | None:
        """The light on an image's lattice, from which the model learns nothing; None if even."""
        if self.intensity is None or self.flattens is False or features.source.is_void:
            return None
        lattice = lattice_of(features)  # which may have more features than the model needs
        lattice = replace(lattice, values=lattice.values[..., : self.gaussians.means.shape[1]])
        field = GainField(self.intensity, [lattice], learns=False)
        unflattened, q = field.misfit(self), unknown(field.weights.shape, self)
        field.guess()
        untempered, rates = replace(self, temperature=1.0), (0.0,) * STEPS
        last(mean_field(field.points(), untempered, q, (), rates, correct=field.relight))
        return field.gains[0] if self.flattens or field.misfit(self) <= unflattened else None

    def soft_map(self, features: PixelFeatures, gain: np.ndarray | None) -> PixelMap:
        return (PixelMap if self.transform.axes == 2 else FractionMap)(features, self, gain)


def lattice_of(features: PixelFeatures) -> Lattice:
    return Lattice(
        features.values,
        features.area,
        features.grid.stride,
        features.source.aspect,
    )
