"""Codebooks: small mixtures, fitted to one picture, whose posteriors are soft histograms."""

import numpy as np

from segem.mixture import EM, Fit, Points, Rules, Units, start

# The learnt files, and stored models with a readout, depend on these.
CODEWORDS = 24
_SAMPLE, _STEPS = 4000, 10
_SCALE = 10.0
_ROUGH_SAMPLE, _ROUGH_STEPS = 2048, 4


def codebook_posteriors(
    features: np.ndarray, area: np.ndarray, ridge: float, rng: np.random.Generator, rough: bool
) -> np.ndarray:
    """(h, w, CODEWORDS): a soft histogram for each pixel of (h, w, d) features."""
    rows = features.reshape(area.size, -1)
    scale = np.full(rows.shape[1], _SCALE)
    rules = Rules(scale, reg_covar=ridge)
    if rough:
        some = rows[rng.choice(np.flatnonzero(area > 0), _ROUGH_SAMPLE)]
        units, means = Units(some.mean(0, float), scale), _seeds(some, rng)
        points, sample = Points(rows, units=units), Points(some, units=units)
        first = start(sample, len(means), rules, {"means": means}, rng)
    else:
        points = Points(rows, area.ravel().astype(float), units=Units(rows.mean(0, float), scale))
        sample = points.sample(_SAMPLE, rng)
        first = start(sample, CODEWORDS, rules, {}, rng, seedings=1)
    em = EM(rules, max_iter=_ROUGH_STEPS if rough else _STEPS, accelerate=False)
    codebook = em.run(sample, Fit(first)).parameters
    posteriors = points.posterior(codebook).astype(np.float32, copy=False)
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
