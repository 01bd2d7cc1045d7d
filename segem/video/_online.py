"""An online mixture meets things that it has never seen: they teach it nothing, or get a label."""

from dataclasses import replace

import numpy as np

from segem._inference import RIDGE, M, Model, as_points
from segem._ops import eroded, gaussians_by, relabelled, renumbered, winners
from segem.mixture import Parameters

# Tuned on drawn objects that move, leave and return.
_OUTLIER = 3.0  # deviations a feature from the likeliest Gaussian
_FAINT_OUTLIER = 3.5  # deviations in all, of colour alone
LEAST_NEWCOMER = 5e-4  # of the frame
_DISTINCT = 0.25  # its Bhattacharyya distance from every class
#: A Bhattacharyya distance; two labels for one look would flicker.
DUPLICATE = 0.1


def with_newcomer(
    model: M, values: np.ndarray, weights: np.ndarray, share: float | None = None
) -> tuple[M, np.ndarray]:
    """The model to learn with, and which of a frame's (h, w, d) values are outliers.

    If those form a patch and a label is free, a component is born for them. It has their share of
    the (h, w) `weights`, unless a `share` is given.
    """
    gaussians, outliers = model.gaussians, _outliers(values, model)
    if len(model.codes) == model.k:
        return model, outliers
    unknown = outliers | _faint_outliers(values, model)
    new = weights * eroded(unknown, (1, 1)) / (weights.sum() or 1)
    if new.sum() <= LEAST_NEWCOMER:
        return model, outliers
    rows = np.nan_to_num(values.reshape(new.size, -1))
    born = gaussians_by(np.zeros(len(rows), int), rows, new.ravel(), 1, RIDGE)
    if (_lenient(model) + born).distances_from(len(gaussians))[:-1].min() <= _DISTINCT:
        return model, outliers
    gaussians += Parameters(
        born.weights if share is None else np.array([share]),
        born.means,
        born.covariances - _slack(model),
    )
    gaussians = model.rules(model.settings, rows.shape[1]).enforce(gaussians, gaussians)
    free = np.setdiff1d(np.arange(1, model.k + 1), model.labels)[0]
    return model.with_labels(gaussians, np.r_[model.labels, free]), unknown


def strange(values: np.ndarray, model: Model) -> np.ndarray:
    """(h, w) bool: what is unlike every class, if only faintly."""
    return _outliers(values, model) | _faint_outliers(values, model)


def with_room(model: M) -> M:
    """Of the k labels, those that the first frame does not need wait for something new."""
    return replace(model, k=model.settings.k or max(2, len(model.codes)))


def _slack(model: Model) -> np.ndarray:
    """A class must still know its pixels when the light has changed a little."""
    return (RIDGE - model.ridge) * np.eye(model.gaussians.means.shape[1])


def _lenient(model: Model) -> Parameters:
    return replace(model.gaussians, covariances=model.gaussians.covariances + _slack(model))


def _outliers(values: np.ndarray, model: Model) -> np.ndarray:
    return _surprise(values, _lenient(model)) > _OUTLIER**2 * values.shape[2]


def _faint_outliers(values: np.ndarray, model: Model) -> np.ndarray:
    """Pixels of a colour that is close to a class's, but well beyond its noise."""
    if not (count := model.transform.colors):
        return np.zeros(values.shape[:2], bool)
    colors, gaussians = (
        np.ascontiguousarray(values[..., :count]),
        model.gaussians.marginal(slice(count)),
    )
    return _surprise(colors, gaussians) > _FAINT_OUTLIER**2 + count


def _surprise(values: np.ndarray, gaussians: Parameters) -> np.ndarray:
    """(h, w): about the squared distance from the likeliest Gaussian, in deviations."""
    peaks = gaussians.log_peaks
    gaps = as_points(values).posterior(gaussians, lambda own, q: peaks[winners(q)] - own)
    return 2 * gaps.reshape(values.shape[:2])


def class_distances(model: Model) -> np.ndarray:
    """Bhattacharyya's, between each two classes."""
    each = [model.gaussians[model.labels == code].collapsed() for code in model.codes]
    return sum(each[1:], each[0]).distances()


def joined(model: M, distance: float) -> M:
    """With the classes that are nearer than this made one, in the place of the first of them."""
    while len(model.codes) > 1:
        distances = class_distances(model) + np.diag(np.full(len(model.codes), np.inf))
        if distances.min() >= distance:
            break
        kept, gone = sorted(divmod(int(distances.argmin()), len(distances)))
        classes = renumbered(np.where(model.classes == gone, kept, model.classes))
        model = replace(model.with_labels(model.gaussians, classes + 1), k=len(distances) - 1)
    return model


def matched(model: M, labels: np.ndarray, earlier: np.ndarray) -> tuple[M, np.ndarray, float]:
    """A model and a frame's labels, renumbered to agree with earlier ones; and how far they do."""
    from scipy.optimize import linear_sum_assignment

    count = max(model.k, int(earlier.max())) + 1
    pairs = labels.astype(np.uint16) * np.uint16(count) + earlier
    overlaps = np.bincount(pairs.ravel(), minlength=count**2).reshape(count, count)[1:, 1:]
    own, theirs = linear_sum_assignment(overlaps, maximize=True)
    numbers = np.r_[0, theirs + 1]
    model = replace(model.with_labels(model.gaussians, numbers[model.labels]), k=count - 1)
    return model, relabelled(labels, numbers), overlaps[own, theirs].sum() / (overlaps.sum() or 1)
