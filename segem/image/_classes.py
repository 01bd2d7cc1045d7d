"""Where a segmentation starts: merged regions and kinds of detail, grouped by how they look."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from segem.cluster._graph import RegionGraph
from segem.cluster._grouping import Grouping
from segem.cluster._merging import MergeTree
from segem.cluster._sums import gaussians_by
from segem.image._sampling import some_places
from segem.image._spatial import RIDGE
from segem.image._vectors import Vectors, as_points
from segem.mixture._m_step import Rules
from segem.mixture._parameters import Parameters
from segem.mixture._starts import start

MOST_AUTO = 12
_TRIFLING = 0.07  # what joining two classes may cost; a tiny one must look very different to stay
_INDISTINCT = 0.1  # a Bhattacharyya distance; a picture whose best two classes are closer has one
_DETAIL_SAMPLE, _DETAIL_KINDS = 2000, 5
# A kind of detail may become a class if it covers this share of the image, and its tone lies
# this many deviations from every region's.
_LEAST_DETAIL_SHARE = 1e-4
_NOVEL = 4.0
_DETAIL_IMPORTANCE, _MOST_IMPORTANCE = 10.0, 0.02  # small things count for more than their area


@dataclass(frozen=True)
class Classes:
    """`cells` is (h, w): each cell's class. A class that has no cell is a kind of detail."""

    cells: np.ndarray
    looks: Parameters


class ClassFinder:
    """Merges a scene's superpixels once, and then groups them into any number of classes."""

    def __init__(self, vectors: Vectors, rng: np.random.Generator) -> None:
        self._vectors = vectors
        self._graph = RegionGraph.build(vectors.guide, vectors.grain, vectors.scene.area, rng)
        self.tree = MergeTree.grow(self._graph)
        self._detail_kinds = _detail_kinds(vectors, rng)

    def find(self, k: int | None) -> Classes:
        """k classes, or fewer if there are too few regions; without k, as many as look distinct."""
        # Regions alone could fill all k, so that a kind of detail has to earn its place.
        owners = self.tree.owners(max(self.tree.natural_count(), k or 2))
        grouping = self._grouping(owners)
        # A given k is best spent on large areas, even if they differ little.
        grouping.join_look_alikes(2 * k if k else 2)
        if not k and grouping.classes.distances().max() < _INDISTINCT:
            k = 1
        grouping.join_down_to(k or MOST_AUTO)
        grouping.join_down_to(k or 2, _TRIFLING)
        return Classes(grouping.owners[owners][self.tree.superpixels], grouping.classes)

    @cached_property
    def natural(self) -> Classes:
        """As many classes as look distinct."""
        return self.find(None)

    def _grouping(self, owners: np.ndarray) -> Grouping:
        vectors, count = self._vectors, owners.max() + 1
        rows = vectors.filled.reshape(-1, vectors.values.shape[2])
        weights = (vectors.scene.area * vectors.trust).ravel() / vectors.scene.area.sum()
        looks = gaussians_by(owners[self.tree.superpixels].ravel(), rows, weights, count, RIDGE)
        if self._detail_kinds:
            looks += self._detail_kinds[_are_novel(self._detail_kinds, looks, vectors.colors)]
        touching = np.zeros((len(looks), len(looks)), bool)
        a, b = owners[self._graph.pairs].T
        touching[a, b] = touching[b, a] = a != b
        touching[count:, :count] = touching[:count, count:] = True
        return Grouping(looks, touching)


def _detail_kinds(vectors: Vectors, rng: np.random.Generator) -> Parameters | None:
    details = vectors.scene.details
    if details is None:
        return None
    rows = np.nan_to_num(
        vectors.at(details.cores(some_places(details.contrast, _DETAIL_SAMPLE, rng)))
    )
    tones = as_points(np.ascontiguousarray(rows[:, : vectors.colors]))
    centres = start(tones, _DETAIL_KINDS, Rules(tones.units.scale, reg_covar=RIDGE), {}, rng, 1)
    share = np.count_nonzero(details.contrast) / details.contrast.size / vectors.scene.area.mean()
    if share < _LEAST_DETAIL_SHARE:
        return None
    weights = np.full(
        len(rows), min(_DETAIL_IMPORTANCE * share, max(share, _MOST_IMPORTANCE)) / len(rows)
    )
    kinds = gaussians_by(tones.assign(centres), rows, weights, len(centres), RIDGE)
    return kinds[kinds.weights > 0.05 * kinds.weights.sum()]


def _are_novel(kinds: Parameters, regions: Parameters, colors: int) -> np.ndarray:
    gaps = (kinds.means[:, None] - regions.means)[..., :colors, None]
    squared = gaps.mT @ np.linalg.solve(regions.covariances[:, :colors, :colors], gaps)
    return squared[..., 0, 0].min(1) > _NOVEL**2
