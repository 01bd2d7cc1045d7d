"""From classes of whole regions to soft maps: one Gaussian a class, and EM with the prior."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from segem.image._classes import Classes
from segem.image._settings import Settings
from segem.image._spatial import SpatialPrior, one_hot
from segem.image._vectors import Vectors
from segem.mixture._parameters import Parameters

_STEPS = 3
_ANCHOR = 0.3  # the share of the prior that stays with the starting regions
_LEAST_KEPT = 0.25  # a class that shrinks under this share of its start gets its regions back


def refine(
    vectors: Vectors, classes: Classes, settings: Settings
) -> Iterator[tuple[Parameters, np.ndarray]]:
    """Yield the Gaussians and the (h, w, k) maps after each step."""
    k, area = len(classes.looks), vectors.scene.area
    prior = SpatialPrior(vectors, settings.smooth, area * vectors.trust)
    start_areas = np.bincount(classes.cells.ravel(), area.ravel(), k)
    # The prior says how likely a label is in each place, so the mixture's weights stay equal.
    rules = replace(settings.rules(vectors.values.shape[2]), frozen=("weights",))
    first = replace(classes.looks, weights=np.full(k, 1 / k))
    parameters = first = rules.enforce(classes.looks, first)
    maps = anchor = one_hot(classes.cells, k)
    for step in range(_STEPS):
        log_prior = prior.log_prior((1 - _ANCHOR) * maps + _ANCHOR * anchor)
        if step:
            statistics = prior.points.statistics(parameters, log_prior=log_prior)
            parameters = rules.maximise(statistics, parameters)
            parameters = _where(start_areas > 0, parameters, first)  # details are not on the grid
        maps = prior.posterior(parameters, log_prior)
        areas = np.bincount(maps.argmax(2).ravel(), area.ravel(), k)
        fading = (areas < _LEAST_KEPT * start_areas)[classes.cells]
        maps[fading] = anchor[fading]
        yield parameters, maps


def _where(condition: np.ndarray, a: Parameters, b: Parameters) -> Parameters:
    return (a + b)[np.arange(len(a)) + len(a) * ~condition]
