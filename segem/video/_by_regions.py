"""A shot by regions: its first frame's segments as a still, followed by their looks and flow."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Self

import numpy as np

from segem import _regions
from segem._core import Result, Settings, Source
from segem._inference import RIDGE, fixed, result_of, with_notes
from segem._motion import FrameSignature
from segem._ops import coverage, gaussians_by, relabelled
from segem._regions import (
    SAMPLE_PIXELS,
    Cues,
    FeatureMap,
    LiveModel,
    RegionModel,
    classes_of,
    common_classes,
    fit_plain,
    live_transform,
    with_cues,
)
from segem.features import Transform
from segem.mixture import Parameters
from segem.video._online import DUPLICATE, joined, matched, with_newcomer, with_room
from segem.video._shot import Shot
from segem.video._temporal import TemporalPrior

_LESSON = 4  # with no label to spare, it learns only from one frame in so many
_STEPS = 2  # the first goes by the features and the earlier frames, and the second smooths
_WHOLE = 4  # the power of a class's share of a grid pixel, so that mixed ones count for little


class RegionShot(Shot[RegionModel]):
    _still: np.ndarray | None = None  # the first frame's labels, as a still

    @classmethod
    def opening(
        cls,
        source: Source,
        signature: FrameSignature,
        settings: Settings,
        scaled: Transform,
        later: Iterable[Source],
    ) -> Self:
        features = _regions.extract(source, live_transform(source, settings, scaled))
        if source.flow is not None:  # to which the tree is blind
            return cls(with_room(_of_pixels(features, settings)), signature, 0)
        gaussians, labels = _of_labels(
            features, _regions.segment(source, settings, scaled).labels, settings
        )
        shot = cls(
            with_room(LiveModel.one_each(settings, features.transform, gaussians)), signature, 0
        )
        shot._start_from(labels)
        return shot

    @classmethod
    def with_model(cls, model: RegionModel, source: Source, signature: FrameSignature) -> Self:
        """For speed, it labels on the features' own grid."""
        return super().with_model(replace(model, inference_pixels=None), source, signature)

    def match(
        self, earlier: np.ndarray | None, source: Source, exposed: RegionModel | None = None
    ) -> float:
        if self._still is None or earlier is None or earlier.shape != source.shape:
            return super().match(earlier, source, exposed)
        self.model, labels, agreement = matched(self.model, self._still, earlier)
        self._start_from(labels)
        return agreement

    def _start_from(self, labels: np.ndarray) -> None:
        self._still, self._earlier = labels, self._earlier and TemporalPrior(labels)

    def _rate(self) -> float:
        if len(self.model.codes) < self.model.k or self._untaught + 1 >= _LESSON:
            return super()._rate()
        self._untaught += 1
        return 0.0

    def _label(
        self, source: Source, model: RegionModel, rate: float, earlier: TemporalPrior | None
    ) -> tuple[Result, RegionModel]:
        features, weights = _regions.extract(source, model.transform), None
        if rate:  # all classes are equally likely, and so is a new one
            share = model.gaussians.weights.mean()
            model, outliers = with_newcomer(model, features.values, features.weights, share)
            weights = features.weights * ~outliers
        features, cues = with_cues(features, model)
        priors, rates = cues.priors, (*cues.rates[1:], rate) if cues.rates or rate else ()
        if earlier:
            carried = earlier.carry(features.smooth_guide, source.shape, model.codes)
            if carried is not None:
                priors, rates = (*priors, fixed(carried)), rates[-_STEPS:]
        soft, model, cues = _regions.predict(features, model, Cues(cues.q, priors, rates, weights))
        result = with_notes(result_of(source, model, soft), *model.notes_on(source))
        if earlier:
            maps = dict(zip(model.codes.tolist(), np.moveaxis(cues.q, 2, 0), strict=True))
            result = replace(result, labels=earlier.held(result.labels, maps))
        return result, model


def _of_pixels(features: FeatureMap, settings: Settings) -> RegionModel:
    """A plain mixture. A class that looks like an earlier one becomes part of that."""
    rng = settings.rng()
    sample = features.sample(1 + SAMPLE_PIXELS // 4, rng)
    guess = common_classes([classes_of(features, rng)], settings.k)
    # More Gaussians for a blank frame would only split its noise.
    k = 1 if len(guess) == 1 else settings.k or len(guess)
    gaussians = fit_plain(LiveModel, sample, k, guess, settings)[-1]
    return joined(LiveModel.one_each(settings, features.transform, gaussians), DUPLICATE)


def _of_labels(
    features: FeatureMap, labels: np.ndarray, settings: Settings
) -> tuple[Parameters, np.ndarray]:
    """A Gaussian for each look among some full-size labels, and the labels of those looks."""
    rows, d = features.filled.reshape(-1, features.values.shape[2]), features.values.shape[2]
    each = []
    for label in range(1, int(labels.max()) + 1):
        shares = coverage(labels == label, features.grid.shape).astype(float) + 1e-9
        weights = (shares**_WHOLE * features.purity).ravel()
        own = gaussians_by(np.zeros(len(rows), int), rows, weights, 1, RIDGE)
        each.append(replace(own, weights=np.array([shares.sum()])))
    found = sum(each[1:], each[0]).normalised()
    distinct, count = found.without_duplicates(DUPLICATE), len(found)
    if len(distinct) == count:
        distinct = found
    else:
        distinct = distinct[np.argsort(-distinct.weights, kind="stable")]
        nearest = (found + distinct).distances()[:count, count:].argmin(1)
        labels = relabelled(labels, np.r_[0, nearest + 1])

    rules = LiveModel.rules(settings, d)
    covariances = distinct.covariances - (RIDGE - LiveModel.ridge) * np.eye(d)
    # As in a still, it is for the priors to say how likely a class is in each place.
    even = Parameters(np.full(len(distinct), 1 / len(distinct)), distinct.means, covariances)
    return rules.enforce(even, even), labels
