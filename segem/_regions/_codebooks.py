"""Codebooks: small mixtures, fitted to one picture, whose posteriors are soft histograms."""

import numpy as np

from segem.mixture import EM, Fit, Points, Rules, Units, start

# The learnt merge cost depends on these. A closer fit than they give scores no better.
CODEWORDS = 24
_SAMPLE, _STEPS = 2048, 4
_SCALE = 10.0


def codebook_posteriors(
    features: np.ndarray, area: np.ndarray, ridge: float, rng: np.random.Generator
) -> np.ndarray:
    """(h, w, CODEWORDS): a soft histogram for each pixel of (h, w, d) features."""
    rows = features.reshape(area.size, -1)
    some = rows[rng.choice(np.flatnonzero(area > 0), _SAMPLE)]
    units = Units(some.mean(0, float), np.full(rows.shape[1], _SCALE))
    sample, rules = Points(some, units=units), Rules(units.scale, reg_covar=ridge)
    means = _seeds(some, rng)
    first = Fit(start(sample, len(means), rules, {"means": means}, rng))
    codebook = EM(rules, max_iter=_STEPS, accelerate=False).run(sample, first).parameters
    posteriors = Points(rows, units=units).posterior(codebook).astype(np.float32, copy=False)
    if len(codebook) < CODEWORDS:
        posteriors = np.pad(posteriors, ((0, 0), (0, CODEWORDS - len(codebook))))
    return posteriors.reshape(*area.shape, CODEWORDS)


def _seeds(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Up to CODEWORDS distinct rows, by plain k-means++. The engine's greedy kind is slower."""
    columns, seeds = np.ascontiguousarray(rows.T), [rng.integers(len(rows))]
    nearest = np.full(len(rows), np.inf)
    while len(seeds) < CODEWORDS:
        nearest = np.minimum(nearest, np.square(columns - columns[:, seeds[-1], None]).sum(0))
        chances = np.cumsum(nearest)
        if chances[-1] == 0:
            break
        seeds.append(np.searchsorted(chances, rng.random() * chances[-1], "right"))
    return rows[seeds].astype(float)
