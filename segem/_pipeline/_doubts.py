"""What a user should be told of a result that may not be what they wanted."""

from collections.abc import Iterator

import numpy as np

from segem._core import EXTRA, KMeans
from segem._ops import sum_by, winners
from segem._pipeline._familiarity import UNFAMILIAR, Familiarity
from segem._pipeline._scale import specimen_odds
from segem._pipeline._state import State
from segem._regions import MergeCost
from segem._util import METRES

_SAMPLE = 2**13
_SAME_SIZE = 0.01
_FAR_IN_SIZE = 4  # times the pixels, or a quarter
# Shares of the variance of the colour: within all the segments of what may be a specimen, and
# within one segment of a photo, whose segments often hold half of it, and rightly.
_MOST_OF_IT, _NEARLY_ALL = 0.5, 0.8
_SURELY_A_PHOTO = -2.0  # the chooser's log odds


def doubts(state: State) -> tuple[str, ...]:
    found = (
        *_too_few(state),
        *_trimmed(state),
        *_unfamiliar(state),
        *_other_size(state),
        *_contrast_left(state),
        *_unsure_size(state),
        *_no_deep_cost(state),
    )
    return tuple(f"{state.features.source.name}: {doubt}" for doubt in found)


def _too_few(state: State) -> Iterator[str]:
    settings, k = state.model.settings, state.model.k
    if not state.names_labels and settings.k not in (None, k) and not settings.trim:
        what = "values" if settings.method in (None, KMeans()) else "regions"
        yield f"has too few distinct {what} for {settings.k} segments; found {k}"


def _trimmed(state: State) -> Iterator[str]:
    source = state.features.source
    if source.untrimmed and source.frame is None and not state.model.transform.is_live:
        share = 1 - state.features.area.mean()
        yield f"its padding or plain margin, {100 * share:.2g} % of it, is left out as void"


def _unfamiliar(state: State) -> Iterator[str]:
    """A video's own model is fitted anew instead."""
    is_stored = state.names_labels and not state.prompts and not state.model.transform.is_live
    source, given = state.features.source, state.given
    if is_stored and (
        Familiarity(state.model, source).is_unfamiliar()
        or (given and given.transform.standard and Familiarity(given, source).is_night())
    ):
        yield UNFAMILIAR


def _other_size(state: State) -> Iterator[str]:
    if state.model.learnt_sizes:
        (least, most), (height, width) = state.model.learnt_sizes, state.features.grid.image
        size = height * width
        if not least / _FAR_IN_SIZE <= size <= most * _FAR_IN_SIZE:
            times = (
                f"{size / most:.0f} times the" if size > most else f"1/{least / size:.0f} of the"
            )
            yield (
                f"has {times} pixels of any image that the model learnt from. By regions, textures "
                'and small things depend on the size; to measure areas, fit with by="pixels"'
            )


def _unsure_size(state: State) -> Iterator[str]:
    if (place := state.features.source.place) and place.is_fitted:
        yield "is placed by control points or a sensor model, so areas and outlines are approximate"
    # A model keeps the size that it was given, which its user may have forgotten.
    given, own = state.model.settings.pixel_size, state.features.source.spacing
    if given and own:
        metres = [np.multiply((size.x, size.y), METRES[size.unit]) for size in (given, own)]
        if not np.allclose(metres[0], metres[1], rtol=_SAME_SIZE, atol=0):
            yield f"is measured with a pixel size of {given}, though its file says {own}"


def _no_deep_cost(state: State) -> Iterator[str]:
    weights = state.features.transform.weights
    starts_from_regions = state.prompts or not state.names_labels
    if weights and starts_from_regions and not MergeCost.learnt_for(weights):
        yield (
            f"no merge cost was learnt for {weights}, so regions were merged by colour and "
            "texture alone. The default weights outline things better"
        )


def _contrast_left(state: State) -> Iterator[str]:
    """Regions take a fine pattern for one texture, though its parts may be what is wanted."""
    features, model = state.features, state.model
    is_found_by_color = features.colors and EXTRA not in features.blocks and not features.patches
    if state.names_labels or not (state.priors and is_found_by_color and model.k > 1):
        return
    indices = features.source.sample_indices(_SAMPLE, model.settings.rng())
    colors, classes = features.pyramid.at(indices), winners(state.q)[features.grid.over(indices)]
    colors = colors - colors.mean(0)
    counts, sums = np.bincount(classes, minlength=model.k), sum_by(classes, colors, model.k)
    squares = sum_by(classes, colors**2, model.k).sum(1)
    within = squares - np.square(sums).sum(1) / np.maximum(counts, 1)
    shares = within / (squares.sum() or 1)
    if shares.max() > _NEARLY_ALL or (
        shares.sum() > _MOST_OF_IT
        and specimen_odds(features.source, features.transform) > _SURELY_A_PHOTO
    ):
        where = "one segment" if shares.max() > _MOST_OF_IT else "its segments"
        yield (
            f"most of the contrast lies inside {where}. "
            'If that is what you want to measure, use by="pixels" (--by pixels)'
        )
