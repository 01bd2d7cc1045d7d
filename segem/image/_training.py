"""Learning a model from many images, one at a time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from segem.cluster._grouping import Grouping
from segem.features._table import COLOR
from segem.image._classes import MOST_AUTO, ClassFinder
from segem.image._embedding import Embedding
from segem.image._model import TRAINING_PIXELS, Model, fit_gaussians, training_rows
from segem.image._picture import Picture
from segem.image._plain_tones import plain_tones, with_all_features
from segem.image._scribbles import (
    MARKED_PIXELS,
    UNMARKED_WEIGHT,
    fit_class,
    marked_classes,
    marked_rows,
    side_by_side,
)
from segem.image._settings import Settings
from segem.image._vectors import Vectors, as_points
from segem.mixture._parameters import Parameters

_UNMARKED_PIXELS = 2**15
_SEMI_SUPERVISED_STEPS = 5
_STUDIED = 24  # the most images whose regions and textures are studied; all give pixels


@dataclass(frozen=True)
class Shown:
    """A Gaussian for each class that one picture shows by itself, and whether tone alone does."""

    looks: Parameters
    by_tone: bool
    colors: int

    @classmethod
    def by(cls, vectors: Vectors, rng: np.random.Generator) -> Self:
        classes = ClassFinder(vectors, rng).natural
        tones = plain_tones(vectors, classes, None, rng)
        looks = with_all_features(tones, vectors, rng) if tones else classes.looks
        return cls(looks, tones is not None, vectors.colors)


def learn_embedding(pictures: Sequence[Picture], settings: Settings) -> Embedding:
    embedding = Embedding.for_tone(pictures, settings)
    studied = _studied(len(pictures))
    chosen = (pictures[index] for index in studied)
    return embedding.completed((embedding.scene(p) for p in chosen if not p.is_void), len(studied))


def train(pictures: Sequence[Picture], settings: Settings) -> Model:
    """Fit one mixture to pixels from all the pictures, started from the classes that they show."""
    embedding, rng = learn_embedding(pictures, settings), settings.rng()
    studied, samples = set(_studied(len(pictures))), []
    seen: list[Shown] = []
    for index, _, vectors in _each(pictures, embedding):
        samples.append(training_rows(vectors, 1 + TRAINING_PIXELS // len(pictures), rng))
        if index in studied or not seen:
            seen.append(Shown.by(vectors, rng))
    rows, weights = map(np.concatenate, zip(*samples, strict=True))
    return fit_model(embedding, rows, weights, seen)


def fit_model(
    embedding: Embedding, rows: np.ndarray, weights: np.ndarray, seen: list[Shown]
) -> Model:
    settings = embedding.settings
    guess = _common_classes([shown.looks for shown in seen], settings.k)
    telling = [shown for shown in seen if len(shown.looks) > 1]
    if 2 * sum(shown.by_tone for shown in telling) > len(telling):
        # Texture would only tell crowded pictures from sparse ones.
        colors = slice(telling[0].colors)
        tones = _common_classes([shown.looks.marginal(colors) for shown in seen], settings.k)
        if settings.k in (None, len(tones)):
            embedding = replace(embedding, settings=replace(settings, features=(COLOR,)))
            guess, rows = tones, np.ascontiguousarray(rows[:, colors])
    parameters = fit_gaussians(rows, weights, settings.k or len(guess), guess, settings)[-1]
    return Model(embedding, parameters, np.arange(len(parameters)), len(parameters))


def train_from_marks(pictures: Sequence[Picture], settings: Settings) -> Model:
    """Fit a few Gaussians to each class's marked pixels, then let the other pixels have a say."""
    embedding, rng = learn_embedding(pictures, settings), settings.rng()
    marked, unmarked = defaultdict(list), []
    for _, picture, vectors in _each(pictures, embedding):
        unmarked.append(training_rows(vectors, 1 + _UNMARKED_PIXELS // len(pictures), rng)[0])
        for mark in picture.classes():
            assert picture.marks is not None
            marked[mark].append(
                marked_rows(vectors, np.equal(picture.marks, mark), MARKED_PIXELS, rng)
            )
            if len(marked[mark]) > _STUDIED:
                marked[mark] = [rng.permutation(np.vstack(marked[mark]))[: 4 * MARKED_PIXELS]]
    classes = marked_classes(marked, settings, "the images")
    known = [np.vstack(marked[mark]) for mark in classes]
    parameters, owners = side_by_side(
        [fit_class(rows, settings, rng) for rows in known], [mark - 1 for mark in classes]
    )

    # Each class counts alike, and all the unmarked pixels together for a fraction of the marked.
    groups = [*known, np.vstack(unmarked)]
    sizes, shares = [len(rows) for rows in groups], [1.0] * len(known) + [UNMARKED_WEIGHT]
    points = as_points(np.vstack(groups), np.repeat(np.divide(shares, sizes), sizes))
    allowed = np.vstack([owners + 1 == np.c_[classes], np.ones(len(owners), bool)])
    log_prior = np.repeat(np.where(allowed, np.float32(0), -np.inf), sizes, axis=0)
    rules = settings.rules(parameters.means.shape[1])
    for _ in range(_SEMI_SUPERVISED_STEPS):
        parameters = rules.maximise(points.statistics(parameters, log_prior=log_prior), parameters)
    return Model(embedding, parameters, owners, classes[-1])


def _studied(count: int) -> list[int]:
    return np.unique(np.linspace(0, count - 1, _STUDIED).round().astype(int)).tolist()


def _each(
    pictures: Sequence[Picture], embedding: Embedding
) -> Iterator[tuple[int, Picture, Vectors]]:
    for index, picture in enumerate(pictures):
        if not picture.is_void:
            yield index, picture, embedding.vectors(embedding.scene(picture), picture)


def _common_classes(seen: list[Parameters], k: int | None) -> Parameters:
    """Group the classes of several images. Those of one image count as touching."""
    image = np.repeat(np.arange(len(seen)), [len(looks) for looks in seen])
    touching = (image[:, None] == image) & ~np.eye(len(image), dtype=bool)
    grouping = Grouping(sum(seen[1:], seen[0]), touching)
    grouping.join_look_alikes(k or 1)
    grouping.join_down_to(k or MOST_AUTO)
    return grouping.classes
