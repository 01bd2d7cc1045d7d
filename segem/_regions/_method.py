"""By regions: what would a person outline? It is solved on a reduced grid, and then upsampled.

A photo on its own starts from a merge tree of superpixels, whose regions stay on as a prior. A
model for other images has only their looks to go by, and an edge-aware prior.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import cv2
import numpy as np

from segem._core import REGIONS, Prompts, Result, Settings, SoftMap, Source, Stage, Weights
from segem._inference import (
    BROAD,
    CERTAIN,
    MARKED_PIXELS,
    RIDGE,
    UNFAMILIAR,
    Detail,
    Familiarity,
    MarkSample,
    Model,
    Prior,
    PromptsOf,
    as_points,
    fit_marks,
    fixed,
    least_area,
    mean_field,
    potts,
    result_of,
    rows_by_code,
    unknown,
    with_notes,
)
from segem._ops import (
    DomainTransform,
    Grid,
    Projection,
    by_planes,
    class_areas,
    one_hot,
    resize,
    square,
    winners,
)
from segem._regions._classes import common_classes, find_classes
from segem._regions._cost import MergeCost
from segem._regions._decoding import PlainMap, QuickMap, upsampled
from segem._regions._features import (
    GRID_PIXELS,
    FeatureMap,
    RegionTransform,
    extract,
    features_of,
    fit_transform,
)
from segem._regions._graph import RegionGraph
from segem._regions._merging import MergeTree
from segem._regions._readout import MarkedPatches, pooled_scores
from segem.features import Transform, studied
from segem.mixture import EM, Fit, Parameters, escape, start

#: Steps of mean field. More change little.
STEPS = 3
#: Pixels, over all images, that a plain mixture is fitted to.
SAMPLE_PIXELS = 2**17
# Tuned on BSDS500 train; stored models depend on them. A wider prior scores about the same, and
# erases small objects.
_STRENGTH = 20.0  # the log prior of a label that all the neighbours have
_SIGMA_SPACE, _SIGMA_RANGE = 10.0, 30.0
_LEAST_PURITY = 0.02
# Tuned on BSDS500 train.
_CORE = 0.25  # the share of each class, furthest from its borders, that EM cannot take from it
_BAND = 6  # grid pixels that a class may grow by; beyond, it would only pick up specks
_CUTS_SHOWN = 8
# The log prior of a class that a readout is sure of. Tuned on every second DAVIS clip; stored
# models depend on it.
_READOUT = np.float32(18)
# With no regions to merge, a model labels on a finer grid, of up to so many pixels times Gaussians.
_FINER_VALUES = 2**22
_FAR_IN_SIZE = 4  # times the pixels that a model learnt from, or a quarter
# For a model that has only its marks to go by in other photos. Tuned on DAVIS frames.
_CLOSE = Detail(6, 8, 0.1, 0.0)
# In nats: colour may move a border, but not make a fence a horse. Tuned on half the DAVIS clips.
_CAP_BESIDE_READOUT = 6.0


@dataclass(frozen=True, eq=False)
class RegionModel(Model):
    """A model by regions.

    Attributes
    ----------
    inference_pixels : float or None
        The size of the grid that it labels on, if that is not the features' own.
    learnt_sizes : (int, int) or None
        The pixels in the smallest and in the largest image that it learnt from.
    readout : Projection or None
        With marks and `deep`: a linear probe, from a patch's features to a score for each class.
    """

    by = REGIONS
    ridge = RIDGE
    #: The log prior of the class that the rest of a thin structure has, so that it is not dappled.
    agreement: ClassVar[float] = 200.0

    transform: RegionTransform
    inference_pixels: float | None = None
    learnt_sizes: tuple[int, int] | None = None
    readout: Projection | None = None

    @property
    def weights(self) -> Weights | None:
        return self.transform.weights

    def for_use(self, options: dict[str, Any]) -> Self:
        """The options may also say where its weights are now."""
        model = super().for_use(options)
        if not self.weights:
            return model
        weights = self.weights.at(options.get("deep"))
        settings = replace(model.settings, deep=weights.name)
        return replace(model, settings=settings, transform=replace(self.transform, weights=weights))

    def soft_map(self, features: FeatureMap, q: np.ndarray, is_marked: bool = False) -> SoftMap:
        return upsampled(features, self, q, self.agreement, is_marked)

    def notes_on(self, source: Source) -> Iterator[str]:
        if self.learnt_sizes:
            (least, most), size = self.learnt_sizes, math.prod(source.shape)
            if not least / _FAR_IN_SIZE <= size <= most * _FAR_IN_SIZE:
                times = f"{size / most:.0f} times" if size > most else f"1/{least / size:.0f} of"
                yield (
                    f"has {times} the pixels of any image that the model learnt from. By regions, "
                    "textures and small things depend on the size; to measure areas, fit with "
                    'by="pixels"'
                )


class LiveModel(RegionModel):
    """For video, where no merge tree tells a faint thing from its ground: its Gaussians must."""

    ridge = 1.5

    def soft_map(self, features: FeatureMap, q: np.ndarray, is_marked: bool = False) -> SoftMap:
        return QuickMap(features.pyramid, q) if features.colors else super().soft_map(features, q)


@dataclass(frozen=True)
class Cues:
    """What guides mean field beside the features.

    Attributes
    ----------
    q : (h, w, classes) float32
        The responsibilities to start from.
    priors : the terms of the log prior
    rates : for each step, how far the model then moves towards its pixels
    weights : (h, w), optional
        The sample weights for those moves, in place of the features' own.
    stages : what an animation shows before the steps; with none, it shows no steps either
    """

    q: np.ndarray
    priors: tuple[Prior, ...] = ()
    rates: tuple[float, ...] = ()
    weights: np.ndarray | None = None
    stages: tuple[Stage, ...] = ()


def segment(source: Source, settings: Settings, scaled: Transform) -> Result:
    """An image on its own terms. Its labels go from the largest to the smallest."""
    features, rng = features_of(source, settings, scaled), settings.rng()
    tree = tree_of(features, rng)
    classes, gaussians = find_classes(features, tree, settings.k, rng)
    if settings.smooth and settings.k in (None, len(gaussians)):
        model, cues = _from_regions(features, settings, tree, classes, gaussians)
    else:  # too few regions, or none wanted
        model, cues = _from_sample(features, settings, gaussians, rng)
    while True:
        soft, model, cues = predict(features, model, cues)
        labels = features.source.labelled(soft.labels)
        areas = class_areas(labels, model.k, features.source.valid)
        if areas.min() >= least_area(settings, areas):
            break
        model, cues = _trimmed(features, model, cues, areas)
    model = replace(model, gaussians=replace(model.gaussians, weights=areas / areas.sum()))
    result = result_of(features.source, model, soft, labels, np.argsort(-areas, kind="stable"))
    return with_notes(replace(result, _stages=cues.stages), *notes_on(features))


def fit(
    sources: Sequence[Source], settings: Settings, scaled: Transform, prompts_of: PromptsOf | None
) -> RegionModel:
    """One model for all the images, of which one is held at a time."""
    transform = fit_transform(sources, settings, scaled, marked=bool(prompts_of))
    marks, rng = Marks(settings, transform, len(sources)), settings.rng()
    samples, classes, sizes = [], list[Parameters](), []
    for index, source in enumerate(sources):
        if source.is_void:
            continue
        sizes.append(math.prod(source.shape))
        if prompts_of:
            prompts = prompts_of(index, source)
            # A network is slow, and its probe learns nothing from an image without marks.
            needed = transform if prompts else replace(transform, weights=None)
            marks.add(extract(source, needed), prompts)
            continue
        features = extract(source, transform)
        samples.append(features.sample(1 + SAMPLE_PIXELS // len(sources), rng))
        if index in studied(len(sources)) or not classes:  # its regions give the fit a good start
            classes.append(classes_of(features, rng))
    if prompts_of:
        model = marks.fit("the images")
    else:
        guess, (rows, weights) = common_classes(classes, settings.k), zip(*samples, strict=True)
        sample = np.vstack(rows), np.hstack(weights)
        gaussians = fit_plain(RegionModel, sample, settings.k or len(guess), guess, settings)[-1]
        model = RegionModel.one_each(settings, transform, gaussians)
    finer = _FINER_VALUES / len(model.gaussians)
    return replace(model, inference_pixels=finer, learnt_sizes=(min(sizes), max(sizes)))


def predict(
    features: FeatureMap, model: RegionModel, cues: Cues, is_marked: bool = False
) -> tuple[SoftMap, RegionModel, Cues]:
    """The soft map; and the model and the cues, as mean field has left them."""
    model, cues = infer(features, model, cues)
    if not cues.priors:
        return PlainMap(features, model), model, cues
    return model.soft_map(features, cues.q, is_marked), model, cues


def apply(features: FeatureMap, model: RegionModel) -> Result:
    """Label an image with a model that has learnt elsewhere."""
    features, cues = with_cues(features, model)
    soft, source = predict(features, model, cues)[0], features.source
    notes = [UNFAMILIAR] * Familiarity(model, source).is_unfamiliar()
    return with_notes(result_of(source, model, soft), *notes, *model.notes_on(source))


def infer(features: FeatureMap, model: RegionModel, cues: Cues) -> tuple[RegionModel, Cues]:
    """Take the cues' steps on the grid. None is then left to take."""
    weights = features.weights if cues.weights is None and any(cues.rates) else cues.weights
    steps = mean_field(as_points(features.values, weights), model, cues.q, cues.priors, cues.rates)
    for number, step in enumerate(steps, 1):
        shown = (Stage(f"EM step {number}", winners(step.q).copy),) if cues.stages else ()
        model, cues = step.model, replace(cues, q=step.q, stages=cues.stages + shown)
    return model, replace(cues, rates=())


def with_cues(features: FeatureMap, model: RegionModel) -> tuple[FeatureMap, Cues]:
    """What a model needs to label an image by its looks: the grid that it wants, and its priors."""
    smooth, readout = model.settings.smooth, model.readout
    scores = pooled_scores(features, readout, model.settings.rng()) if readout else None
    if smooth and model.inference_pixels:
        features = features.on_finer_grid(model.inference_pixels)
    priors: tuple[Prior, ...] = (_smoothness(features, smooth),) if smooth else ()
    if scores is not None:
        priors += (fixed(_READOUT * resize(scores, features.grid.shape)),)
    rates = (0.0,) * (STEPS if priors else 0)
    return features, Cues(unknown(features.grid.shape, model), priors, rates)


def tree_of(features: FeatureMap, rng: np.random.Generator) -> MergeTree:
    """The merge tree for an image without prompts, for which rough histograms do."""
    return MergeTree.grow(RegionGraph.of(features, rng, rough=not features.patches))


def classes_of(features: FeatureMap, rng: np.random.Generator) -> Parameters:
    """A Gaussian for each class that an image's regions show."""
    return find_classes(features, MergeTree.grow(RegionGraph.of(features, rng)), None, rng)[1]


def natural_count(features: FeatureMap, settings: Settings) -> int:
    """As many classes as `segment` would find."""
    rng = settings.rng()
    return len(find_classes(features, tree_of(features, rng), None, rng)[1])


def notes_on(features: FeatureMap) -> Iterator[str]:
    """For a result that started from the merge tree."""
    if (weights := features.transform.weights) and not MergeCost.learnt_for(weights):
        yield (
            f"no merge cost was learnt for {weights}, so regions were merged by colour and "
            "texture alone. The default weights outline things better"
        )


def _smoothness(features: FeatureMap, smooth: float) -> Prior:
    """A pixel leans towards the labels of its neighbours on its side of an edge."""
    usual = Grid.within(features.grid.image, GRID_PIXELS)
    sigma_space = _SIGMA_SPACE * max(1, max(features.grid.shape) / max(usual.shape))
    neighbours = DomainTransform(features.smooth_guide, sigma_space, _SIGMA_RANGE)
    # Where a colour is mixed, the prior counts for that much more.
    strength = (smooth * _STRENGTH / np.maximum(features.purity, _LEAST_PURITY))[..., None]
    return potts(neighbours, strength)


def _from_regions(
    features: FeatureMap,
    settings: Settings,
    tree: MergeTree,
    classes: np.ndarray,
    gaussians: Parameters,
) -> tuple[RegionModel, Cues]:
    """One Gaussian for each class of the tree's regions. EM then settles their borders."""
    k, rules = len(gaussians), RegionModel.rules(settings, gaussians.means.shape[1])
    gaussians = replace(rules.enforce(gaussians, gaussians), weights=np.full(k, 1 / k))
    regions = one_hot(classes, k)
    near = by_planes(lambda plane: cv2.dilate(plane, square(2 * _BAND + 1)), regions)
    pinned = CERTAIN * (np.where(_cores(classes, features.area)[..., None], regions, near) - 1)
    priors = _smoothness(features, settings.smooth), fixed(pinned)

    fewest = min(max(k, tree.natural_count()), len(tree.graph.regions))
    counts = np.geomspace(len(tree.graph.regions), fewest, _CUTS_SHOWN).round().astype(int)
    stages = (
        *(Stage(f"{n} regions", partial(tree.cut, n), True) for n in dict.fromkeys(counts)),
        Stage(f"{k} classes", classes.astype(np.uint8).copy),
    )
    model = RegionModel.one_each(settings, features.transform, gaussians)
    return model, Cues(regions, priors, (*[1.0] * (STEPS - 1), 0.0), stages=stages)


def _cores(classes: np.ndarray, area: np.ndarray) -> np.ndarray:
    """(h, w) bool: the part of each class that lies furthest from the other classes."""
    inner = cv2.morphologyEx(classes.astype(np.uint8), cv2.MORPH_GRADIENT, square(3)) == 0
    depth = cv2.distanceTransform((inner & (area > 0)).view(np.uint8), cv2.DIST_L2, 3)
    least = np.zeros(classes.max() + 1)
    for c in range(len(least)):
        if len(own := depth[classes == c]):
            least[c] = np.quantile(own, 1 - _CORE, overwrite_input=True)
    return depth >= least.take(classes)


def _from_sample(
    features: FeatureMap, settings: Settings, guess: Parameters, rng: np.random.Generator
) -> tuple[RegionModel, Cues]:
    """A plain mixture of the pixels, with no prior."""

    def assigned(gaussians: Parameters) -> np.ndarray:
        return as_points(features.values).assign(gaussians).reshape(features.grid.shape)

    sample = features.sample(SAMPLE_PIXELS, rng)
    trail = fit_plain(RegionModel, sample, settings.k or len(guess), guess, settings)
    stages = tuple(
        Stage(f"EM step {n}" if n else "start", partial(assigned, step))
        for n, step in enumerate(trail)
    )
    model = RegionModel.one_each(settings, features.transform, trail[-1])
    return model, Cues(unknown(features.grid.shape, model), stages=stages)


def fit_plain(
    kind: type[Model],
    sample: tuple[np.ndarray, np.ndarray],
    k: int,
    guess: Parameters,
    settings: Settings,
) -> list[Parameters]:
    """The steps of the more likely run: from the `guess`, or from k-means. Largest class first."""
    (rows, weights), points = sample, as_points(*sample)
    rules, rng = kind.rules(settings, rows.shape[1]), settings.rng()
    own = start(points, k, rules, {}, rng)

    def run(first: Parameters, moves: bool) -> tuple[float, list[Parameters]]:
        trail = [first]
        em = EM(rules, 1e-4, trim=settings.trim, report=lambda fit: trail.append(fit.parameters))
        fit = em.run(points, Fit(first))
        return (escape(em, points, fit, rng) if moves else fit).history[-1], trail

    runs = [run(own, moves=True)]
    if len(guess) == k:
        runs.append(run(rules.enforce(guess.normalised(), guess), moves=False))
    # A Gaussian may lie hidden under another. It would be a label that no pixel ever has.
    for _, trail in [*sorted(runs, key=lambda ended: -ended[0]), (0, [own])]:
        areas = np.bincount(points.assign(trail[-1]), weights, len(trail[-1]))
        if areas.all():
            break
    return [step[np.argsort(-areas, kind="stable")] for step in trail if len(step) == len(areas)]


def _trimmed(
    features: FeatureMap, model: RegionModel, cues: Cues, areas: np.ndarray
) -> tuple[RegionModel, Cues]:
    """Without the classes that are empty or too small, given their `areas` at full size.

    They go one at a time, because the others may inherit enough to stay. That is reckoned on the
    grid, so that the image need not be decoded for each.
    """
    least, rates = least_area(model.settings, areas), (0.0,) * STEPS
    if not cues.priors:  # nothing has been inferred on the grid yet
        model, cues = infer(features, model, replace(cues, rates=(rates := rates[:1])))
    while areas.min() < least:
        cues = replace(cues, stages=tuple(stage for stage in cues.stages if stage.regions))
        smallest = int(areas.argmin())
        orphans, rest = winners(cues.q) == smallest, np.delete(cues.q, smallest, 2)
        if cues.priors:  # its pixels go to the other classes, as they look and as they lie
            kept = fixed((rest > 0.5) * CERTAIN)
            cues = replace(cues, priors=(_smoothness(features, model.settings.smooth), kept))
        model, cues = infer(features, model.without(smallest), replace(cues, q=rest, rates=rates))
        heirs = np.bincount(winners(cues.q)[orphans], minlength=len(areas) - 1)
        areas = np.delete(areas, smallest) + areas[smallest] * heirs / max(1, heirs.sum())
    return model, cues


class Marks(MarkSample):
    """With `deep`, it also keeps the marked patches, for a linear probe."""

    def __init__(self, settings: Settings, transform: RegionTransform, count: int = 1) -> None:
        super().__init__(settings, transform, count)
        self._patches = MarkedPatches(self._rng)

    @classmethod
    def pooled(cls, samples: Sequence[Self]) -> Self:
        pool = super().pooled(samples)
        for sample in samples:
            pool._patches.absorb(sample._patches)
        return pool

    def add(
        self, features: FeatureMap, prompts: Prompts | None, count: int = MARKED_PIXELS
    ) -> None:
        """An image of a job with marks, though it may have none itself."""
        marked = rows_by_code(features.at, self._indices(prompts, count))
        if prompts and features.patches:
            self._patches.add(features, prompts)
        self._keep(marked, features.values[features.area > 0])

    def fit(self, name: str, for_others: bool = True) -> RegionModel:
        """A model `for_others` will label images that have no marks to guide it."""
        settings, transform = self._checked_settings(name), self._transform
        detail = _CLOSE if for_others and not transform.weights else BROAD
        sample = np.vstack(self._unmarked)
        model = fit_marks(RegionModel, self._marked, sample, settings, transform, detail)[0]
        if not transform.weights:
            return model
        readout = self._patches.fit(model.codes)
        return replace(model, readout=readout, evidence_cap=_CAP_BESIDE_READOUT)
