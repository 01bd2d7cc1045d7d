"""Where EM starts: greedy k-means++ (Arthur & Vassilvitskii 2007) and a few k-means steps."""

from dataclasses import replace

import numpy as np

from segem.mixture._em import EM, Fit
from segem.mixture._m_step import Rules
from segem.mixture._parameters import Parameters, Statistics
from segem.mixture._points import Points

_SEEDINGS = 3  # a single one now and then splits a feature of noise instead of two clusters
_LLOYD_STEPS = 10
_LLOYD_TOL = 1e-4


def sample_size(k: int) -> int:
    """How many points are enough to search for k components."""
    return max(8192, 256 * k)


def start(
    points: Points,
    k: int,
    rules: Rules,
    given: dict[str, np.ndarray],
    rng: np.random.Generator,
    seedings: int = _SEEDINGS,
) -> Parameters:
    """Parameters to start from, with the weights, means or covariances in `given` as they are.

    There are fewer than k components if there are fewer distinct points.
    """
    if len(given) == 3:
        return Parameters(**given)
    sample = points.sample(sample_size(k), rng)
    if "means" in given:
        spheres, rules = (
            _spheres(given["means"], rules),
            replace(rules, frozen=(*rules.frozen, "means")),
        )
    else:
        lloyd = EM(
            replace(rules, frozen=("weights", "covariances")), _LLOYD_TOL, _LLOYD_STEPS, hard=True
        )
        fits = []
        for _ in range(seedings):
            centres = _seed(points, sample, k, rng) * points.units.scale + points.units.centre
            if given:  # it has k parts, however few distinct points there are
                centres = np.resize(centres, (k, centres.shape[1]))
            fits.append(lloyd.run(sample, Fit(_spheres(centres, rules))))
        # The first of near equals, so that rounding does not decide the order of the components.
        good = max(fit.history[-1] for fit in fits) - _LLOYD_TOL
        spheres = next(fit.parameters for fit in fits if fit.history[-1] >= good)

    statistics = sample.statistics(spheres, hard=True)
    if statistics.counts.min() == 0:  # one more point each lets a component that won none start
        statistics += Statistics.implied_by(spheres) * (1 / len(sample))
    # Weights and covariances that are frozen but not given stay alike for all components.
    return replace(rules.maximise(statistics, spheres), **given)


def _spheres(means: np.ndarray, rules: Rules) -> Parameters:
    """Equal components that are round in standard units: hard EM on them is k-means."""
    k = len(means)
    return Parameters(np.full(k, 1 / k), means, np.tile(np.diag(rules.scale**2), (k, 1, 1)))


def _seed(points: Points, sample: Points, k: int, rng: np.random.Generator) -> np.ndarray:
    """Up to k distinct centres in standard units. A known class starts at its own mean."""
    rows, weights = points.units.standardise(sample.rows), sample.weights().astype(float)
    centres = _class_means(points, k)
    columns = np.ascontiguousarray(rows.T)
    nearest = np.full(len(rows), np.inf)
    for centre in centres.values():
        nearest = np.minimum(nearest, _squared_distances(columns, centre[None])[0])
    trials = 2 + int(np.log(k))
    for component in sorted(set(range(k)) - centres.keys()):
        chances = np.cumsum(weights * nearest if centres else weights)
        if chances[-1] == 0:
            break
        candidates = rows[np.searchsorted(chances, rng.random(trials) * chances[-1], "right")]
        outcomes = np.minimum(nearest, _squared_distances(columns, candidates))
        best = np.einsum("cn,n->c", outcomes, weights).argmin()
        centres[component], nearest = candidates[best], outcomes[best]
    if points.labels is not None:
        return np.array([centres.get(component, rows[0]) for component in range(k)])
    return _with_rare_rows(points, np.array(list(centres.values())), k)


def _class_means(points: Points, k: int) -> dict[int, np.ndarray]:
    means = {}
    if points.labels is not None:
        for label in range(k):
            members = np.flatnonzero(points.labels == label)
            if len(members):
                spread_out = members[:: 1 + len(members) // sample_size(1)]
                means[label] = points.units.standardise(points.take(spread_out)).mean(0)
    return means


def _with_rare_rows(points: Points, centres: np.ndarray, k: int) -> np.ndarray:
    """When the sample had too few distinct rows, add those that it missed."""
    blocks = points.standardised_blocks()
    while len(centres) < k and (rows := next(blocks, None)) is not None:
        for centre in centres:
            rows = rows[(rows != centre).any(1)]
        centres = np.vstack([centres, np.unique(rows, axis=0)])[:k]
    return centres


def _squared_distances(columns: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(centres, n). Written as differences, so that a repeated row is at exactly 0."""
    total = np.zeros((len(centres), columns.shape[1]))
    for column, coordinates in zip(columns, centres.T, strict=True):
        total += (column - coordinates[:, None]) ** 2
    return total
