"""Where inference starts: the one place at which the jobs part ways."""

from dataclasses import replace
from functools import partial

import cv2
import numpy as np

from segem._core import (
    PIXELS,
    REGIONS,
    FeatureMap,
    KMeans,
    Model,
    Prompts,
    Settings,
    Stage,
    as_points,
)
from segem._ops import by_planes, one_hot, resize, square
from segem._pipeline._clusterers import from_centres, from_superpixels
from segem._pipeline._fit_marks import MARKED_PIXELS
from segem._pipeline._fit_sample import SAMPLE_PIXELS, Sample, fit_gaussians
from segem._pipeline._light import gain_field, relit
from segem._pipeline._m_step import rules_for
from segem._pipeline._online import with_newcomer
from segem._pipeline._picking import picked
from segem._pipeline._pointed import from_pointing, with_corrections
from segem._pipeline._priors import CERTAIN, fixed, smoothness
from segem._pipeline._readout import pooled_scores
from segem._pipeline._state import Prior, State, blank
from segem._pipeline._strokes import STROKE_PIXELS, from_strokes
from segem._pipeline._study import Study
from segem._pipeline._train import Trainer
from segem._regions import MergeTree, RegionGraph, find_classes
from segem.features import on_finer_grid
from segem.mixture import Parameters

_STEPS = 3
# Tuned on BSDS500 train.
_ANCHOR = 0.3  # the share of the spatial prior that stays with the tree's regions
_CORE = 0.25  # the share of each class, furthest from its borders, that EM cannot take from it
_BAND = 6  # grid pixels that a class may grow by; beyond, it would only pick up specks
_CUTS_SHOWN = 8
# The log prior of a class that a readout is sure of. Tuned on every second DAVIS clip; stored
# models depend on it.
_READOUT = np.float32(18)


def initialize(
    features: FeatureMap,
    settings: Settings,
    model: Model | None,
    prompts: Prompts | None,
    rate: float,
    study: Study,
) -> State:
    if model:
        return from_model(features, model, rate)
    if prompts:
        return _from_prompts(features, settings, prompts, study)
    if settings.method == KMeans():
        return from_centres(features, settings, settings.k or _natural_count(features, settings))
    if features.transform.by == PIXELS:
        model = _fitted(features, settings)
        return replace(from_model(features, model), names_labels=len(model.codes) < model.k)

    rng = settings.rng()
    tree = _tree(features, rng)
    if settings.method:
        return from_superpixels(features, settings, tree, rng)
    classes, gaussians = find_classes(features, tree, settings.k, rng)
    if settings.smooth and settings.k in (None, len(gaussians)):
        return _from_regions(features, settings, tree, classes, gaussians)
    return _from_sample(features, settings, gaussians, rng)  # too few regions, or none wanted


def from_model(features: FeatureMap, model: Model, rate: float = 0.0) -> State:
    """The first step goes by the features alone. The last moves the model, at `rate`."""
    given, exposed = model, replace(model.transform, scaling=features.transform.scaling)
    model = replace(model, transform=exposed)
    smooth, by_regions = model.settings.smooth, model.transform.by == REGIONS
    scores = pooled_scores(features, model) if model.readout else None
    if smooth and by_regions and model.inference_pixels:
        features = on_finer_grid(features, model.inference_pixels)
    gain = gain_field(features, model)
    if model.lighting and features.blocks:
        features = relit(features, model.lighting, gain)
    weights = None
    if rate:
        model, weights = with_newcomer(features, model)

    # By pixels the grid is only a sample, and the spatial prior acts in the decoder's windows.
    priors: tuple[Prior, ...] = (smoothness(features, smooth),) if smooth and by_regions else ()
    if scores is not None:
        priors += (fixed(_READOUT * resize(scores, features.grid.shape)),)
    rates = (*[0.0] * (_STEPS - 1), rate) if priors else (rate,) * bool(rate)
    q = blank(features, model)
    return State(features, model, q, priors, rates, weights, True, gain, given=given)


def _from_prompts(
    features: FeatureMap, settings: Settings, prompts: Prompts, study: Study
) -> State:
    by_regions = features.transform.by == REGIONS
    if prompts.seeks_object and by_regions:
        return from_pointing(features, settings, prompts, study.scene)
    spreads = by_regions and bool(settings.smooth or prompts.pointing)
    if prompts.seeks_object and len(prompts.codes) < 2:
        model = picked(from_model(features, study.materials), settings, prompts)
    else:
        trainer = Trainer(settings, features.transform)
        trainer.add_marked(features, prompts, STROKE_PIXELS if spreads else MARKED_PIXELS)
        model = trainer.fit(features.source.name)
    if not spreads:
        return replace(from_model(features, model), prompts=prompts)
    state = from_strokes(features, model, prompts, study.terrain)
    return with_corrections(state, prompts, study.scene) if prompts.pointing else state


def _fitted(features: FeatureMap, settings: Settings) -> Model:
    trainer = Trainer(settings, features.transform)
    trainer.add(features)
    return trainer.fit(features.source.name)


def _tree(features: FeatureMap, rng: np.random.Generator) -> MergeTree:
    return MergeTree.grow(RegionGraph.of(features, rng, rough=not features.patches))


def _natural_count(features: FeatureMap, settings: Settings) -> int:
    """As many classes as the mixture would find."""
    if features.transform.by == PIXELS:
        return _fitted(features, settings).k
    rng = settings.rng()
    return len(find_classes(features, _tree(features, rng), None, rng)[1])


def _from_regions(
    features: FeatureMap,
    settings: Settings,
    tree: MergeTree,
    classes: np.ndarray,
    gaussians: Parameters,
) -> State:
    """One Gaussian for each class of the tree's regions. EM then settles their borders."""
    k, rules = len(gaussians), rules_for(settings, features.transform, gaussians.means.shape[1])
    gaussians = replace(rules.enforce(gaussians, gaussians), weights=np.full(k, 1 / k))
    regions, smooth = one_hot(classes, k), smoothness(features, settings.smooth)
    near = by_planes(lambda plane: cv2.dilate(plane, square(2 * _BAND + 1)), regions)
    pinned = CERTAIN * (np.where(_cores(classes, features.area)[..., None], regions, near) - 1)
    priors = (lambda q: smooth((1 - _ANCHOR) * q + _ANCHOR * regions)), fixed(pinned)

    fewest = min(max(k, tree.natural_count()), len(tree.graph.regions))
    counts = np.geomspace(len(tree.graph.regions), fewest, _CUTS_SHOWN).round().astype(int)
    stages = (
        *(Stage(f"{n} regions", partial(tree.cut, n), True) for n in dict.fromkeys(counts)),
        Stage(f"{k} classes", classes.astype(np.uint8).copy),
    )
    model = Model.one_each(settings, features.transform, gaussians)
    return State(features, model, regions, priors, (*[1.0] * (_STEPS - 1), 0.0), stages=stages)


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
) -> State:
    """A plain mixture of the pixels, with no prior."""
    sample = Sample.of(features, SAMPLE_PIXELS, rng)
    trail = fit_gaussians(sample, settings.k or len(guess), guess, settings, features.transform)
    stages = tuple(
        Stage(f"EM step {n}" if n else "start", partial(_assigned, features.values, step))
        for n, step in enumerate(trail)
    )
    model = Model.one_each(settings, features.transform, trail[-1])
    return State(features, model, blank(features, model), stages=stages)


def _assigned(values: np.ndarray, gaussians: Parameters) -> np.ndarray:
    return as_points(values).assign(gaussians).reshape(values.shape[:2])
