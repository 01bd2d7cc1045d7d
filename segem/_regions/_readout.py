"""Marks and a pretrained network: a linear readout of the classes, which becomes a prior.

What differs most in a picture is seldom what the marks are about, so the network's features are
not reduced and given to the mixture. They say what a patch shows; colour then settles its pixels.
"""

from weakref import WeakKeyDictionary

import numpy as np

from segem._core import Prompts
from segem._ops import Projection, coverage, fit_probe, one_hot, probe_scores, resize, sum_by
from segem._regions._features import FeatureMap
from segem._regions._graph import RegionGraph
from segem._regions._merging import MergeTree

# Tuned on the masks of every second DAVIS clip.
_RIDGE = 1.5
_BALANCE = 0.5  # a patch weighs by the marked area of its class, to minus this
# Stored models depend on these counts of regions. The tree's natural count is one more.
_CUTS = 40, 120, 400
_MOST_PATCHES = 2**12  # of a class

# While marks are painted, one model after another labels the same features.
_cuts_of: WeakKeyDictionary[FeatureMap, list[np.ndarray]] = WeakKeyDictionary()


class MarkedPatches:
    """A bounded sample of the patches that each class has marked, over any number of images."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._rows: dict[int, np.ndarray] = {}  # the class's share of its marks, then a patch

    def add(self, features: FeatureMap, prompts: Prompts) -> None:
        assert features.patches
        shape, stacked = features.patches.shape, features.patches.stacked
        on_grid = (coverage(prompts.marks == code, features.grid.shape) for code in prompts.codes)
        areas = [resize(area, shape) for area in on_grid]
        total = sum(areas, np.zeros(shape, np.float32))
        for code, area in zip(prompts.codes, areas, strict=True):
            self._keep(code, np.column_stack([area[area > 0] / total[area > 0], stacked[area > 0]]))

    def absorb(self, other: "MarkedPatches") -> None:
        for code, rows in other._rows.items():
            self._keep(code, rows)

    def _keep(self, code: int, new: np.ndarray) -> None:
        both = np.vstack([self._rows.get(code, new[:0]), new])
        self._rows[code] = self._rng.permutation(both)[:_MOST_PATCHES]

    def fit(self, codes: np.ndarray) -> Projection:
        """A linear probe from a patch to the indicators of these classes."""
        own = [self._rows[code] for code in codes]
        totals = np.array([rows[:, 0].sum() for rows in own]) + 1e-9
        classes, rows = np.repeat(range(len(own)), list(map(len, own))), np.vstack(own)
        weights = rows[:, 0] * ((totals.max() / totals) ** _BALANCE)[classes]
        return fit_probe(rows[:, 1:], one_hot(classes, len(own)), _RIDGE, weights)


def class_scores(features: FeatureMap, readout: Projection) -> np.ndarray:
    """(h, w, classes) on the grid: about 1 where the network sees a class, and 0 elsewhere."""
    assert features.patches
    return resize(probe_scores(readout, features.patches.stacked), features.grid.shape)


def pooled_scores(
    features: FeatureMap, readout: Projection, rng: np.random.Generator
) -> np.ndarray:
    """The `class_scores`, averaged over the regions at several cuts of the merge tree.

    Patches blur a border, and regions have it where it is.
    """
    scores = class_scores(features, readout)
    if features not in _cuts_of:
        tree = MergeTree.grow(RegionGraph.of(features, rng))
        _cuts_of[features] = list(map(tree.cut, (tree.natural_count(), *_CUTS)))
    total = scores.copy()
    for labels in _cuts_of[features]:
        areas = np.bincount(labels.ravel())
        total += (sum_by(labels, scores, len(areas)) / areas[:, None]).astype(np.float32)[labels]
    return total / (len(_CUTS) + 2)
