"""What is learnt of specimens before their features are taken, and done to each to that end."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from segem._core import COLOR, CONTEXT, Settings, Source, Transform
from segem._ops import Range, Scaling, Standard, as_float
from segem._util import DEFAULT_FEATURES
from segem.features._full_size import measure_noise
from segem.features._margins import without_margins
from segem.features._range import typical_range
from segem.features._trials import Trial, light_width, rough_phase, shading_share, trials_of

_SAMPLE = 2**12  # pixels of each image
_WINDOWS = 4  # that are tried, over all images
_MARKED_SLACK = 1.5  # spans; a rare class that is marked may lie well beyond the typical range
_MARKED_CONTRAST = 0.7  # at which borders are steepened less, and a small class keeps its colour
_ROUGH = 8.0  # colour units: the most that a rough phase's grain may count for as colour


def prepared(source: Source, transform: Transform) -> Source:
    """With the transform's bands, and without its margins if that takes them off."""
    source = transform.bands.conformed(source)
    return without_margins(source) if transform.trims_margins else source


def standardised(transform: Transform, source: Source) -> Transform:
    """With its scaling at one image's exposure."""
    if transform.standard is None or source.is_void:
        return transform
    return _exposed(transform, transform.standard, _range_of(source, transform))


def fit_preparation(
    sources: Callable[[], Iterable[Source]], settings: Settings, transform: Transform
) -> Transform:
    """By pixels: with a scaling that hangs on no extremes, and the corrections that help.

    `sources` gives the prepared images each time that it is called.
    """
    rng, k, ranges, samples = settings.rng(), settings.k or 2, [], []
    for source in sources():
        ranges.append(_range_of(source, transform))
        sample = as_float(source.at(source.sample_indices(_SAMPLE, rng)), source.nodata)
        samples.append(sample / np.float64(transform.bands.unit_of(source)))
    standard, low, high = Standard.of(ranges, k, transform.bands.is_rgb)
    if (high > low).all():
        exposures = (standard.exposure(own, low, high - low) for own in ranges)
        samples = [(x - shift) / gain for x, (gain, shift) in zip(samples, exposures, strict=True)]
    scaling = Scaling.typical(np.vstack(samples), low, high, transform.bands.is_rgb)
    if CONTEXT in transform.features:
        scaling = replace(scaling.weakened(_MARKED_CONTRAST), slack=_MARKED_SLACK)
    is_blank = all(r.is_blank and (high - low <= 2 * (r.high - r.low)).all() for r in ranges)
    is_blank &= transform.features == (COLOR,) and not transform.projections
    is_sparse = not is_blank and all(own.is_sparse for own in ranges)
    transform = replace(
        transform, scaling=scaling, standard=standard, is_blank=is_blank, is_sparse=is_sparse
    )

    noises = []
    trials: list[Trial] = []
    full = [n for n, own in enumerate(ranges) if not own.is_blank] or range(len(ranges))
    tried = set(np.quantile(full, np.linspace(0, 1, _WINDOWS), method="nearest").tolist())
    # With context, the marks say what shading and roughness mean, and no field is learnt.
    may_correct = COLOR in transform.features and CONTEXT not in transform.features
    for n, (source, own) in enumerate(zip(sources(), ranges, strict=True)):
        exposed = _exposed(transform, standard, own)
        noises.append(measure_noise(source, exposed, rng))
        if n in tried and settings.smooth and may_correct:
            trials += trials_of(source, exposed, _WINDOWS // len(tried))
    transform = replace(transform, noise=np.median(noises, 0))
    if not trials:
        return transform
    may_add = settings.features == DEFAULT_FEATURES and transform.features == (COLOR,)
    if may_add and (amplitude := rough_phase(trials)):
        share = min(1, _ROUGH / amplitude)
        scaling, noise = scaling.weakened(share), share * transform.noise
        features = COLOR, "roughness"
        return replace(transform, features=features, scaling=scaling, noise=noise, is_blank=False)
    unshading = 0.0 if settings.flatten is False else shading_share(trials, k)
    return replace(transform, unshading=unshading, light_width=light_width(trials, k))


def _range_of(source: Source, transform: Transform) -> Range:
    """In the units of the transform's scaling."""
    scaling = transform.scaling_for(source)
    return typical_range(source, scaling.low, scaling.span).over(transform.bands.unit_of(source))


def _exposed(transform: Transform, standard: Standard, own: Range) -> Transform:
    low, span = transform.scaling.low, transform.scaling.span
    gain, offset = standard.exposure(own, low, span)
    scaling = replace(transform.scaling, low=gain * low + offset, span=gain * span)
    return replace(transform, scaling=scaling, standard=None)
