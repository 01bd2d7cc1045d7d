"""The region graph: superpixels, what they hold, and the borders between them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from segem.cluster._sums import sum_by
from segem.cluster._superpixels import basins
from segem.features._filters import blur, gradient
from segem.features._smoothing import EdgeAware
from segem.mixture._em import EM, Fit
from segem.mixture._m_step import Rules
from segem.mixture._points import Points
from segem.mixture._starts import start
from segem.mixture._units import Units

# All tuned on BSDS500 train, reduced to half its size.
WORDS = 24  # components in each of the two mixtures whose posteriors describe a region
_GUIDE_RIDGE, _GRAIN_RIDGE = 3.0, 0.3
_WORD_SAMPLE, _WORD_STEPS = 4000, 10
_POOL_REACH, _POOL_CONTRAST = 20, 60
_VOID_AREA = 1e-6  # void pixels take part, so that the grid stays connected, but weigh nothing


@dataclass(frozen=True)
class RegionGraph:
    """Everything in `regions` and `borders` is a sum, so merging two regions adds their rows.

    superpixels : (h, w) labels from 0
    regions : (n, 1 + 2 WORDS + c): area, posteriors of guide and of grain, and the guide itself
    pairs : (e, 2) superpixels that touch
    borders : (e, 5): length; contrast against the surroundings; the change in the pooled
        posteriors of guide and of grain; and the plain gradient
    """

    superpixels: np.ndarray
    regions: np.ndarray
    pairs: np.ndarray
    borders: np.ndarray

    @classmethod
    def build(
        cls, guide: np.ndarray, grain: np.ndarray, area: np.ndarray, rng: np.random.Generator
    ) -> Self:
        """Describe a picture by two (h, w, c) features, and each pixel's (h, w) valid area.

        Borders follow the edges of `guide`, usually colour. `grain` is usually texture.
        """
        guide_words = _posteriors(guide, area, _GUIDE_RIDGE, rng)
        grain_words = _posteriors(grain, area, _GRAIN_RIDGE, rng)
        edge = gradient(guide, 0.7)
        word_edge = 5 * gradient(np.sqrt(blur(guide_words, 2)), 1)
        superpixels = basins(blur(edge / 10 + word_edge, 1))

        pool = EdgeAware(blur(guide, 1.5), _POOL_REACH, _POOL_CONTRAST)
        pooled_guide, pooled_grain = (
            5 * gradient(np.sqrt(np.maximum(pool(words), 0)), 1)
            for words in (guide_words, grain_words)
        )
        one = np.ones_like(edge)
        cues = np.dstack([one, edge / (blur(edge, 5) + 0.5), pooled_guide, pooled_grain, edge])
        contents = np.dstack([one, guide_words, grain_words, guide])
        contents *= np.maximum(area, _VOID_AREA)[..., None]
        count = int(superpixels.max()) + 1
        regions = sum_by(superpixels.ravel(), contents.reshape(edge.size, -1), count)
        return cls(superpixels, regions, *_borders(superpixels, cues, count))


def _posteriors(
    features: np.ndarray, area: np.ndarray, ridge: float, rng: np.random.Generator
) -> np.ndarray:
    """(h, w, WORDS): a soft histogram for each pixel, over a mixture fitted to this picture."""
    d = features.shape[2]
    units = Units(features.mean((0, 1), float), np.full(d, 10.0))
    points = Points(features.reshape(-1, d), area.ravel().astype(float), units=units)
    sample, rules = points.sample(_WORD_SAMPLE, rng), Rules(units.scale, reg_covar=ridge)
    first = Fit(start(sample, WORDS, rules, {}, rng, seedings=1))
    words = EM(rules, max_iter=_WORD_STEPS, accelerate=False).run(sample, first).parameters
    posteriors = points.posterior(words).astype(np.float32, copy=False)
    if len(words) < WORDS:
        posteriors = np.pad(posteriors, ((0, 0), (0, WORDS - len(words))))
    return posteriors.reshape(*area.shape, WORDS)


def _borders(labels: np.ndarray, cues: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of labels that touch, and the cues summed along each one's border."""
    keys, values = [], []
    for here, there in ((np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:])):
        differ = labels[here] != labels[there]
        a, b = labels[here][differ].astype(np.int64), labels[there][differ]
        keys.append(np.minimum(a, b) * count + np.maximum(a, b))
        values.append(np.maximum(cues[here][differ], cues[there][differ]))
    pairs, which = np.unique(np.concatenate(keys), return_inverse=True)
    return np.column_stack(np.divmod(pairs, count)), sum_by(which, np.vstack(values), len(pairs))
