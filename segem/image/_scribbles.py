"""Segmenting from scribbles: semi-supervised EM, with several Gaussians a class."""

from collections.abc import Iterable, Sequence

import cv2
import numpy as np

from segem.cluster._merging import MergeTree
from segem.errors import InputError
from segem.features._filters import blur, square
from segem.features._smoothing import EdgeAware
from segem.image._classes import ClassFinder
from segem.image._geodesic import geodesic
from segem.image._labelling import Labelling
from segem.image._plain_tones import plain_tones
from segem.image._sampling import share_of, some_places, valid_places
from segem.image._settings import Settings
from segem.image._spatial import normalised, one_hot
from segem.image._vectors import Vectors, as_points
from segem.mixture._em import EM, Fit
from segem.mixture._parameters import Parameters
from segem.mixture._points import Points
from segem.mixture._starts import start

# Tuned on simulated strokes over objects in BSDS500 train and in DAVIS frames, with the
# GrabCut photos as a check.
GAUSSIANS = 4  # for each class
MARKED_PIXELS = 4000  # of each class, that its Gaussians start from
_ROUNDS = 4
_MOST_EVIDENCE = 15.0  # strokes miss some of a class's colours, so no colour rules it out
UNMARKED_WEIGHT = 0.45  # of all a class's unmarked pixels, beside its marked ones
_NEARNESS, _NEAR = 10.0, 0.2  # log prior = -_NEARNESS log(geodesic distance + _NEAR)
_FLAT_STEP, _TONE_STEP = 0.005, 0.034  # the cost of a cell's length, and of a unit of tone
_STRENGTH, _REACH, _CONTRAST = 14.0, 22.0, 95.0
_BORDER_STEP = 0.09  # and of a cell on a border between regions
# A cell leans towards the classes of its region, with this many times the natural number of them.
_REGION_LEVELS, _REGION_STRENGTH = (1, 3, 10), 4.5
_BACKGROUND = 0.4  # of the image's frame
_LEAST_PIECE, _MANY = 0.02, 5  # so many pieces of this share of a class are a crowd, not strays
_REACHED = 0.9  # of each plain tone, or the picture is one of scattered things
_MOSTLY = 0.7  # the share of a class's marks that must lie on one plain tone


def marked_classes(present: Iterable[int], settings: Settings, name: str) -> list[int]:
    """The classes that have marks, in order."""
    classes = sorted(set(present))
    if len(classes) < 2:
        raise InputError(
            f"{name}: the scribbles mark {'one class' if classes else 'nothing'}; "
            "mark at least two, such as the object and its background"
        )
    if settings.k not in (None, classes[-1]) or settings.trim:
        raise InputError(f"{name}: the scribbles set k to {classes[-1]}; leave out k and trim")
    return classes


def marked_rows(
    vectors: Vectors, mask: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The vectors of about `count` of the pixels under a full-size mask."""
    return vectors.at(some_places(mask, count, rng))


def fit_class(rows: np.ndarray, settings: Settings, rng: np.random.Generator) -> Parameters:
    points, rules = as_points(rows), settings.rules(rows.shape[1])
    first = Fit(start(points, GAUSSIANS, rules, {}, rng, seedings=1))
    return EM(rules, max_iter=15).run(points, first).parameters


def side_by_side(
    mixtures: list[Parameters], labels: Sequence[int]
) -> tuple[Parameters, np.ndarray]:
    """The classes' mixtures as one, and the label, from 0, that owns each Gaussian."""
    owners = np.repeat(labels, [len(mixture) for mixture in mixtures])
    return sum(mixtures[1:], mixtures[0]).normalised(), owners


def label_from_marks(
    vectors: Vectors, marks: np.ndarray, classes: list[int], settings: Settings
) -> Labelling:
    """A label for each of the `classes`, counted from 0."""
    rng, k = settings.rng(), len(classes)
    known = [marked_rows(vectors, marks == mark, MARKED_PIXELS, rng) for mark in classes]
    mixtures = [fit_class(rows, settings, rng) for rows in known]
    if not settings.smooth:
        return Labelling(vectors, *side_by_side(mixtures, range(k)), k)
    finder = ClassFinder(vectors, rng)
    strokes = np.dstack([share_of(marks == mark, vectors.scene.grid) for mark in classes])
    mixtures, maps = _spread(vectors, finder.tree, strokes, mixtures, settings)
    tones = _marked_tones(plain_tones(vectors, finder.natural, k, rng), known)
    if tones and _are_scattered(tones, vectors, maps, rng):
        return Labelling(vectors.colors_only(), tones, np.arange(k), k, by_tone=True)
    return Labelling(vectors, *side_by_side(mixtures, range(k)), k, maps, local=True)


def _marked_tones(tones: Parameters | None, known: list[np.ndarray]) -> Parameters | None:
    """A picture's plain tones in the order of the classes, if each class is marked on its own."""
    if tones is None:
        return None
    shares = [as_points(rows[:, : tones.means.shape[1]]).posterior(tones).mean(0) for rows in known]
    chosen = np.argmax(shares, 1)
    return (
        tones[chosen]
        if len(set(chosen)) == len(known) and np.max(shares, 1).min() > _MOSTLY
        else None
    )


def _are_scattered(
    tones: Parameters, vectors: Vectors, maps: np.ndarray, rng: np.random.Generator
) -> bool:
    """Whether much of a tone lies beyond its strokes' reach, as a slide's unmarked cells do."""
    places = valid_places(vectors.scene.raster, 10 * MARKED_PIXELS, rng)
    by_tone = as_points(vectors.scene.tone_at(places)).assign(tones)
    reached = maps.argmax(2)[vectors.scene.cells_at(places)] == by_tone
    return bool((np.bincount(by_tone, reached) < _REACHED * np.bincount(by_tone)).any())


def _without_strays(maps: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Take from an object the few pieces that its strokes do not touch: they are look-alikes.

    The class that holds most of the image's frame is the background, and keeps its pieces.
    """
    winners = maps.argmax(2)
    frame = np.concatenate([winners[0], winners[-1], winners[:, 0], winners[:, -1]])
    on_frame = np.bincount(frame, minlength=maps.shape[2]) / len(frame)
    for c in np.flatnonzero(on_frame < _BACKGROUND):
        _, pieces = cv2.connectedComponents((winners == c).view(np.uint8))
        stray = (pieces > 0) & ~np.isin(pieces, pieces[seeds[..., c]])
        if np.sum(np.bincount(pieces[stray]) > _LEAST_PIECE * np.sum(pieces > 0)) < _MANY:
            maps[stray] = one_hot(np.full(stray.sum(), on_frame.argmax()), maps.shape[2])
    return maps


def _spread(
    vectors: Vectors,
    tree: MergeTree,
    strokes: np.ndarray,
    mixtures: list[Parameters],
    settings: Settings,
) -> tuple[list[Parameters], np.ndarray]:
    """Spread each class from its (h, w, k) strokes, while it looks alike and meets no border."""
    seeds, marked = strokes > 0, strokes.any(2)
    rules, points = settings.rules(vectors.values.shape[2]), as_points(vectors.values)
    neighbours = EdgeAware(blur(vectors.guide, 1), _REACH, _CONTRAST)
    regions = [tree.cut(count * tree.natural_count()) for count in _REGION_LEVELS]
    borders = sum(
        cv2.morphologyEx(r.astype(np.uint16), cv2.MORPH_GRADIENT, square(2)) > 0 for r in regions
    )

    looks = _evidence(points, mixtures).reshape(seeds.shape)
    terrain = blur(np.dstack([_softmax(looks), _TONE_STEP * vectors.guide]), 1)
    tolls = _FLAT_STEP + _BORDER_STEP * np.asarray(borders)
    distances = np.dstack([geodesic(seed, terrain, tolls) for seed in np.moveaxis(seeds, 2, 0)])
    near = -_NEARNESS * np.log(distances + _NEAR)
    maps = _softmax(looks + near)
    for _ in range(_ROUNDS):
        maps[marked] = normalised(strokes[marked])
        weights = maps * vectors.scene.area[..., None]
        weights *= UNMARKED_WEIGHT * seeds.sum((0, 1)) / np.einsum("yxk->k", weights)
        weights[seeds] = 1
        mixtures = [
            rules.maximise(points.weighted(weights[..., c].ravel()).statistics(mixture), mixture)
            for c, mixture in enumerate(mixtures)
        ]
        looks = _evidence(points, mixtures).reshape(seeds.shape)
        prior = _STRENGTH * neighbours(maps)
        for labels in regions:
            prior += _REGION_STRENGTH * _means_over(labels, maps)
        maps = _softmax(looks + near + settings.smooth * prior)
    return mixtures, _without_strays(maps, seeds)


def _evidence(points: Points, mixtures: list[Parameters]) -> np.ndarray:
    """(n, k): each class's log density against the best one's."""
    densities = np.array([points.posterior(m, lambda density, _: density) for m in mixtures])
    return np.maximum(densities - densities.max(0), -_MOST_EVIDENCE).T.astype(np.float32)


def _means_over(regions: np.ndarray, maps: np.ndarray) -> np.ndarray:
    flat = regions.ravel()
    sums = np.column_stack([np.bincount(flat, plane) for plane in maps.reshape(len(flat), -1).T])
    return (sums / np.bincount(flat)[:, None]).astype(np.float32).take(regions, 0)


def _softmax(scores: np.ndarray) -> np.ndarray:
    planes = np.ascontiguousarray(np.moveaxis(scores, 2, 0))  # NumPy reduces planes far faster
    odds = np.exp(np.maximum(planes - planes.max(0), -40))
    return np.ascontiguousarray(np.moveaxis(odds / odds.sum(0), 0, 2))
