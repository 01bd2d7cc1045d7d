"""A shot's first frame: the model that is to follow it, and labels that match an earlier fit's."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from segem._core import PIXELS, RIDGE, FeatureMap, Model, Settings, Source
from segem._ops import coverage, gaussians_by, relabelled
from segem._pipeline._foresight import foreseeing
from segem._pipeline._m_step import rules_for
from segem._pipeline._online import joined, with_labels
from segem._pipeline._run import run
from segem._pipeline._train import Trainer
from segem._pipeline._transforms import fit_transform
from segem.features import extract
from segem.mixture import Parameters

_DUPLICATE = 0.1  # a Bhattacharyya distance; two labels for one look would flicker
_WHOLE = 4  # the power of a class's share of a grid pixel, so that mixed ones count for little


@dataclass(frozen=True)
class Opening:
    """A live `model`; by regions, the `labels` that the frame has as a still; and by pixels,
    whether the model `foresees` a class that only later frames have."""

    model: Model
    labels: np.ndarray | None = None
    foresees: bool = False


def opening(source: Source, settings: Settings, later: Iterable[Source] = ()) -> Opening:
    """Of the model's k labels, those that this frame does not need wait for something new.

    By pixels, that is looked for in some `later` frames, which must be at this one's exposure.
    """
    settings = settings.named()
    features = _features(source, [source], settings)
    if features.transform.by != PIXELS and source.flow is None:  # the tree is blind to motion
        labels = run(source, replace(settings, by=features.transform.by)).result.labels
        distinct, labels = _of_regions(features, labels, settings)
        return Opening(_with_room(Model.one_each(settings, features.transform, distinct)), labels)

    def fit(sample: Source, frames: list[Source]) -> Model:
        return _fitted(_features(sample, frames, replace(settings, by=PIXELS)), settings)

    model, wider = _fitted(features, settings), None
    if source.flow is None and source.extra is None:  # which belong to their places
        wider = foreseeing(model, source, later, fit)
    return Opening(_with_room(wider or model), foresees=bool(wider))


def matched(
    model: Model, labels: np.ndarray, earlier: np.ndarray
) -> tuple[Model, np.ndarray, float]:
    """A model and a frame's labels, renumbered to agree with earlier ones; and how far they do."""
    from scipy.optimize import linear_sum_assignment

    count = max(model.k, int(earlier.max())) + 1
    pairs = labels.astype(np.uint16) * np.uint16(count) + earlier
    overlaps = np.bincount(pairs.ravel(), minlength=count**2).reshape(count, count)[1:, 1:]
    own, theirs = linear_sum_assignment(overlaps, maximize=True)
    numbers = np.r_[0, theirs + 1]
    model = replace(with_labels(model, model.gaussians, numbers[model.labels]), k=count - 1)
    return model, relabelled(labels, numbers), overlaps[own, theirs].sum() / (overlaps.sum() or 1)


def _features(source: Source, frames: list[Source], settings: Settings) -> FeatureMap:
    return extract(source, fit_transform(frames, settings, marked=False, live=True))


def _fitted(features: FeatureMap, settings: Settings) -> Model:
    """Its classes keep the fit's order. One that looks like an earlier one becomes part of that."""
    trainer = Trainer(settings, features.transform)
    trainer.add(features)
    return joined(trainer.fit(features.source.name), _DUPLICATE)


def _with_room(model: Model) -> Model:
    return replace(model, k=model.settings.k or max(2, len(model.codes)))


def _distinct(gaussians: Parameters) -> Parameters:
    distinct = gaussians.without_duplicates(_DUPLICATE)
    if len(distinct) == len(gaussians):
        return gaussians
    return distinct[np.argsort(-distinct.weights, kind="stable")]


def _of_regions(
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
    distinct, count = _distinct(found), len(found)
    if len(distinct) < count:
        nearest = (found + distinct).distances()[:count, count:].argmin(1)
        labels = relabelled(labels, np.r_[0, nearest + 1])

    rules = rules_for(settings, features.transform, d)
    covariances = distinct.covariances - (RIDGE - (rules.reg_covar or 0)) * np.eye(d)
    # As in a still, it is for the priors to say how likely a class is in each place.
    even = Parameters(np.full(len(distinct), 1 / len(distinct)), distinct.means, covariances)
    return rules.enforce(even, even), labels
