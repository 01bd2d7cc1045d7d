"""From the merge tree to classes: regions and kinds of thin structure, grouped by how they look."""

import numpy as np

from segem._inference import RIDGE, as_points
from segem._ops import gaussians_by, sample_indices
from segem._regions._features import FeatureMap
from segem._regions._merging import MergeTree
from segem.mixture import Parameters, Rules, start

_MOST_AUTO = 12
# Tuned on BSDS500 train, and on drawn wires and look-alike objects.
_TRIFLING = 0.07  # what joining two classes may cost; a tiny one must look very different to stay
_INDISTINCT = 0.1  # a Bhattacharyya distance; a picture whose best two classes are closer has one
_THIN_SAMPLE, _THIN_KINDS = 2000, 5
# A kind of thin structure may become a class if they cover this share of the image, and its
# colour lies this many deviations from every region's.
_LEAST_THIN_SHARE, _NOVEL = 1e-4, 4.0
_THIN_IMPORTANCE, _MOST_IMPORTANCE = 10.0, 0.02  # thin things count for more than their area


def find_classes(
    features: FeatureMap, tree: MergeTree, k: int | None, rng: np.random.Generator
) -> tuple[np.ndarray, Parameters]:
    """Each grid pixel's class, and a Gaussian for each class. One with no pixel is a thin kind.

    There are k classes, or fewer if there are too few regions; without k, as many as look distinct.
    """
    # Regions alone could fill all k, so that a thin kind has to earn its place.
    regions = tree.graph.merged(tree.groups(max(tree.natural_count(), k or 2)))
    count, rows = len(regions.regions), features.filled
    weights = features.weights.ravel() / features.area.sum()
    gaussians = gaussians_by(
        regions.labels.ravel(), rows.reshape(len(weights), -1), weights, count, RIDGE
    )
    if kinds := _thin_kinds(features, rng):
        gaussians += kinds[_are_novel(kinds, gaussians, features.colors)]
    touching = np.zeros((len(gaussians), len(gaussians)), bool)
    touching[tuple(regions.pairs.T)] = touching[:count, count:] = True

    grouping = _Grouping(gaussians, touching | touching.T)
    # A given k is best spent on large areas, even if they differ little.
    grouping.join_look_alikes(2 * k if k else 2)
    if not k and grouping.classes.distances().max() < _INDISTINCT:
        k = 1
    grouping.join_down_to(k or _MOST_AUTO)
    grouping.join_down_to(k or 2, _TRIFLING)
    return grouping.groups[regions.labels], grouping.classes


def common_classes(found: list[Parameters], k: int | None) -> Parameters:
    """Group the classes of several images. Those of one image count as touching."""
    image = np.repeat(np.arange(len(found)), [len(classes) for classes in found])
    touching = (image[:, None] == image) & ~np.eye(len(image), dtype=bool)
    grouping = _Grouping(sum(found[1:], found[0]), touching)
    grouping.join_look_alikes(k or 1)
    grouping.join_down_to(k or _MOST_AUTO)
    return grouping.classes


def _thin_kinds(features: FeatureMap, rng: np.random.Generator) -> Parameters | None:
    """The thin structures, clustered by colour."""
    if (thin := features.pyramid.thin) is None:
        return None
    share = np.count_nonzero(thin.contrast) / thin.contrast.size / features.area.mean()
    if share < _LEAST_THIN_SHARE:
        return None
    rows = np.nan_to_num(features.at(thin.cores(sample_indices(thin.contrast, _THIN_SAMPLE, rng))))
    colors = as_points(np.ascontiguousarray(rows[:, : features.colors]))
    centres = start(colors, _THIN_KINDS, Rules(colors.units.scale, reg_covar=RIDGE), {}, rng, 1)
    importance = min(_THIN_IMPORTANCE * share, max(share, _MOST_IMPORTANCE))
    weights = np.full(len(rows), importance / len(rows))
    kinds = gaussians_by(colors.assign(centres), rows, weights, len(centres), RIDGE)
    return kinds[kinds.weights > 0.05 * importance]


def _are_novel(kinds: Parameters, regions: Parameters, colors: int) -> np.ndarray:
    gaps = (kinds.means[:, None] - regions.means)[..., :colors, None]
    squared = gaps.mT @ np.linalg.solve(regions.covariances[:, :colors, :colors], gaps)
    return squared[..., 0, 0].min(1) > _NOVEL**2


# Tuned on BSDS500 train, and on pictures of look-alike objects. Distances are Bhattacharyya's.
_SIZE_POWER = 0.6
_TOUCHING = 4.0  # neighbours were kept apart by a boundary, and count as this much further apart
_ERASING = 2.5  # and joining them erases it, which matters as their regions are large
_ALIKE = 0.5
_ALIKE_BESIDE_BACKGROUND = 0.35


class _Grouping:
    """Gaussians, weighted by area, joined two at a time. `groups` gives each one's class."""

    def __init__(self, gaussians: Parameters, touching: np.ndarray) -> None:
        self.classes = gaussians
        self.groups = np.arange(len(gaussians))
        self._touching = touching.copy()
        self._distances = gaussians.distances()
        self._borders = touching * _ward_weights(gaussians.weights)

    def __len__(self) -> int:
        return len(self.classes)

    def join_look_alikes(self, fewest: int) -> None:
        """Join classes that a person would call the same, while more than `fewest` are left."""
        while len(self) > fewest:
            # Things that all stand out from their background are alike if they differ far less.
            contrast = np.where(self._touching, self._distances, np.inf).min(1)
            contrast[np.isinf(contrast)] = 0
            limit = np.maximum(
                _ALIKE, _ALIKE_BESIDE_BACKGROUND * np.minimum.outer(contrast, contrast)
            )
            if not self._join_cheapest(self._apart() / limit, 1):
                return

    def join_down_to(self, k: int, limit: float = np.inf) -> None:
        """Join the classes whose difference matters least, as Ward would, until k are left.

        It stops early if a difference matters as much as `limit`.
        """
        while len(self) > k:
            unlike = np.log1p(self._apart()) * _ward_weights(self.classes.weights) ** _SIZE_POWER
            members = np.eye(len(self))[self.groups]
            erased = (members.T @ self._borders @ members) ** _SIZE_POWER
            if not self._join_cheapest(unlike + _ERASING * erased, limit):
                return

    def _apart(self) -> np.ndarray:
        return self._distances * np.where(self._touching, _TOUCHING, 1)

    def _join_cheapest(self, costs: np.ndarray, limit: float) -> bool:
        np.fill_diagonal(costs, np.inf)
        a, b = sorted(divmod(int(costs.argmin()), len(costs)))
        if costs[a, b] >= limit:
            return False
        self.classes = self.classes.joined(a, b)
        self.groups = np.where(self.groups == b, a, self.groups - (self.groups > b))
        self._touching[a] = self._touching[:, a] = self._touching[a] | self._touching[b]
        self._touching[a, a] = False
        rest = np.ix_(*[np.arange(len(costs)) != b] * 2)
        self._touching, self._distances = self._touching[rest], self._distances[rest]
        self._distances[a] = self._distances[:, a] = self.classes.distances_from(a)
        return True


def _ward_weights(areas: np.ndarray) -> np.ndarray:
    """a b / (a + b) for each pair: about the smaller area."""
    return np.outer(areas, areas) / (np.add.outer(areas, areas) + 1e-12)
