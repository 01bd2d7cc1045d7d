"""A model by pixels, and its inference at full size, a window at a time."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from segem._core import PIXELS
from segem._inference import Model, as_points, last, mean_field, potts, tied, unknown
from segem._ops import (
    Window,
    blur,
    by_planes,
    padded,
    radii,
    resize_window,
    shape_of,
    softmax,
    winners,
)
from segem._pixels._features import PixelFeatures, PixelTransform
from segem._pixels._gain_field import GainField, IntensityTransform, Lattice
from segem.mixture import Parameters, Points, Statistics

#: Steps of EM on a lattice. More change little.
STEPS = 12
# The neighbourhood prior. Tuned on the even-numbered specimens; stored models depend on them.
_COUPLING, _SIGMA, _RADIUS = 3.0, 1.0, 3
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
        field = GainField(self.intensity, [lattice_of(features)], learns=False)
        unflattened, q = field.misfit(self), unknown(field.weights.shape, self)
        field.guess()
        untempered, rates = replace(self, temperature=1.0), (0.0,) * STEPS
        last(mean_field(field.points(), untempered, q, (), rates, correct=field.relight))
        return field.gains[0] if self.flattens or field.misfit(self) <= unflattened else None

    def soft_map(self, features: PixelFeatures, gain: np.ndarray | None) -> "PixelMap":
        return PixelMap(features, self, gain)


def lattice_of(features: PixelFeatures) -> Lattice:
    return Lattice(
        features.values,
        features.area * features.purity,
        features.grid.stride,
        features.source.aspect,
    )


class PixelMap:
    """A pixel's label depends on its neighbourhood alone, so the windows leave no seam."""

    def __init__(self, features: PixelFeatures, model: PixelModel, gain: np.ndarray | None) -> None:
        # The model may have found that it needs fewer features than were taken.
        names, unused = model.transform.features, set(features.transform.features)
        kept = {n: x for n, x in features.kept.items() if n in names or n not in unused}
        transform = replace(features.transform, features=names)
        self.features = PixelFeatures(features.source, transform, kept=kept)
        self.margin, self._model, self._gain = self.features.margin + _RADIUS, model, gain

    def labels(self, window: Window) -> np.ndarray:
        return winners(self._scores(window))

    def proba(self, window: Window) -> np.ndarray:
        return softmax(self._scores(window))

    def forget(self) -> None:
        """A result may live long, and can make the features again if its maps are asked for."""
        self.features = replace(self.features, kept={})

    def _scores(self, window: Window) -> np.ndarray:
        model, source, smooth = self._model, self.features.source, self._model.settings.smooth
        reach = radii(_RADIUS * bool(smooth), source.aspect)
        around, inner = padded(window, reach, source.shape)
        gain = self._gain
        if gain is not None:
            gain = resize_window(gain[..., None], source.shape, around)[..., 0]
        points = as_points(model.corrected(self.features.read(around), gain))

        # A Potts prior over a few pixels removes speckle, and keeps thin and small things.
        sigmas = [_SIGMA / side for side in source.aspect]
        nearby = partial(by_planes, lambda plane: blur(plane, sigmas, reach))
        priors = (potts(nearby, np.float32(smooth * _COUPLING)),) if smooth else ()
        # One step goes by the features alone, and one with the prior. More gain nothing.
        q, rates = unknown(shape_of(around), model), (0.0,) * (1 + len(priors))
        return last(mean_field(points, model, q, priors, rates)).scores[inner]
