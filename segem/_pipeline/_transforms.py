"""Setting up the feature transform for a job."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from segem._core import (
    COLOR,
    CONTEXT,
    DEEP,
    PIXELS,
    REGIONS,
    FeatureMap,
    Model,
    Prompts,
    Settings,
    Source,
    Transform,
)
from segem._ops import Scaling
from segem._pipeline._scale import choose_scale
from segem._util import DEFAULT_FEATURES, over_strips
from segem.features import (
    extract,
    fit_preparation,
    fit_projections,
    fit_scaling,
    load_network,
    measure,
    measure_noise,
    network_of,
    prepared,
    project,
    without_margins,
)

# In grid pixels. Shorter things are left to the regions, or a photo would be strewn with specks.
_THIN_LENGTH = 20.0
_DIMMEST = 1 / 8  # of white; a darker frame is not stretched further
_MOST_BOOST, _LOUDEST_NOISE = 4.0, 5.0  # beyond, a codec's blocks or noise would pass for things
_STUDIED = 24
_LIVE_PATCHES = 500  # in less than half the time of a still's


def features_of(source: Source, settings: Settings, marked: bool = False) -> FeatureMap:
    """An image's features, under a transform that is learnt from it alone."""
    trimmed = source if settings.by == REGIONS else without_margins(source)
    transform = _unprojected([trimmed], settings, marked, live=False, trims=False)
    if transform.by == REGIONS and trimmed is not source:  # a photo's frame is a part of it
        return features_of(source, replace(settings, by=REGIONS), marked)
    transform = replace(transform, standard=None)
    measured = measure(trimmed, transform)
    return project(measured, fit_projections(transform, [measured], 1, settings.rng()))


def with_marked_margins(features: FeatureMap, prompts: Prompts) -> FeatureMap:
    """A margin that has most of some class's marks is meant to be that class."""
    trimmed, marks = features.source, prompts.marks
    if (whole := trimmed.untrimmed) is None or (valid := trimmed.valid) is None:
        return features
    counts = over_strips(
        lambda rows: [
            np.bincount(marks[rows][x], minlength=256) for x in (valid[rows], ~valid[rows])
        ],
        trimmed.shape,
    )
    inside, outside = np.sum(counts, 0)[:, 1:]
    is_marked = (outside > inside).any()
    points = *prompts.pointing.inside, *prompts.pointing.outside
    if is_marked or not all(valid[y : y + 1, x : x + 1].all() for x, y in points):
        return extract(whole, replace(features.transform, trims_margins=False))
    return features


def fit_transform(
    sources: Sequence[Source], settings: Settings, marked: bool, live: bool
) -> Transform:
    """The transform for many images; or, if `live`, for the frames that will follow one."""
    transform = _unprojected(sources, settings, marked, live, trims=True)
    needed = transform if DEEP in transform.features else replace(transform, weights=None)
    measured = (measure(source, needed) for source in _some(sources, transform))
    return fit_projections(transform, measured, len(studied(len(sources))), settings.rng())


def ready_weights(settings: Settings, model: Model | None) -> str | None:
    """The digest of a job's pretrained weights, once they are here and are the right ones.

    A job calls it before its workers start, so that they share one download and one error.
    """
    if model and model.transform.weights:
        return network_of(model.transform.weights, "the model").weights.digest
    return load_network(settings.deep).weights.digest if settings.deep else None


def studied(count: int) -> list[int]:
    """Which of many images are studied closely. All give pixels."""
    return np.unique(np.linspace(0, count - 1, _STUDIED).round().astype(int)).tolist()


def _some(sources: Sequence[Source], transform: Transform) -> Iterator[Source]:
    """The studied images that have pixels; or else the first that has."""
    found = False
    for source in (sources[index] for index in studied(len(sources))):
        if not source.is_void:
            found = True
            yield prepared(source, transform)
    if not found:
        yield prepared(next(source for source in sources if not source.is_void), transform)


def _unprojected(
    sources: Sequence[Source], settings: Settings, marked: bool, live: bool, trims: bool
) -> Transform:
    transform = fit_scaling(sources, settings)
    trimming = replace(transform, trims_margins=trims)
    by = choose_scale(_some(sources, trimming), settings, transform)
    if by == PIXELS:
        fitted = _by_pixels(replace(trimming, by=by), sources, settings, marked)
        if not live:
            return fitted
        if fitted.is_blank:  # its range says nothing of what is to come
            scaling = _with_headroom(transform, sources[0])
            fitted = replace(fitted, scaling=scaling, unshading=0.0, is_blank=False)
            fitted = replace(fitted, noise=measure_noise(sources[0], fitted, settings.rng()))
        return replace(fitted, is_live=True, standard=None)  # a clip follows its own exposure
    if live:
        transform = replace(transform, scaling=_with_headroom(transform, sources[0]), is_live=True)
        transform = replace(transform, patches=_LIVE_PATCHES)
    if settings.deep and not marked:  # marks get a readout instead
        transform = replace(transform, features=(*transform.features, DEEP))
    # Only the mixture gives thin structures labels of their own. They are told by colour alone,
    # which would undo what a network knows: that stripes belong to their tiger.
    finds_thin = COLOR in settings.features and not (settings.method or live or settings.deep)
    return replace(transform, thin_length=_THIN_LENGTH if finds_thin else None)


def _by_pixels(
    transform: Transform, sources: Sequence[Source], settings: Settings, marked: bool
) -> Transform:
    """Of the default features, texture would only tell crowded parts from sparse ones.

    So it is left out; or, where marks say what it means, taken as context at several scales.
    """
    features = settings.features
    if set(DEFAULT_FEATURES) <= set(features):
        context = (CONTEXT,) if marked and not settings.flatten else ()
        features = (*(name for name in features if name != "texture"), *context)
    transform = replace(transform, features=features, denoises=settings.smooth > 0)
    return fit_preparation(partial(_some, sources, transform), settings, transform)


def _with_headroom(transform: Transform, source: Source) -> Scaling:
    """Later frames may hold things brighter, darker or more colourful than the first.

    What is faint in it keeps the contrast that it has in a still, as far as the noise allows.
    """
    scaling, bands = transform.scaling, transform.bands
    white = 1 if bands.is_rgb else 255 * (bands.bits == 8)
    if not white or scaling.low.min() < 0:
        return scaling
    top = np.clip(2 * (scaling.low + scaling.span).max(), _DIMMEST * white, white)
    span = np.full_like(scaling.span, top)
    wide = replace(scaling, low=0 * span, span=span, mix=None if bands.is_rgb else scaling.mix)
    noise = measure_noise(source, replace(transform, scaling=wide), np.random.default_rng(0))
    boost = min(top / scaling.span.max(), _LOUDEST_NOISE / (np.linalg.norm(noise) + 1e-9))
    boost = float(np.clip(boost, 1, _MOST_BOOST))
    return replace(wide, boost=boost) if wide.mix is None else replace(wide, mix=boost * wide.mix)
