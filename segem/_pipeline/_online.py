"""An online mixture meets things that it has never seen: they teach it nothing, or get a label."""

from dataclasses import replace

import cv2
import numpy as np

from segem._core import COLOR, PIXELS, RIDGE, FeatureMap, Model, as_points
from segem._ops import gaussians_by, renumbered, square, winners
from segem._pipeline._m_step import by_rarity, rules_for
from segem.mixture import Parameters, Rules

# Tuned on drawn objects that move, leave and return.
_OUTLIER = 3.0  # deviations a feature from the likeliest Gaussian
_FAINT_OUTLIER = 3.5  # deviations in all, of colour alone
LEAST_NEWCOMER = 5e-4  # of the frame
_DISTINCT = 0.25  # its Bhattacharyya distance from every class


def with_newcomer(features: FeatureMap, model: Model) -> tuple[Model, np.ndarray]:
    """The model and the (h, w) sample weights to learn with, which are 0 on outliers.

    If outliers form a patch and a label is free, a component is born for them.
    """
    gaussians, d = model.gaussians, features.values.shape[2]
    rules, slack = rules_for(model.settings, model.transform, d), _slack(model)
    outliers = _outliers(features, model)
    rows, weights = features.filled.reshape(-1, d), features.weights
    if len(model.codes) < model.k:
        unknown = outliers | _faint_outliers(features, gaussians)
        new = weights * cv2.erode(unknown.view(np.uint8), square(3)) / (weights.sum() or 1)
        if new.sum() > LEAST_NEWCOMER:
            born = gaussians_by(np.zeros(len(rows), int), rows, new.ravel(), 1, RIDGE)
            if (_lenient(model) + born).distances_from(len(gaussians))[:-1].min() > _DISTINCT:
                born = replace(born, covariances=born.covariances - slack)
                model, outliers = _with_born(model, born, rules), unknown
    if model.transform.by == PIXELS:  # as in the first fit, or the classes would drift from it
        weights = by_rarity(rows, features.area.ravel()).reshape(weights.shape)
    return model, weights * ~outliers


def strange(features: FeatureMap, model: Model) -> np.ndarray:
    """(h, w) bool: what is unlike every class, if only faintly."""
    return _outliers(features, model) | _faint_outliers(features, model.gaussians)


def _slack(model: Model) -> np.ndarray:
    """A class must still know its pixels when the light has changed a little."""
    d = model.gaussians.means.shape[1]
    return (RIDGE - (rules_for(model.settings, model.transform, d).reg_covar or 0)) * np.eye(d)


def _lenient(model: Model) -> Parameters:
    return replace(model.gaussians, covariances=model.gaussians.covariances + _slack(model))


def _outliers(features: FeatureMap, model: Model) -> np.ndarray:
    return _surprise(features.values, _lenient(model)) > _OUTLIER**2 * features.values.shape[2]


def _surprise(values: np.ndarray, gaussians: Parameters) -> np.ndarray:
    """(h, w): about the squared distance from the likeliest Gaussian, in deviations."""
    peaks = gaussians.log_peaks
    gaps = as_points(values).posterior(gaussians, lambda own, q: peaks[winners(q)] - own)
    return 2 * gaps.reshape(values.shape[:2])


def _faint_outliers(features: FeatureMap, gaussians: Parameters) -> np.ndarray:
    """Pixels of a colour that is close to a class's, but well beyond its noise."""
    if not features.colors:
        return np.zeros(features.grid.shape, bool)
    colors = gaussians.marginal(slice(features.colors))
    return _surprise(features.blocks[COLOR], colors) > _FAINT_OUTLIER**2 + features.colors


def _with_born(model: Model, born: Parameters, rules: Rules) -> Model:
    if model.transform.by != PIXELS:  # where all classes are equally likely
        born = replace(born, weights=model.gaussians.weights.mean(keepdims=True))
    gaussians = model.gaussians + born
    free = np.setdiff1d(np.arange(1, model.k + 1), model.labels)[0]
    return with_labels(model, rules.enforce(gaussians, gaussians), np.r_[model.labels, free])


def with_labels(model: Model, gaussians: Parameters, labels: np.ndarray) -> Model:
    """With these Gaussians, one for each of the `labels`."""
    order = np.argsort(labels, kind="stable")
    return replace(model, gaussians=gaussians[order], labels=labels[order])


def class_distances(model: Model) -> np.ndarray:
    """Bhattacharyya's, between each two classes."""
    each = [model.gaussians[model.labels == code].collapsed() for code in model.codes]
    return sum(each[1:], each[0]).distances()


def joined(model: Model, distance: float) -> Model:
    """With the classes that are nearer than this made one, in the place of the first of them."""
    while len(model.codes) > 1:
        distances = class_distances(model) + np.diag(np.full(len(model.codes), np.inf))
        if distances.min() >= distance:
            break
        kept, gone = sorted(divmod(int(distances.argmin()), len(distances)))
        classes = renumbered(np.where(model.classes == gone, kept, model.classes))
        model = replace(with_labels(model, model.gaussians, classes + 1), k=len(distances) - 1)
    return model
