"""Segmenting by the methods other than the mixture."""

from dataclasses import dataclass, replace

import numpy as np

from segem._limits import MAX_K
from segem.cluster._affinity import affinity_groups
from segem.cluster._graph import RegionGraph
from segem.cluster._hierarchy import Hierarchy
from segem.cluster._linkages import cut, textbook_linkage
from segem.cluster._merging import MergeTree
from segem.cluster._methods import Affinity, Hierarchical, KMeans, Spectral
from segem.cluster._regions import natural_count, region_linkage
from segem.cluster._spectral import spectral_groups
from segem.features._filters import resize, shape_within
from segem.image._classes import ClassFinder
from segem.image._embedding import Embedding, embed
from segem.image._labelling import Labelling, largest_first
from segem.image._leaves import Leaves, relabelled
from segem.image._model import training_rows
from segem.image._picture import Picture
from segem.image._scene import Scene
from segem.image._settings import Settings
from segem.image._softening import Softened
from segem.image._spatial import RIDGE
from segem.image._vectors import Vectors
from segem.mixture import kmeans
from segem.mixture._parameters import Parameters
from segem.result import Segmentation

_KMEANS_PIXELS = 2**14
# With no EM to follow, regions gain from a finer grid than the mixture's. Tuned on BSDS500 train.
_REGION_CELLS = 85_000


def segment_by_method(picture: Picture, settings: Settings) -> Segmentation:
    if isinstance(settings.method, KMeans):
        return _by_kmeans(embed(picture, settings), settings)
    if settings.method == Hierarchical(linkage="regions"):
        return _by_regions(_embed_whole(picture, settings), settings)
    return _by_superpixels(_embed_whole(picture, settings), settings)


@dataclass(frozen=True)
class _LeafPainter:
    """Makes the result, largest segment first, from each leaf's group and the k asked for."""

    vectors: Vectors
    leaves: Leaves
    settings: Settings

    def __call__(self, owners: np.ndarray, k: int | None) -> Segmentation:
        owners = self.leaves.patches.trimmed(owners, self.settings.trim)
        order = np.argsort(-np.bincount(owners, self.leaves.patches.areas), kind="stable")
        labels = relabelled(self.leaves.labels, np.argsort(order)[owners])
        return Segmentation(
            labels=labels,
            k=len(order),
            _raster=self.vectors.scene.raster,
            _soft=Softened(self.vectors, labels, len(order), self.settings.smooth),
            _options=replace(self.settings, k=k).as_options(),
        )

    def with_tree(self, linkage: np.ndarray, k: int) -> Segmentation:
        seg = self(cut(linkage, k), self.settings.k)
        return replace(seg, hierarchy=Hierarchy(linkage, self.leaves.labels, self))


def _by_regions(vectors: Vectors, settings: Settings) -> Segmentation:
    shape = shape_within(vectors.scene.base, _REGION_CELLS)
    fine, area = vectors.enlarged(shape), resize(vectors.scene.area, shape)
    tree = MergeTree.grow(RegionGraph.build(fine.guide, fine.grain, area, settings.rng()))
    leaves = Leaves.of(fine, tree.cut(MAX_K), area)
    linkage = region_linkage(tree, leaves.cells, area, leaves.patches)
    k = min(settings.k or natural_count(linkage), len(leaves.patches))
    return _LeafPainter(vectors, leaves, settings).with_tree(linkage, k)


def _by_superpixels(vectors: Vectors, settings: Settings) -> Segmentation:
    """The textbook methods. Those with no k of their own take the mixture's."""
    finder, seed = ClassFinder(vectors, settings.rng()), settings.random_state
    leaves = Leaves.of(vectors, finder.tree.cut(MAX_K), vectors.scene.area)
    patches, paint = leaves.patches, _LeafPainter(vectors, leaves, settings)
    k = min(settings.k or len(finder.natural.looks), len(patches))
    match settings.method:
        case Hierarchical(linkage=name):
            return paint.with_tree(textbook_linkage(patches, name), k)
        case _ if len(patches) == 1:
            owners = np.zeros(1, int)
        case Spectral(laplacian=laplacian):
            owners = spectral_groups(patches, k, laplacian, seed)
        case Affinity(damping=damping):
            owners = affinity_groups(patches, k if settings.k else None, damping, seed)
    return paint(owners, settings.k)


def _by_kmeans(vectors: Vectors, settings: Settings) -> Segmentation:
    rng = settings.rng()
    k = settings.k or len(ClassFinder(vectors, rng).natural.looks)
    rows, weights = training_rows(vectors, _KMEANS_PIXELS, rng)
    rows = np.nan_to_num(rows)
    k = min(k, len(np.unique(rows, axis=0)))
    centres = kmeans(rows, k, sample_weight=weights, random_state=settings.random_state).means_
    k, d = centres.shape
    spheres = Parameters(np.full(k, 1 / k), centres, np.tile(RIDGE * np.eye(d), (k, 1, 1)))
    seg = largest_first(Labelling(vectors, spheres, np.arange(k), k), settings)
    return replace(seg, mixture=None, _soft=Softened(vectors, seg.labels, seg.k, settings.smooth))


def _embed_whole(picture: Picture, settings: Settings) -> Vectors:
    """Like `embed`, but details stay in the tone, since nothing would paint them back."""
    embedding = Embedding.for_tone([picture], settings)
    scene = Scene(picture.raster, embedding.scaling_for(picture), details=False)
    return embedding.completed([scene], 1).vectors(scene, picture)
