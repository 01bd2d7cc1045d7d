"""Learning the feature transform, and applying it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from segem._core import (
    DEEP,
    EXTRA,
    REGIONS,
    Bands,
    FeatureMap,
    Settings,
    Source,
    Transform,
)
from segem._ops import Projection, Scaling, as_float, sample_indices
from segem.errors import InputError
from segem.features._deep._extractor import patches_of, require_picture
from segem.features._deep._network import load_network, network_of
from segem.features._deep._summary import principal_axes, sample_patches, summary
from segem.features._extra import learn_extra, sample_extra
from segem.features._full_size import on_lattice
from segem.features._preparing import prepared, standardised
from segem.features._reduced import measure_reduced
from segem.features._table import EXTRACTORS

_SAMPLE = 2**15  # rows, over all images, that the scaling or a projection is learnt from
_SAMPLE_VALUES = 2**21


def fit_scaling(
    sources: Sequence[Source], settings: Settings, bands: Bands | None = None
) -> Transform:
    """The part of a transform that the pixels themselves teach."""
    first = sources[0]
    rng, bands, depth = settings.rng(), bands or Bands.of(first), _depth(first.extra)
    del first
    if not settings.features and not depth:
        raise InputError("there is nothing to segment by; name a feature, or give extra")
    quota = 1 + min(_SAMPLE, _SAMPLE_VALUES // max(bands.bands, depth)) // len(sources)
    samples, ends, extras = [], [], []
    for source in sources:
        if source.is_rgb and bands.bands == 1:  # so that the grey ones cost the others no colour
            return fit_scaling(sources, settings, Bands.of(source))
        source = bands.conformed(require_picture(source) if settings.deep else source)
        _require_extra(source, depth)
        unit = np.float64(bands.unit_of(source))
        samples.append(as_float(source.at(source.sample_indices(quota, rng)), source.nodata) / unit)
        ends.append(source.extremes() / unit)
        if source.extra is not None:
            extras.append(sample_extra(source.extra, quota, rng))
    if not any(map(len, samples)):
        raise InputError("the images have no valid pixel")
    lows, highs = np.moveaxis(np.array(ends), 1, 0)
    limits = np.array([np.fmin.reduce(lows), np.fmax.reduce(highs)])
    scaling = Scaling.learn(np.vstack(samples), limits, bands.is_rgb)
    projections = {EXTRA: learn_extra(np.vstack(extras))} if extras else {}
    weights = load_network(settings.deep).weights if settings.deep else None
    transform = Transform(REGIONS, settings.features, bands, scaling, projections)
    return replace(transform, weights=weights, patches=settings.patches)


def measure(source: Source, transform: Transform, sampled: bool = True) -> FeatureMap:
    """The features as the extractors give them, before they are projected.

    By pixels, they lie on a lattice for fitting, which is left empty unless it is `sampled`.
    """
    own = transform.projections.get(EXTRA)
    _require_extra(source, len(own.centre) if own else 0)
    if transform.by == REGIONS:
        return _with_patches(measure_reduced(source.loaded(), transform))
    unprojected = replace(transform, projections={EXTRA: own} if own else {})
    return on_lattice(source, unprojected, sampled)


def fit_projections(
    transform: Transform, measured: Iterable[FeatureMap], count: int, rng: np.random.Generator
) -> Transform:
    """With a projection for each extractor, learnt from what was measured in `count` images."""
    rows: dict[str, list[np.ndarray]] = {
        name: [] for name in transform.features if name in EXTRACTORS
    }
    patches, is_deep = [], DEEP in transform.features
    for features in measured if rows or is_deep else ():
        indices = sample_indices(features.area, _SAMPLE // (4 * count), rng)
        for name, gathered in rows.items():
            gathered.append(features.blocks[name][np.divmod(indices, features.grid.shape[1])])
        if is_deep:
            patches.append(sample_patches(features, count, rng))
    learnt = {
        name: Projection.learn(np.vstack(rows[name]), extractor.dimensions, extractor.spread)
        for name, extractor in EXTRACTORS.items()
        if name in rows
    }
    if is_deep:
        learnt[DEEP] = principal_axes(np.vstack(patches), rng)
    return replace(transform, projections=transform.projections | learnt)


def project(measured: FeatureMap, transform: Transform) -> FeatureMap:
    """The features that the mixture sees."""

    def projected(blocks: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            name: transform.projections[name](block) if name in EXTRACTORS else block
            for name, block in blocks.items()
        }

    kept = measured.kept and projected(measured.kept)
    blocks = projected(measured.blocks)
    if DEEP in transform.features:
        blocks[DEEP] = summary(measured, transform.projections[DEEP])
    return replace(measured, transform=transform, blocks=blocks, kept=kept)


def extract(source: Source, transform: Transform, sampled: bool = True) -> FeatureMap:
    """The features of any image, under a transform that may have been learnt from others."""
    source = prepared(source, transform)
    transform = standardised(transform, source)
    return project(measure(source, transform, sampled), transform)


def _with_patches(features: FeatureMap) -> FeatureMap:
    if (weights := features.transform.weights) is None:
        return features
    network, count = network_of(weights, "the model"), features.transform.patches
    return replace(features, patches=patches_of(features.source, network, count))


def _depth(extra: np.ndarray | None) -> int:
    return 0 if extra is None else extra.shape[2]


def _require_extra(source: Source, depth: int) -> None:
    if _depth(source.extra) != depth:
        raise InputError(
            f"{source.name}: comes with {_depth(source.extra)} extra channel(s), "
            f"but the model is made for {depth}"
        )
