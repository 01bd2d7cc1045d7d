"""The methods other than the mixture. They give hard labels, and take no EM steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from segem._core import (
    PIXELS,
    REGIONS,
    Affinity,
    Hierarchical,
    KMeans,
    Result,
    Settings,
    Source,
    Spectral,
)
from segem._inference import as_points, described, least_area, with_notes
from segem._methods import METHODS, Still, too_few
from segem._ops import (
    DomainTransform,
    Window,
    class_areas,
    nearest_indices,
    normalised,
    one_hot,
    relabelled,
    shape_of,
)
from segem._regions import FeatureMap, GridMap, MergeTree, features_of, find_classes, tree_of
from segem._util import MAX_K, whole_number
from segem.cluster._algorithms import (
    affinity_groups,
    cut_linkage,
    region_linkage,
    spectral_groups,
    textbook_linkage,
)
from segem.cluster._superpixels import Leaves
from segem.mixture import Parameters, kmeans
from segem.result import Segmentation

_KMEANS_PIXELS = 2**14
_SIGMA_SPACE, _SIGMA_RANGE = 4.0, 60.0  # of the soft maps: in grid pixels, and in colour units


@dataclass(frozen=True, eq=False, repr=False)
class Hierarchy:
    """The tree behind `method="hierarchical"`. Segmenters make these.

    Attributes
    ----------
    linkage : (n - 1, 4) float64
        The merges of n leaves in SciPy's form, with rising heights, as for its `dendrogram`.
    leaves : (H, W) uint8
        The finest regions, from 1 to n, and 0 where the image is void.
        Region i + 1 is leaf i of `linkage`.
    """

    linkage: np.ndarray
    leaves: np.ndarray
    _grouped: Callable[[Settings, np.ndarray], Result]
    _settings: Settings

    def cut(self, k: int) -> Segmentation:
        """The result with k segments, from 1 to n. Its borders are those of any finer cut."""
        k = whole_number("k", k, 1, len(self.linkage) + 1)
        names = self._settings.names if k == self._settings.k else None  # others are other things
        result = self._grouped(
            replace(self._settings, k=k, names=names), cut_linkage(self.linkage, k)
        )
        return Segmentation._of(result, hierarchy=self)

    def __repr__(self) -> str:
        return f"<Hierarchy of {len(self.linkage) + 1} leaves>"


def clustered(still: Still) -> Result:
    """The methods that have no k of their own take the mixture's."""
    settings, method, (source, scaled) = (
        still.settings.named(),
        METHODS[still.by],
        still.input_for(still.by),
    )
    features = method.features_of(source, settings, scaled)
    if settings.method == KMeans():
        result = _by_centres(
            features, settings, settings.k or method.natural_count(features, settings), still.by
        )
    else:
        result = _by_superpixels(features, settings)
    return with_notes(result, *method.notes_on(features))


def _by_centres(features: Any, settings: Settings, k: int, by: str) -> Result:
    """Each full-size pixel goes to the nearest centre. Those that win too few are dropped."""
    source, (rows, weights) = features.source, features.sample(_KMEANS_PIXELS, settings.rng())
    rows = np.nan_to_num(rows)
    k = min(k, len(np.unique(rows, axis=0)))
    centres = kmeans(rows, k, sample_weight=weights, random_state=settings.random_state).means_

    def nearest(window: Window) -> np.ndarray:
        count, d = centres.shape
        spheres = Parameters(np.full(count, 1 / count), centres, np.tile(np.eye(d), (count, 1, 1)))
        return as_points(features.read(window)).assign(spheres).reshape(shape_of(window))

    while True:
        classes = source.labelled(nearest)
        areas = class_areas(classes, len(centres), source.valid)
        if areas.min() >= least_area(settings, areas):
            break
        centres = np.delete(centres, areas.argmin(), 0)
    ranks = -areas
    if by == PIXELS:  # the darkest comes first, and by regions the largest
        source.clear_void(labels := classes + np.uint8(1))
        ranks = np.nan_to_num(source.means(labels, len(areas))).mean(1)
    result = _finished(source, settings, classes, ranks, by)
    return with_notes(result, *too_few(settings, result.k))


def _by_superpixels(features: FeatureMap, settings: Settings) -> Result:
    rng, source = settings.rng(), features.source
    tree = tree_of(features, rng)
    graph = tree.graph.merged(tree.groups(MAX_K))
    upsampled = source.labelled(GridMap.of(features, graph.labels.astype(np.uint8)).labels)
    leaves = Leaves.of(features, graph, upsampled)
    superpixels, seed, linkage = leaves.superpixels, settings.random_state, None
    k = min(settings.k or len(find_classes(features, tree, None, rng)[1]), len(superpixels))
    match settings.method:
        case Hierarchical(linkage="regions"):
            connected = MergeTree.grow(leaves.graph)
            linkage = region_linkage(connected)
            groups = cut_linkage(linkage, k if settings.k else connected.natural_count())
        case Hierarchical(linkage=name):
            linkage = textbook_linkage(superpixels, name)
            groups = cut_linkage(linkage, k)
        case _ if len(superpixels) == 1:
            groups = np.zeros(1, int)
        case Spectral(laplacian=laplacian):
            groups = spectral_groups(superpixels, k, laplacian, seed)
        case Affinity(damping=damping):
            groups = affinity_groups(superpixels, settings.k and k, damping, seed)
    grouped = partial(_grouped, source, leaves)
    result = grouped(settings, groups)
    if linkage is None:
        return result
    numbers = leaves.labels + 1 if source.valid is None else (leaves.labels + 1) * source.valid
    return replace(result, hierarchy=Hierarchy(linkage, numbers, grouped, settings))


def _grouped(source: Source, leaves: Leaves, settings: Settings, groups: np.ndarray) -> Result:
    """A class that is trimmed joins a neighbour whole, so that regions stay connected."""
    groups = leaves.superpixels.trimmed(groups, settings.trim)
    classes = relabelled(leaves.labels, groups)
    areas = class_areas(classes, groups.max() + 1, source.valid)
    result = _finished(source, settings, classes, -areas, REGIONS)
    return with_notes(result, *too_few(settings, result.k, "regions"))


def _finished(
    source: Source, settings: Settings, classes: np.ndarray, ranks: np.ndarray, by: str
) -> Result:
    """With the labels in the order of the classes' `ranks`."""
    soft = _Softened(source, settings, classes.copy(), len(ranks))
    codes = np.argsort(np.argsort(ranks, kind="stable")) + 1
    return described(source, settings, soft, codes, classes, by=by)


@dataclass(frozen=True)
class _Softened:
    """Classes, spread a little way: far where no edge parts them, and hardly across one."""

    source: Source
    settings: Settings
    classes: np.ndarray
    k: int
    margin = 0

    def labels(self, window: Window) -> np.ndarray:
        return self.classes[window]

    def proba(self, window: Window) -> np.ndarray:
        own = one_hot(self.classes[window], self.k)
        if not self.settings.smooth:
            return own
        maps = self._spread.proba(window)
        # Each pixel's label stays on top, even in a speck that the grid does not see.
        return normalised(np.maximum(maps, own * maps.max(2, keepdims=True)))

    @cached_property
    def _spread(self) -> GridMap:
        features = features_of(self.source, replace(self.settings, deep=None))
        coarse = self.classes[np.ix_(*map(nearest_indices, features.grid.shape, self.source.shape))]
        width = _SIGMA_SPACE * self.settings.smooth
        spread = DomainTransform(features.smooth_guide, width, _SIGMA_RANGE)
        return GridMap.of(features, normalised(spread(one_hot(coarse, self.k)) + np.float32(1e-9)))
