"""One tree of connected regions from several merge trees.

Greedy merging never undoes a mistake, but trees grown from other random words make other
mistakes. Here two patches lie as far apart as the trees join them, on average.
"""

from collections.abc import Sequence

import numpy as np

from segem.cluster._linkages import as_linkage
from segem.cluster._merging import STOP, MergeTree
from segem.cluster._patches import Patches

# Tuned on BSDS500 train.
TREES = 4
_SHARPNESS = 1.0  # a merge's height is a sigmoid of its cost, and 1/2 where merging would stop
_STOP_HEIGHT = 0.5
_POWER = 1.0
_REGIONS = 255  # the merges below this many are not told apart


def consensus_linkage(
    trees: Sequence[MergeTree], cells: np.ndarray, patches: Patches
) -> np.ndarray:
    """Average linkage between the patches that touch. `cells` is their map on the trees' grid."""
    apart = np.mean([_heights_between(tree, cells, len(patches)) for tree in trees], 0)
    areas, touching = patches.areas**_POWER, patches.borders > 0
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
    """How many regions of a consensus are parted by boundaries that people would draw."""
    return 1 + int(np.sum(linkage[:, 2] > _STOP_HEIGHT))


def _heights_between(tree: MergeTree, cells: np.ndarray, count: int) -> np.ndarray:
    """(count, count): the mean height at which the tree joins the cells of two patches."""
    owners = tree.owners(_REGIONS)
    regions = int(owners.max()) + 1
    last = slice(len(owners) - regions, None)
    levels = 0.5 + np.tanh(_SHARPNESS * (np.maximum.accumulate(tree.costs) - STOP) / 2) / 2
    heights, groups = np.zeros((regions, regions)), np.arange(regions)
    for (a, b), level in zip(owners[tree.joins[last]], levels[last], strict=True):
        kept, joined = groups == groups[a], groups == groups[b]
        heights[np.ix_(kept, joined)] = level
        groups[joined] = groups[a]
    pairs = cells.astype(np.intp) * regions + owners[tree.superpixels]
    shares = np.bincount(pairs.ravel(), minlength=count * regions).reshape(count, regions)
    shares = shares / shares.sum(1, keepdims=True)
    return shares @ (heights + heights.T) @ shares.T
