"""The region adjacency graph: superpixels, what they hold, and the borders between them."""

from dataclasses import dataclass, replace
from typing import Self

import cv2
import numpy as np

from segem._core import Patches
from segem._ops import Shape, blur, derivative, dot, gradient, length, resize, sum_by
from segem._regions._cost import MergeCost
from segem._regions._features import FeatureMap
from segem._util import side_by_side
from segem.mixture import EM, Fit, Points, Rules, Units, start

# The learnt merge cost depends on every number in this file: after a change, fit it again.
_GUIDE_RIDGE, _TEXTURE_RIDGE = 3.0, 0.3
#: A codebook is a small mixture, fitted to one picture, whose posteriors are soft histograms.
CODEWORDS = 24
_SAMPLE, _STEPS, _SCALE = 4000, 10, 10.0
_ROUGH_SAMPLE, _ROUGH_STEPS = 2048, 4
_HELLINGER_GAIN = 5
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
#: An (h, w) map for each of some of them.
_Cues = dict[str, np.ndarray]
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
    def of(cls, features: FeatureMap, rng: np.random.Generator, *, rough: bool = False) -> Self:
        """The graph of the watershed's superpixels.

        `rough` histograms take a third of the time. The plain merge cost scores as well on them,
        but the odds of a box's object do not, nor is it known of anything else that was learnt.
        """
        histograms, edges = side_by_side(
            lambda: _histograms(features, rng, rough), lambda: _edges(features)
        )
        colors, textures, changes = histograms
        cues = edges | changes
        labels = _watershed(
            blur(cues["gradient"] / 10 + cues["gradient of the colour histogram"], 1)
        )
        area, one = features.area, np.ones_like(features.area)
        count, weights = int(labels.max()) + 1, np.maximum(area, _VOID_AREA)
        contents = cv2.merge([one, cues["coherence"]]), colors, textures, features.guide
        regions = np.hstack([sum_by(labels, part, count, weights) for part in contents])
        pairs, borders = _borders(labels, [one, *(cues[name] for name in BORDER_CUES)])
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


def _edges(features: FeatureMap) -> _Cues:
    guide, smooth = features.guide, features.smooth_guide
    edge, wide_edge = gradient(guide, 0.7), gradient(guide, 2)
    relative_edge = edge / (blur(edge, 5) + 0.5)
    return {
        "gradient": edge,
        "chroma gradient": gradient(guide[..., 1:], 1.2) if guide.shape[2] > 1 else 0 * edge,
        "gradient against its surroundings": relative_edge,
        "the same, capped": np.minimum(relative_edge, 1),
        "wide gradient against its surroundings": wide_edge / (blur(wide_edge, 10) + 0.5),
        "ridge": length(smooth - blur(guide, 2.5)),
        "coherence": _coherence(smooth),
    }


def _histograms(
    features: FeatureMap, rng: np.random.Generator, rough: bool
) -> tuple[np.ndarray, np.ndarray, _Cues]:
    """Each pixel's soft histograms of colour and of texture, and how they change."""
    colors = _codebook_posteriors(features.guide, features.area, _GUIDE_RIDGE, rng, rough)
    textures = _codebook_posteriors(features.texture, features.area, _TEXTURE_RIDGE, rng, rough)
    shape = features.grid.shape
    if rough:  # on a grid of half the size, where the derivative smooths enough by itself
        pooled = blur(_reduced(colors, shape, 2), 0.95)
        roots = np.sqrt(pooled)
        dx, dy = derivative(roots, 1, 0), derivative(roots, 0, 1)
        change = _HELLINGER_GAIN / 2 * np.sqrt(dot(dx, dx) + dot(dy, dy))
        change = np.maximum(cv2.resize(change, shape[::-1], interpolation=cv2.INTER_CUBIC), 0)
        coarse = (_reduced(part, shape, _COARSER) for part in (pooled, textures))
    else:
        pooled, first = blur(colors, 2), min(_COARSER // 2, min(shape) - 1)
        change = _hellinger_gradient(pooled, 1)
        coarse = (part[first::_COARSER, first::_COARSER].copy() for part in (pooled, textures))
    of_colors, of_textures = (_hellinger_gradient(blur(part, 1.6), 0.7) for part in coarse)
    cues = {
        "gradient of the colour histogram": change,
        "wide gradient of the colour histogram": resize(of_colors, shape),
        "wide gradient of the texture histogram": resize(of_textures, shape),
    }
    return colors, textures, cues


def _reduced(histograms: np.ndarray, shape: Shape, factor: int) -> np.ndarray:
    """Interpolated on a grid that is `factor` times smaller than `shape`."""
    return cv2.resize(histograms, [-(-side // factor) for side in shape[::-1]])


def _hellinger_gradient(histograms: np.ndarray, sigma: float) -> np.ndarray:
    """(h, w): how fast each pixel's histogram changes."""
    return _HELLINGER_GAIN * gradient(np.sqrt(histograms), sigma)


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


def _codebook_posteriors(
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


def _watershed(heights: np.ndarray) -> np.ndarray:
    """(h, w) labels from 0: each pixel joins the minimum that steepest descent leads it to.

    This is the watershed. scikit-image's takes longer to import than a photo takes to segment.
    """
    width = heights.shape[1]
    padded = np.pad(heights, 1, constant_values=np.inf)
    lowest, step = heights, np.zeros(heights.shape, np.int32)
    for offset, neighbour in (
        (-width, padded[:-2, 1:-1]),
        (width, padded[2:, 1:-1]),
        (-1, padded[1:-1, :-2]),
        (1, padded[1:-1, 2:]),
    ):
        step += (offset - step) * (neighbour < lowest)
        lowest = np.minimum(lowest, neighbour)
    _, minima = cv2.connectedComponents((step == 0).view(np.uint8), connectivity=4)
    target = np.arange(heights.size) + step.ravel()
    while not np.array_equal(further := target.take(target), target):
        target = further
    return minima.ravel()[target].reshape(heights.shape) - 1
