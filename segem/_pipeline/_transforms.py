"""Setting up the feature transform for a job."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from segem._core import (
    COLOR,
    CONTEXT,
    DEEP,
    PIXELS,
    REGIONS,
    FeatureMap,
    Model,
    Settings,
    Source,
    Transform,
)
from segem._ops import Scaling
from segem._pipeline._scale import choose_scale
from segem._util import DEFAULT_FEATURES
from segem.features import (
    fit_projections,
    fit_scaling,
    fit_typical,
    light_width,
    load_network,
    measure,
    measure_noise,
    network_of,
    project,
    rough_phase,
    shading_share,
    standardised,
    trials_of,
    without_margins,
)

# In grid pixels. Shorter things are left to the regions, or a photo would be strewn with specks.
_THIN_LENGTH = 20.0
_DIMMEST = 1 / 8  # of white; a darker frame is not stretched further
_MOST_BOOST, _LOUDEST_NOISE = 4.0, 5.0  # beyond, a codec's blocks or noise would pass for things
_ROUGH = 8.0  # colour units: the most that a rough phase's grain may count for as colour
_STUDIED = 24
_LIVE_PATCHES = 500  # in less than half the time of a still's


def features_of(source: Source, settings: Settings, marked: bool = False) -> FeatureMap:
    """An image's features, under a transform that is learnt from it alone."""
    trimmed = source if settings.by == REGIONS else without_margins(source)
    transform = _unprojected([trimmed], settings, marked, live=False)
    if transform.by == REGIONS and trimmed is not source:  # a photo's frame is a part of it
        return features_of(source, replace(settings, by=REGIONS), marked)
    transform = replace(transform, standard=None)
    measured = measure(trimmed, transform)
    return project(measured, fit_projections(transform, [measured], 1, settings.rng()))


def fit_transform(
    sources: Sequence[Source], settings: Settings, marked: bool, live: bool
) -> Transform:
    """The transform for many images; or, if `live`, for the frames that will follow one."""
    transform = _unprojected(sources, settings, marked, live)
    needed = transform if DEEP in transform.features else replace(transform, weights=None)
    measured = (measure(source, needed) for source in _some(sources))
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


def _some(sources: Sequence[Source]) -> Iterator[Source]:
    """The studied images that have pixels; or else the first that has."""
    found = False
    for source in (sources[index] for index in studied(len(sources))):
        if not source.is_void:
            found = True
            yield source
    if not found:
        yield next(source for source in sources if not source.is_void)


def _unprojected(
    sources: Sequence[Source], settings: Settings, marked: bool, live: bool
) -> Transform:
    transform = fit_scaling(sources, settings)
    transform = replace(
        transform, by=choose_scale(map(without_margins, _some(sources)), settings, transform)
    )
    if live:
        transform = replace(transform, scaling=_with_headroom(transform, sources[0]), is_live=True)
        transform = replace(transform, patches=_LIVE_PATCHES)
    if transform.by == PIXELS:
        return _by_pixels(transform, sources, settings, marked)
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
    if not transform.is_live:
        transform = fit_typical(map(without_margins, _some(sources)), settings, transform)
        is_blank = transform.is_blank and features == (COLOR,) and not transform.projections
        transform = _as_tried(
            replace(transform, trims_margins=True, is_blank=is_blank), sources, settings, marked
        )
    rng, trimmed = settings.rng(), map(without_margins, _some(sources))
    noise = np.median([measure_noise(source, transform, rng) for source in trimmed], 0)
    return replace(transform, noise=noise)


def _as_tried(
    transform: Transform, sources: Sequence[Source], settings: Settings, marked: bool
) -> Transform:
    """With the corrections and the features that some windows of the images ask for."""
    each = 4 if len(sources) < 4 else 1
    trials = [
        trial
        for source in map(without_margins, _some(sources))
        for trial in trials_of(
            source, standardised(transform, source) if len(sources) > 1 else transform, each
        )
    ]
    if not trials or not settings.smooth or COLOR not in transform.features:
        return transform
    if settings.features == DEFAULT_FEATURES and not marked and (amplitude := rough_phase(trials)):
        scaling = replace(transform.scaling, mix=transform.scaling.mix * min(1, _ROUGH / amplitude))
        return replace(transform, features=(COLOR, "roughness"), scaling=scaling, is_blank=False)
    unshading = 0.0 if settings.flatten is False else shading_share(trials, settings.k or 2)
    return replace(transform, unshading=unshading, light_width=light_width(trials, settings.k or 2))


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
