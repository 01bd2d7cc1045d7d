"""Segmenting by the methods other than the mixture."""

from dataclasses import dataclass, replace

import numpy as np

from segem._limits import MAX_K
from segem.cluster._affinity import affinity_groups
from segem.cluster._consensus import TREES, consensus_linkage, natural_count
from segem.cluster._graph import RegionGraph
from segem.cluster._hierarchy import Hierarchy
from segem.cluster._linkages import cut, textbook_linkage
from segem.cluster._merging import MergeTree
from segem.cluster._methods import Affinity, Hierarchical, KMeans, Spectral
from segem.cluster._spectral import spectral_groups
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


def segment_by_method(picture: Picture, settings: Settings) -> Segmentation:
    if isinstance(settings.method, KMeans):
        return _by_kmeans(embed(picture, settings), settings)
    vectors, rng = _embed_whole(picture, settings), settings.rng()
    finder = ClassFinder(vectors, rng)
    leaves = Leaves.of(vectors, finder.tree.cut(MAX_K))
    patches, paint = leaves.patches, _LeafPainter(vectors, leaves, settings)
    k = settings.k and min(settings.k, len(patches))

    def k_or_classes() -> int:
        return k or min(len(finder.natural.looks), len(patches))

    match settings.method:
        case Hierarchical(linkage=name):
            if name == "regions":
                trees = [finder.tree, *(_another_tree(vectors, rng) for _ in range(TREES - 1))]
                linkage = consensus_linkage(trees, leaves.cells, patches)
                owners = cut(linkage, k or natural_count(linkage))
            else:
                linkage = textbook_linkage(patches, name)
                owners = cut(linkage, k_or_classes())
            hierarchy = Hierarchy(linkage, leaves.labels, paint)
            return replace(paint(owners, settings.k), hierarchy=hierarchy)
        case _ if k == 1 or len(patches) in (1, k):
            owners = np.arange(len(patches)) % (k or 1)
        case Spectral(laplacian=laplacian):
            owners = spectral_groups(patches, k_or_classes(), laplacian, settings.random_state)
        case Affinity(damping=damping):
            owners = affinity_groups(patches, k, damping, settings.random_state)
    return paint(owners, settings.k)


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


def _another_tree(vectors: Vectors, rng: np.random.Generator) -> MergeTree:
    return MergeTree.grow(RegionGraph.build(vectors.guide, vectors.grain, vectors.scene.area, rng))
