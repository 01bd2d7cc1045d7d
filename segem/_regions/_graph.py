"""The region adjacency graph: superpixels, what they hold, and the borders between them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from segem._core import FeatureMap, Patches
from segem._ops import blur, derivative, dot, gradient, length, resize, sum_by, watershed
from segem._regions._cost import MergeCost
from segem.mixture import EM, Fit, Points, Rules, Units, start

# The learnt merge cost depends on every number in this file: after a change, fit it again.
CODEWORDS = 24  # components in each of the two mixtures whose posteriors describe a region
_GUIDE_RIDGE, _TEXTURE_RIDGE = 3.0, 0.3
_CODEBOOK_SAMPLE, _CODEBOOK_STEPS = 4000, 10
_COARSER = 3  # the wide gradients are taken on a grid that is this many times smaller
_VOID_AREA = 1e-6  # void pixels take part, so that the grid stays connected, but weigh nothing

#: What is summed along a border, after its length.
BORDER_CUES = (
    "gradient",
    "chroma gradient",
    "gradient against its surroundings",
    "the same, capped",
    "wide gradient against its surroundings",
    "gradient of the colour histogram",
    "wide gradient of the colour histogram",
    "wide gradient of the texture histogram",
    "ridge",
    "coherence",
)
#: The columns of a region's sums. Each kind of posterior takes CODEWORDS, and the mean the rest.
AREA, COHERENCE, COLORS = range(3)
TEXTURES, MEAN = COLORS + CODEWORDS, COLORS + 2 * CODEWORDS


@dataclass(frozen=True)
class RegionGraph:
    """Regions, borders and embeddings are sums, so merging two regions adds their rows.

    labels : (h, w) from 0
    regions : (n, MEAN + c): area, coherence, codebook posteriors of the guide and of the
        texture, and the guide itself
    pairs : (e, 2) regions that touch
    borders : (e, 1 + len(BORDER_CUES)), and then any `DEEP_BORDER_CUES`
    embeddings : (n, layers * (E + 1)): for each layer of a pretrained network, the embedding and
        its squared length. It has no columns where none was used.
    cost : what it costs to merge two regions, given these cues
    """

    labels: np.ndarray
    regions: np.ndarray
    pairs: np.ndarray
    borders: np.ndarray
    embeddings: np.ndarray
    cost: MergeCost

    @classmethod
    def of(cls, features: FeatureMap, rng: np.random.Generator) -> Self:
        """The graph of the watershed's superpixels."""
        guide, area = features.guide, features.area
        colors = _codebook_posteriors(guide, area, _GUIDE_RIDGE, rng)
        textures = _codebook_posteriors(features.texture, area, _TEXTURE_RIDGE, rng)
        edge, wide_edge = gradient(guide, 0.7), gradient(guide, 2)
        histograms = blur(colors, 2)
        histogram_edge = _hellinger_gradient(histograms, 1)
        relative_edge, coherence = edge / (blur(edge, 5) + 0.5), _coherence(features.smooth_guide)
        one = np.ones_like(edge)
        cues = [
            edge,
            gradient(guide[..., 1:], 1.2) if guide.shape[2] > 1 else 0 * one,
            relative_edge,
            np.minimum(relative_edge, 1),
            wide_edge / (blur(wide_edge, 10) + 0.5),
            histogram_edge,
            _wide_gradient(histograms),
            _wide_gradient(textures),
            length(features.smooth_guide - blur(guide, 2.5)),
            coherence,
        ]

        labels = watershed(blur(edge / 10 + histogram_edge, 1))
        count, weights = int(labels.max()) + 1, np.maximum(area, _VOID_AREA)
        contents = np.dstack([one, coherence]), colors, textures, guide
        regions = np.hstack([sum_by(labels, part, count, weights) for part in contents])
        pairs, borders = _borders(labels, [one, *cues])
        graph = cls(labels, regions, pairs, borders, regions[:, :0], MergeCost.learnt())
        if features.patches and (cost := MergeCost.learnt_for(features.patches.weights)):
            return graph.with_patches(features.patches, cost, area)
        return graph

    def with_patches(self, patches: Patches, cost: MergeCost, area: np.ndarray) -> Self:
        """With the cues of a pretrained network too, as the `cost`'s probe reads them."""
        assert cost.probe
        labels, count, weights = self.labels, len(self.regions), np.maximum(area, _VOID_AREA)
        embeddings = [
            sum_by(labels, resize(np.dstack([x, length(x) ** 2]), labels.shape), count, weights)
            for x in cost.probe.embeddings(patches)
        ]
        cues = cost.probe.border_cues(patches, labels.shape)
        borders = np.hstack([self.borders, _borders(labels, cues)[1]])
        return replace(self, borders=borders, embeddings=np.hstack(embeddings), cost=cost)

    def merged(self, groups: np.ndarray) -> Self:
        """The graph in which the regions of each group, numbered from 0, are one."""
        pairs = groups[self.pairs]
        apart = pairs[:, 0] != pairs[:, 1]
        regions, embeddings = (
            sum_by(groups, sums, groups.max() + 1) for sums in (self.regions, self.embeddings)
        )
        pairs, borders = _summed(pairs[apart], self.borders[apart])
        return type(self)(groups[self.labels], regions, pairs, borders, embeddings, self.cost)


def _codebook_posteriors(
    features: np.ndarray, area: np.ndarray, ridge: float, rng: np.random.Generator
) -> np.ndarray:
    """(h, w, CODEWORDS): a soft histogram for each pixel, over a mixture fitted to this picture."""
    d = features.shape[2]
    units = Units(features.mean((0, 1), float), np.full(d, 10.0))
    points = Points(features.reshape(-1, d), area.ravel().astype(float), units=units)
    sample, rules = points.sample(_CODEBOOK_SAMPLE, rng), Rules(units.scale, reg_covar=ridge)
    first = Fit(start(sample, CODEWORDS, rules, {}, rng, seedings=1))
    codebook = EM(rules, max_iter=_CODEBOOK_STEPS, accelerate=False).run(sample, first).parameters
    posteriors = points.posterior(codebook).astype(np.float32, copy=False)
    if len(codebook) < CODEWORDS:
        posteriors = np.pad(posteriors, ((0, 0), (0, CODEWORDS - len(codebook))))
    return posteriors.reshape(*area.shape, CODEWORDS)


def _hellinger_gradient(histograms: np.ndarray, sigma: float) -> np.ndarray:
    """(h, w): how fast each pixel's histogram changes."""
    return 5 * gradient(np.sqrt(histograms), sigma)


def _wide_gradient(histograms: np.ndarray) -> np.ndarray:
    """The same over wider windows, for histograms that are smooth already."""
    first = min(_COARSER // 2, min(histograms.shape[:2]) - 1)
    small = np.ascontiguousarray(histograms[first::_COARSER, first::_COARSER])
    return resize(_hellinger_gradient(blur(small, 1.6), 0.7), histograms.shape[:2])


def _coherence(smooth: np.ndarray) -> np.ndarray:
    """(h, w): 1 where the gradients nearby all lie one way, and 0 where they lie every way."""
    dx, dy = derivative(smooth, 1, 0), derivative(smooth, 0, 1)
    xx, yy, xy = (blur(dot(a, b), 2.5) for a, b in ((dx, dx), (dy, dy), (dx, dy)))
    return np.sqrt((xx - yy) ** 2 + 4 * xy**2) / (xx + yy + 0.3)


def _borders(labels: np.ndarray, cues: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of labels that touch, and the (h, w) cues summed along each one's border."""
    width = labels.shape[1]
    above = np.flatnonzero(labels[:-1] != labels[1:])
    left = np.flatnonzero(np.diff(labels, append=labels[:, -1:]) != 0)
    here, there = np.concatenate([above, left]), np.concatenate([above + width, left + 1])
    values = np.array([np.maximum(cue.take(here), cue.take(there)) for cue in cues])
    return _summed(np.column_stack([labels.take(here), labels.take(there)]), values.T)


def _summed(pairs: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair once, the lower first, and the sum of its rows of values."""
    a, b = pairs.T.astype(np.int64)
    keys, which = np.unique(np.minimum(a, b) << 32 | np.maximum(a, b), return_inverse=True)
    return np.column_stack(np.divmod(keys, 1 << 32)), sum_by(which, values, len(keys))
