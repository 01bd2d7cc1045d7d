"""Novelty detection: how well a model knows an image. It labels every pixel, however strange."""

from dataclasses import dataclass

import numpy as np

from segem._core import COLOR, Source
from segem._inference._model import Model
from segem._ops import Scaling, dot

UNFAMILIAR = "is unlike all that the model has learnt, so its labels may mean little"

_SAMPLE = 512
# Tuned on the specimens and on photos, against the same at night.
_OUTLIER = 4.0  # deviations from the nearest Gaussian
_BEYOND = 0.1  # of the range that was learnt; RGB is clipped to it, so its colour cannot tell
_MOST_OF_IT, _FAIR_SHARE = 0.5, 0.02
_USUAL_GAINS = (1.0, 0.87, 1.15, 0.75, 1.33)  # a camera's exposure varies so much by itself
_NIGHT, _BACKGROUND = 0.25, 0.4  # of the mean brightness that was learnt; a class's share


@dataclass(frozen=True)
class Misfit:
    """The share of `outliers` among the pixels; their mean squared `distance` in deviations, up to
    an outlier's; and how many `classes` have a fair share of them."""

    outliers: float = 0.0
    distance: float = 0.0
    classes: int = 0


class Familiarity:
    """A sample of an image, to be tried against a model at one exposure or another."""

    def __init__(self, model: Model, source: Source) -> None:
        self._model, self._scaling = model, model.transform.scaling_for(source)
        indices = source.sample_indices(_SAMPLE, np.random.default_rng(0))
        has_color = COLOR in model.transform.features
        self._pixels = source.at(indices if has_color else indices[:0])

    def is_unfamiliar(self) -> bool:
        return self.is_night() or self.is_strange()

    def is_strange(self) -> bool:
        """Whether most of it is outliers, at any usual exposure."""
        return all(self.misfit(gain).outliers > _MOST_OF_IT for gain in _USUAL_GAINS)

    def misfit(self, gain: float = 1.0) -> Misfit:
        """If the image has `gain` times the light that the model is made for."""
        if not len(self._pixels):
            return Misfit()
        scaling = self._scaling.times(gain)
        each = self._distances(scaling)
        squared, nearest = each.min(0), self._model.labels[each.argmin(0)]
        if scaling.mix is None:
            unit = (self._pixels - scaling.low) / scaling.span
            squared[(unit.max(1) < -_BEYOND) | (unit.min(1) > 1 + _BEYOND)] = np.inf
        is_known = squared <= _OUTLIER**2
        classes = np.count_nonzero(np.bincount(nearest[is_known]) > _FAIR_SHARE * len(squared))
        return Misfit(1 - is_known.mean(), np.minimum(squared, _OUTLIER**2).mean(), int(classes))

    def is_night(self) -> bool:
        """A scene's shadows are familiar, but not a picture that is nothing else.

        That is, unless the darkest class is the background, as under fluorescence.
        """
        model, scaling = self._model, self._scaling
        if not len(self._pixels) or scaling.low.min() < 0:
            return False
        usual = np.mean(scaling.low + scaling.mean * scaling.span)
        if np.mean(self._pixels.mean(1, float) < _NIGHT * usual) < 1 - _FAIR_SHARE:
            return False
        shares = np.bincount(model.classes, model.gaussians.normalised().weights)
        return bool(shares[model.classes[self._distances(scaling).mean(1).argmin()]] < _BACKGROUND)

    def _distances(self, scaling: Scaling) -> np.ndarray:
        """(Gaussians, n), squared. Each band beyond the third adds about 1, which is taken off."""
        colors, slack = self._model.expected(scaling(self._pixels[None])[0])
        gaussians = self._model.gaussians.marginal(slice(colors.shape[1]))
        gaps = colors - gaussians.means[:, None]
        squared = dot(gaps @ np.linalg.inv(gaussians.covariances + slack), gaps)
        return np.maximum(squared - max(0, colors.shape[1] - 3), 0)
