"""Fitting to marks: a few Gaussians for each class."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from segem._core import Prompts, Settings, Source
from segem._inference._mean_field import M
from segem._inference._model import SPREAD, as_points, tied
from segem._ops import gaussians_by, sample_indices, split_into
from segem.errors import InputError
from segem.features import Transform
from segem.mixture import FAMILIES, Parameters, Rules

#: For each class's code, something of the pixels that are marked with it.
ByCode = dict[int, np.ndarray]
#: Gives the prompts of the image at an index, given that image.
PromptsOf = Callable[[int, Source], Prompts | None]

#: Pixels of each class and image that are used.
MARKED_PIXELS = 4000
_MOST_MARKED = 8 * MARKED_PIXELS  # of a class
_UNMARKED_PIXELS = 2**13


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


class MarkSample:
    """A bounded sample of the marked pixels of `count` images, and of their others.

    Each method adds an `add` for an image's features and prompts, and a `fit`.
    """

    def __init__(self, settings: Settings, transform: Any, count: int = 1) -> None:
        self._settings, self._transform, self._count = settings, transform, count
        self._rng = settings.rng()
        self._marked: ByCode = {}
        self._unmarked: list[np.ndarray] = []

    @classmethod
    def pooled(cls, samples: Sequence[Self]) -> Self:
        """With the marks that several have taken in, under one transform. They stay as they are."""
        pool = cls(samples[0]._settings, samples[0]._transform)
        pool._unmarked = [x[: 1 + len(x) // len(samples)] for one in samples for x in one._unmarked]
        for code in sorted({code for one in samples for code in one._marked}):
            rows = np.vstack([one._marked[code] for one in samples if code in one._marked])
            pool._marked[code] = rows[pool._rng.permutation(len(rows))[:_MOST_MARKED]]
        return pool

    def _indices(self, prompts: Prompts | None, count: int) -> ByCode:
        """For each code, the flat indices of about `count` of its pixels."""
        if not prompts:
            return {}
        if prompts.names:
            self._settings = replace(self._settings, names=prompts.names)
        everywhere = np.flatnonzero(prompts.marks)
        marks = prompts.marks.ravel()[everywhere]
        return {c: everywhere[sample_indices(marks == c, count, self._rng)] for c in prompts.codes}

    def _keep(self, marked: ByCode, rows: np.ndarray) -> None:
        """An image's marked feature vectors, and some of its (n, d) others."""
        quota = 1 + _UNMARKED_PIXELS // self._count
        self._unmarked.append(rows[self._rng.integers(len(rows), size=quota)])
        for code, new in marked.items():
            both = np.vstack([self._marked.get(code, new[:0]), new])
            self._marked[code] = self._rng.permutation(both)[:_MOST_MARKED]

    def _checked_settings(self, name: str) -> Settings:
        """With a name for each class. Marks that cannot go with the settings are refused."""
        settings, codes = self._settings, sorted(self._marked)
        settings.require_mixture("follow scribbles")
        if len(codes) < 2:
            raise InputError(
                f"{name}: the scribbles mark {'one class' if codes else 'nothing'}; "
                "mark at least two, such as the object and its background"
            )
        if settings.k not in (None, max(codes)) or settings.trim:
            raise InputError(f"{name}: the scribbles set k to {max(codes)}; leave out k and trim")
        return settings.named(codes)


def rows_by_code(at: Callable[[np.ndarray], np.ndarray], indices: ByCode) -> ByCode:
    """The feature vectors at each code's indices, for which an image is read only once."""
    if not indices:
        return {}
    ends = np.cumsum([len(some) for some in indices.values()])
    rows = at(np.concatenate(list(indices.values())))
    return dict(zip(indices, np.split(rows, ends[:-1]), strict=True))


def fit_marks(
    kind: type[M],
    marked: ByCode,
    sample: np.ndarray,
    settings: Settings,
    transform: Transform,
    detail: Detail = BROAD,
) -> tuple[M, Parameters]:
    """A model of the marked classes, which are equally likely; and its Gaussians, tied.

    `sample` is (n, d): pixels from anywhere in the images.
    """
    codes = sorted(marked)
    ridge = detail.ridge * np.nan_to_num(sample).var(0, dtype=float) + kind.ridge
    found, classes = _components([marked[code] for code in codes], transform.colors, ridge, detail)
    weights = found.weights / np.bincount(classes, found.weights)[classes] / len(codes)
    family, covariances = FAMILIES[settings.covariance_type], _pooled(found, detail.pooling)
    gaussians = Parameters(weights, found.means, family.constrain(covariances, found.weights))
    model = kind(settings, transform, gaussians, np.array(codes)[classes], codes[-1])
    return model, replace(tied(found), weights=weights)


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
