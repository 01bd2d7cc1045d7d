"""Fitting to marks: a few Gaussians for each class."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from segem._core import (
    COLOR,
    CONTEXT,
    PIXELS,
    RIDGE,
    SPREAD,
    FeatureMap,
    Model,
    Prompts,
    Settings,
    Transform,
    as_points,
)
from segem._ops import gaussians_by, sample_indices, softmax
from segem._pipeline._infer import as_evidence, log_likelihood
from segem._pipeline._m_step import FINE_RIDGE, tied
from segem._pipeline._splitting import split_into
from segem.errors import InputError
from segem.features import FullSize
from segem.mixture import FAMILIES, Parameters, Rules

#: For each class's code, the (n, d) feature vectors of pixels that are marked with it.
Marked = dict[int, np.ndarray]

#: Pixels of each class and image that are used.
MARKED_PIXELS = 4000
# By pixels. Context tells apart what has one colour. But near a border it is mixed, and marks are
# seldom there; so its say is capped, and colour has a second say that is not.
_CONTEXT_CAP, _TEMPERATURE = 30.0, 2.0
_PLAIN_GAP = 10.0  # deviations; classes so far apart in colour need no context, which biases areas
_SHARE_STEPS, _LEAST_SHARE = 5, 1e-3


@dataclass(frozen=True)
class Detail:
    """How closely a class's Gaussians follow its marks."""

    components: int
    steps: int
    pooling: float  # the part of each covariance that all have in common
    ridge: float  # as a share of each feature's variance over the image


#: Strokes show little of a class, and other cues do the rest. Tuned on the marked specimens, and on
#: simulated strokes over BSDS500 train and DAVIS frames.
BROAD = Detail(3, 3, 0.7, 0.05)
#: For a model that has only these to go by in other photos. Tuned on DAVIS frames.
CLOSE = Detail(6, 8, 0.1, 0.0)


def require_classes(codes: list[int], settings: Settings, name: str) -> None:
    """Refuse marks that cannot be used with these settings."""
    settings.require_mixture("follow scribbles")
    if len(codes) < 2:
        raise InputError(
            f"{name}: the scribbles mark {'one class' if codes else 'nothing'}; "
            "mark at least two, such as the object and its background"
        )
    if settings.k not in (None, max(codes)) or settings.trim:
        raise InputError(f"{name}: the scribbles set k to {max(codes)}; leave out k and trim")


def marked_indices(prompts: Prompts, count: int, rng: np.random.Generator) -> dict[int, np.ndarray]:
    """For each code, the flat indices of about `count` of its pixels."""
    everywhere = np.flatnonzero(prompts.marks)
    marks = prompts.marks.ravel()[everywhere]
    return {code: everywhere[sample_indices(marks == code, count, rng)] for code in prompts.codes}


def rows_at(features: FeatureMap, indices: dict[int, np.ndarray]) -> Marked:
    every = np.concatenate(list(indices.values()))
    if features.transform.by == PIXELS:
        rows = np.hstack(
            list(FullSize(features.source, features.transform, features.kept).at(every).values())
        )
    else:
        rows = features.at(every)
    ends = np.cumsum([len(some) for some in indices.values()])
    return dict(zip(indices, np.split(rows, ends[:-1]), strict=True))


def fit_marks(
    marked: Marked,
    sample: np.ndarray,
    settings: Settings,
    transform: Transform,
    detail: Detail = BROAD,
) -> Model:
    """A model of the marked classes. `sample` is (n, d): pixels from anywhere in the images."""
    codes, by_pixels = sorted(marked), transform.by == PIXELS
    colors = len(transform.scaling.light_axis()) * (COLOR in transform.features)
    sample = np.nan_to_num(sample)
    ridge = detail.ridge * sample.var(0, dtype=float) + (FINE_RIDGE if by_pixels else RIDGE)
    gaussians, classes = _components([marked[code] for code in codes], colors, ridge, detail)
    common, covariances = tied(gaussians), _pooled(gaussians, detail.pooling)
    gaussians = Parameters(
        gaussians.weights / np.bincount(classes, gaussians.weights)[classes] / len(codes),
        gaussians.means,
        FAMILIES[settings.covariance_type].constrain(covariances, gaussians.weights),
    )
    model = Model(settings, transform, gaussians, np.array(codes)[classes], codes[-1])
    if not by_pixels:
        return model

    model = replace(model, temperature=_TEMPERATURE)
    if CONTEXT in transform.features:
        by_color = replace(common, weights=gaussians.weights).marginal(slice(colors))
        model = replace(model, evidence_cap=_CONTEXT_CAP, color_gaussians=by_color)
        has_no_more = transform.features == (COLOR, CONTEXT) and not transform.projections
        if has_no_more and _are_plain(by_color, classes):
            plain = replace(transform, features=(COLOR,))
            model = replace(
                model,
                transform=plain,
                gaussians=by_color,
                evidence_cap=np.inf,
                color_gaussians=None,
            )
            sample = sample[:, :colors]
    return _with_shares(model, np.ascontiguousarray(sample))


def _components(
    rows: list[np.ndarray], colors: int, ridge: np.ndarray, detail: Detail
) -> tuple[Parameters, np.ndarray]:
    """Gaussians that start from each class's colours, and the class of each."""
    rules, mixtures = Rules(np.full(len(ridge), SPREAD), reg_covar=0.0), []
    for own in rows:
        filled, ones = np.nan_to_num(own), np.ones(len(own))
        scaled = (filled / np.sqrt(ridge))[:, : colors or None]
        parts = split_into(scaled, ones, detail.components, np.zeros(scaled.shape[1]))
        mixtures.append(gaussians_by(parts, filled, ones, parts.max() + 1, 0.0))
    classes = np.repeat(np.arange(len(rows)), [len(mixture) for mixture in mixtures])
    gaussians = sum(mixtures[1:], mixtures[0]).normalised()

    points = as_points(np.vstack(rows))
    known = np.repeat(np.arange(len(rows)), [len(own) for own in rows])
    log_prior = np.where(known[:, None] == classes, np.float32(0), -np.inf)
    for _ in range(detail.steps):
        covariances = _pooled(gaussians, detail.pooling)
        shrunk = replace(gaussians, covariances=covariances + np.diag(ridge))
        gaussians = rules.maximise(points.statistics(shrunk, log_prior=log_prior), shrunk)
    return replace(gaussians, covariances=gaussians.covariances + np.diag(ridge)), classes


def _pooled(gaussians: Parameters, share: float) -> np.ndarray:
    return share * tied(gaussians).covariances + (1 - share) * gaussians.covariances


def _are_plain(by_color: Parameters, classes: np.ndarray) -> bool:
    whitened = by_color.means @ by_color.whiteners[0].T
    gaps = np.linalg.norm(whitened[:, None] - whitened, axis=2)
    return bool(gaps[classes[:, None] != classes].min() > _PLAIN_GAP)


def _with_shares(model: Model, sample: np.ndarray) -> Model:
    """With each class as likely as it is common. How much of it was marked says nothing of that."""
    points = as_points(sample)
    evidence = as_evidence(log_likelihood(points, model.gaussians, model.classes), points, model)
    shares = np.ones(evidence.shape[1], np.float32)
    for _ in range(_SHARE_STEPS):
        shares = softmax(evidence + np.log(shares)).mean(0) + _LEAST_SHARE
    # They go into the opinion that is not capped, and must outlast the temperature.
    name = "color_gaussians" if model.color_gaussians else "gaussians"
    gaussians = getattr(model, name)
    weights = gaussians.weights * shares[model.classes] ** model.temperature
    changes: dict[str, Any] = {name: replace(gaussians, weights=weights).normalised()}
    return replace(model, **changes)
