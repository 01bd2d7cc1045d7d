"""The M step of the pipeline, and what it allows at each scale."""

from dataclasses import replace

import numpy as np

from segem._core import PIXELS, RIDGE, SPREAD, Model, Settings, Transform
from segem._ops import as_planes
from segem.mixture import FAMILIES, Parameters, Points, Rules

#: By pixels, what is added to every variance. Faint cells beside bright ones differ very little.
FINE_RIDGE = 0.05
# A video has no merge tree to tell a faint thing from its ground, so its Gaussians must.
_LIVE_RIDGE = 1.5
# A point weighs by the number in its bin of colour, to minus this. Tuned on the sandstone.
_BIN, _CROWDING = 8.0, 0.3


def rules_for(settings: Settings, transform: Transform, d: int) -> Rules:
    ridge = FINE_RIDGE if transform.by == PIXELS else _LIVE_RIDGE if transform.is_live else RIDGE
    return Rules(np.full(d, SPREAD), FAMILIES[settings.covariance_type], ridge)


def m_step(
    points: Points, model: Model, log_prior: np.ndarray, rate: float, free_shares: bool
) -> Model:
    """Move the Gaussians at `rate` towards the points, under a (..., classes) log prior.

    Unless the classes' shares are free, they stay: the priors say how likely a class is in each
    place, and a class that is away must be as ready to return as it ever was.
    """
    before, classes = model.gaussians, model.classes
    by_gaussian = as_planes(log_prior).reshape(-1, len(points))[classes].T
    statistics = points.statistics(before, log_prior=by_gaussian)
    rules = rules_for(model.settings, model.transform, before.means.shape[1])
    after = rules.blend(statistics, before, rate)
    if model.transform.by == PIXELS:
        after = tied(after)
    if free_shares:
        return replace(model, gaussians=with_tempered_shares(after))
    weights = after.weights + 1e-9
    weights *= (np.bincount(classes, before.weights) / np.bincount(classes, weights))[classes]
    return replace(model, gaussians=replace(after, weights=weights))


def tied(gaussians: Parameters) -> Parameters:
    """With one covariance for all, or the broadest class would take every mixed pixel."""
    shares = gaussians.normalised().weights
    return replace(gaussians, covariances=FAMILIES["tied"].constrain(gaussians.covariances, shares))


def with_tempered_shares(gaussians: Parameters) -> Parameters:
    """Shares that count only as far as the classes are distinct.

    Within one hump of the histogram, the smaller class would otherwise shrink into its tail.
    """
    within = gaussians.normalised().weights @ np.einsum("kdd->k", gaussians.covariances)
    distinct = 1 - within / np.trace(gaussians.collapsed().covariances[0])
    return replace(gaussians, weights=(gaussians.weights + 1e-9) ** distinct).normalised()


def by_rarity(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sample weights under which padding, or a vast background, claims no second class."""
    keys = np.floor(rows / _BIN) @ 61.0 ** np.arange(rows.shape[1])
    bins = np.unique(keys, return_inverse=True)[1]
    return weights * (np.bincount(bins, weights)[bins] + 1e-12) ** -_CROWDING
