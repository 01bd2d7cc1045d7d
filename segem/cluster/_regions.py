"""The merge tree as a linkage of the full-size patches, in which every region is connected."""

import numpy as np

from segem._limits import MAX_K
from segem.cluster._linkages import as_linkage
from segem.cluster._merging import STOP, MergeTree
from segem.cluster._patches import Patches

# A merge's height is a sigmoid of its cost, and 1/2 at `STOP`. Tuned on BSDS500 train.
_STOP_HEIGHT = 0.49


def region_linkage(
    tree: MergeTree, cells: np.ndarray, area: np.ndarray, patches: Patches
) -> np.ndarray:
    """The tree's merges, given the patches' (h, w) map on its grid and each cell's valid area.

    Regions that touch on the grid may not touch at full size. So this is average linkage on the
    tree's heights, between patches that do touch: the same tree, wherever that can be.
    """
    apart = _heights_between(tree, cells, area, len(patches))
    areas, touching = patches.areas.copy(), patches.borders > 0
    merges = []
    for _ in range(len(patches) - 1):
        a, b = divmod(int(np.where(touching, apart, np.inf).argmin()), len(patches))
        merges.append((a, b, apart[a, b]))
        apart[a] = apart[:, a] = np.average(apart[[a, b]], 0, areas[[a, b]])
        areas[a] += areas[b]
        touching[a] = touching[:, a] = touching[a] | touching[b]
        touching[b] = touching[:, b] = touching[a, a] = False
    return as_linkage(merges)


def natural_count(linkage: np.ndarray) -> int:
    """How many regions are parted by boundaries that people would draw."""
    return 1 + int(np.sum(linkage[:, 2] > _STOP_HEIGHT))


def _heights_between(
    tree: MergeTree, cells: np.ndarray, area: np.ndarray, count: int
) -> np.ndarray:
    """(count, count): the height at which the tree joins the main parts of two patches."""
    owners = tree.owners(MAX_K)
    regions = int(owners.max()) + 1
    last = slice(len(owners) - regions, None)
    levels = (1 + np.tanh((np.maximum.accumulate(tree.costs) - STOP) / 2)) / 2
    heights, groups = np.zeros((regions, regions)), np.arange(regions)
    for (a, b), level in zip(owners[tree.joins[last]], levels[last], strict=True):
        kept, joined = groups == groups[a], groups == groups[b]
        heights[np.ix_(kept, joined)] = level
        groups[joined] = groups[a]
    pairs = cells * regions + owners[tree.superpixels]
    shared = np.bincount(pairs.ravel(), area.ravel() + 1e-9, count * regions)
    main = shared.reshape(count, regions).argmax(1)
    return (heights + heights.T)[np.ix_(main, main)]
