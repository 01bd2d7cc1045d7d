"""From what was inferred to the result: decoded, trimmed, and ordered."""

from dataclasses import replace

import numpy as np

from segem._core import PIXELS, Result, SoftMap
from segem._ops import class_areas, relabelled, winners
from segem._pipeline._decode import decoder
from segem._pipeline._doubts import doubts
from segem._pipeline._infer import infer
from segem._pipeline._priors import CERTAIN, fixed, smoothness
from segem._pipeline._softening import Softened
from segem._pipeline._state import State, blank
from segem._util import over_strips
from segem.io import ruler_of

_STEPS = 3


def finish(state: State) -> Result:
    source, settings = state.features.source, state.model.settings
    while True:
        soft = decoder(state)
        classes = source.labelled(soft.labels)
        if state.names_labels:
            return _result(state, soft, classes, state.model.codes)
        areas = class_areas(classes, state.model.k, source.valid)
        if state.partition or areas.min() >= max(1, settings.trim * areas.sum()):
            break
        state = _trimmed(state, areas)

    order = _order(state, classes, areas)
    gaussians = replace(state.model.gaussians, weights=areas / areas.sum())[order]
    ordered = replace(state, model=replace(state.model, gaussians=gaussians))
    return _result(ordered, soft, classes, np.argsort(order) + 1)


def _order(state: State, classes: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """By regions the largest comes first, and by pixels the darkest."""
    source = state.features.source
    if state.model.transform.by != PIXELS:
        return np.argsort(-areas, kind="stable")
    if not state.model.settings.method:  # the mixture's fit has ordered them
        return np.arange(len(areas))
    labels = classes + np.uint8(1)
    source.clear_void(labels)
    return np.argsort(np.nan_to_num(source.means(labels, len(areas))).mean(1), kind="stable")


def _result(state: State, soft: SoftMap, classes: np.ndarray, codes: np.ndarray) -> Result:
    features, model, settings = state.features, state.model, state.model.settings
    if features.kept:  # a result may live long, and can make them again if its maps are asked for
        features = replace(features, kept=None)
        soft = decoder(replace(state, features=features))
    if settings.method:
        soft = Softened(features, classes.copy(), model.k, settings.smooth)
    labels = classes  # renumbered in place, since they may be larger than memory

    def renumber(rows: slice) -> None:
        labels[rows] = relabelled(labels[rows], codes)

    over_strips(renumber, labels.shape)
    features.source.clear_void(labels)
    source = replace(features.source, spacing=settings.pixel_size or features.source.spacing)
    return Result(
        labels=labels,
        k=model.k,
        by=features.transform.by,
        mixture=None if settings.method else model.as_mixture(),
        _source=source,
        _names=model.names,
        _ruler=ruler_of(source),
        _soft=soft,
        _codes=codes,
        _stages=state.stages,
        _options=settings.as_options(),
        _notes=doubts(state),
    )


def _trimmed(state: State, areas: np.ndarray) -> State:
    """Without the classes that are empty or too small, given their `areas` at full size.

    They go one at a time, because the others may inherit enough to stay. That is reckoned on the
    grid, so that the image need not be decoded for each.
    """
    least = max(1, state.model.settings.trim * areas.sum())
    if not state.priors:  # nothing has been inferred on the grid yet
        state = infer(replace(state, q=blank(state.features, state.model), rates=(0.0,)))
    while areas.min() < least:
        smallest = int(areas.argmin())
        orphans = winners(state.q) == smallest
        state = infer(_without(state, smallest))
        heirs = np.bincount(winners(state.q)[orphans], minlength=len(areas) - 1)
        areas = np.delete(areas, smallest) + areas[smallest] * heirs / max(1, heirs.sum())
    return state


def _without(state: State, dropped: int) -> State:
    """Its pixels go to the other classes, as they look and as they lie."""
    features, model, rest = state.features, state.model, np.delete(state.q, dropped, 2)
    stages = tuple(stage for stage in state.stages if stage.regions)
    state = replace(state, model=model.without(dropped), q=rest, stages=stages)
    if not state.priors:
        return state
    kept = (rest > 0.5) * CERTAIN
    priors = smoothness(features, model.settings.smooth), fixed(kept)
    return replace(state, priors=priors, rates=(0.0,) * _STEPS)
