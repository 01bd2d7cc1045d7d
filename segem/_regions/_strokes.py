"""Scribbles by regions, where a stroke means "this object".

The marks spread by a random walk (Grady 2006) on a merge tree that respects them, and by geodesic
distance. Both are priors, under which EM settles single pixels.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from segem._core import OBJECT, Prompts
from segem._inference import CERTAIN, fixed, potts
from segem._ops import (
    DomainTransform,
    Geodesic,
    GuidedFilter,
    blur,
    border,
    by_planes,
    coverage,
    length,
    softmax,
    sum_by,
)
from segem._regions._features import FeatureMap
from segem._regions._graph import AREA, COLORS, TEXTURES, RegionGraph
from segem._regions._merging import MergeTree
from segem._regions._method import Cues, RegionModel
from segem._regions._readout import class_scores

#: Marked pixels of each class that the Gaussians start from. EM then fits them to all the pixels.
STROKE_PIXELS = 1000
# Tuned on simulated strokes over objects in BSDS500 train and in DAVIS frames.
_EVIDENCE_CAP = 15.0  # strokes miss some of a class's colours, so no colour rules it out
_UNMARKED_WEIGHT = 3.0  # of all the unmarked pixels, beside that of the marked
_NEAR = 0.2
_FLAT_STEP, _COLOR_STEP = 0.005, 0.034  # what a geodesic path pays for a pixel, and for a change
_SIGMA_SPACE, _SIGMA_RANGE = 22.0, 95.0
_WINDOW, _RIDGE = 17, 10.0  # of the guided filter
_LEAVES = 500  # the first merges are made once for all strokes; they seldom cross one
_READOUT = 4.0  # the log prior of a class that a network is sure of
# A stroke runs along a thin structure where this share of it lies on one, within so many grid
# pixels. One that merely crosses the widest structure has less.
_ALONG, _STRETCH = 0.3, 31
_ALIKE = 0.4  # of its contrast: how far a structure's colour may stray from that under the stroke


@dataclass(frozen=True)
class _Trust:
    """How much each cue counts."""

    regions: float  # the weight of the regions' log odds
    blur: float  # and their blur, in grid pixels
    nearness: float  # log prior = -nearness log(geodesic distance + _NEAR)
    neighbours: float
    rates: tuple[float, ...]  # of the steps of EM


_PLAIN = _Trust(regions=2.2, blur=3.0, nearness=2.5, neighbours=10.0, rates=(1.0, 0.0, 0.0))
# With a network the regions are seldom wrong, and what is left to do lies along their borders.
_DEEP = _Trust(regions=1.6, blur=0.7, nearness=1.5, neighbours=20.0, rates=(1.0,) * 5 + (0.0,))


class GeodesicGraph:
    """What strokes spread over, wherever they lie."""

    def __init__(self, features: FeatureMap, tree: MergeTree) -> None:
        guide = blur(features.guide, 1)
        self.regions = tree.graph if features.patches else tree.graph.merged(tree.groups(_LEAVES))
        self.geodesic = Geodesic(_COLOR_STEP * guide, _FLAT_STEP)
        self.neighbours = (
            GuidedFilter(features.guide, _WINDOW, _RIDGE)
            if features.patches
            else DomainTransform(guide, _SIGMA_SPACE, _SIGMA_RANGE)
        )


def cues_of_strokes(
    features: FeatureMap, model: RegionModel, prompts: Prompts, graph: GeodesicGraph
) -> tuple[RegionModel, Cues, Prompts]:
    """Also the model that they go with, and the prompts with strokes along thin things traced."""
    model = replace(model, evidence_cap=_EVIDENCE_CAP)
    strokes, prompts = strokes_on_grid(features, prompts)
    is_marked, on_grid = strokes.any(2), strokes.any((0, 1))

    spreading = np.ascontiguousarray(strokes[..., on_grid])
    distances = [graph.geodesic(plane > 0) for plane in np.moveaxis(spreading, 2, 0)]
    trust = _DEEP if model.readout else _PLAIN
    by_regions = blur(_random_walk(graph.regions, spreading), trust.blur).reshape(spreading.shape)
    known = np.full(strokes.shape, -CERTAIN, np.float32)
    known[..., on_grid] = trust.regions * by_regions
    known[..., on_grid] -= trust.nearness * np.log(np.dstack(distances) + _NEAR)
    if model.readout:
        known += _READOUT * class_scores(features, model.readout)
    known[is_marked] = CERTAIN * (np.sign(strokes[is_marked]) - 1)
    strength = np.float32(model.settings.smooth * trust.neighbours)

    unmarked = features.area * (_UNMARKED_WEIGHT * is_marked.sum() / features.area.sum())
    priors, weights = (
        (fixed(known), potts(graph.neighbours, strength)),
        np.where(is_marked, 1, unmarked),
    )
    return model, Cues(softmax(known), priors, trust.rates, weights), prompts


def strokes_on_grid(features: FeatureMap, prompts: Prompts) -> tuple[np.ndarray, Prompts]:
    """(h, w, codes): the share of each grid pixel that is marked; and the prompts at full size.

    The grid holds only what lies behind a thin structure. So a stroke along one says nothing of
    the grid, and is carried on along the structure instead.
    """

    def shares(marks: np.ndarray) -> np.ndarray:
        return np.dstack([coverage(marks == code, features.grid.shape) for code in prompts.codes])

    strokes = shares(prompts.marks)
    if not (thin := features.pyramid.thin):
        return strokes, prompts
    surplus = shares(prompts.marks * (thin.contrast > 0)) - _ALONG * strokes
    along = (strokes > 0) & (by_planes(lambda x: cv2.blur(x, (_STRETCH, _STRETCH)), surplus) > 0)
    if not along.any() or not strokes[~along].any():
        return strokes, prompts
    return strokes * ~along, _traced(features, prompts, along)


def _traced(features: FeatureMap, prompts: Prompts, along: np.ndarray) -> Prompts:
    """With the strokes that lie `along` structures carried on, as far as the colour holds."""
    thin = features.pyramid.thin
    assert thin is not None
    indices, marks = np.flatnonzero(thin.contrast), prompts.marks.copy()
    pieces = cv2.connectedComponents(thin.contrast, connectivity=8)[1].take(indices)
    colors, given = features.pyramid.at(thin.cores(indices)), marks.take(indices)
    nearest, traced = np.full(len(indices), np.inf), np.zeros_like(given)
    for n, code in enumerate(prompts.codes):
        followed = (given == code) & along[..., n][features.grid.over(indices)]
        if followed.any() and not (code == OBJECT and prompts.pointing.box):  # which bounds it
            gaps = length(colors - np.median(colors[followed], 0))
            most = np.minimum(nearest, _ALIKE * np.median(thin.contrast.take(indices[followed])))
            won = np.isin(pieces, pieces[followed]) & (gaps < most)
            nearest[won], traced[won] = gaps[won], code
    marks.put(indices, np.where(given > 0, given, traced))
    return replace(prompts, marks=marks)


# Tuned on simulated strokes over objects in BSDS500 train and in DAVIS frames.
_REGIONS = 300
_SHARPNESS = 1.5  # a border's conductance falls by e for every 1 / this of its cost
_DEEP_SHARPNESS = 2.7  # costs that a network has informed deserve more trust
_NEVER_JOINED = 0.3  # what a border between different marks costs, beyond the dearest merge
_MARK_PULL = 100.0  # times a region's usual conductance
# Objects seldom reach the picture's frame. So a pixel of it pulls towards each class, by this
# power of the share of the frame that lies nearest to that class's marks.
_FRAME_PULL, _FRAME_POWER = 0.01, 4
_DOUBT = 0.03
_COLOR_WEIGHT, _UNSEEN_COLOR = 0.45, 0.005


def _random_walk(graph: RegionGraph, strokes: np.ndarray) -> np.ndarray:
    """(h, w, classes) log odds for each region, given the share of each pixel that is marked."""
    votes = sum_by(graph.labels, strokes, len(graph.regions))
    tree = MergeTree.grow(graph, marks=(votes.argmax(1) + 1) * votes.any(1))
    groups = tree.groups(_REGIONS)
    regions, votes = graph.merged(groups), sum_by(groups, votes, groups.max() + 1)

    count, lengths = len(votes), regions.borders[:, 0]
    sharpness = _DEEP_SHARPNESS if graph.cost.probe else _SHARPNESS
    weights = lengths * np.exp(-sharpness * _join_costs(tree, groups, regions.pairs))
    conductances = np.zeros((count, count))
    conductances[tuple(regions.pairs.T)] = weights / (weights.mean() if len(weights) else 1)
    conductances += conductances.T
    degrees = conductances.sum(1)
    pulls = _MARK_PULL * max(degrees.mean(), 1) * votes / votes.sum(1, keepdims=True).clip(1e-9)
    pulls += _FRAME_PULL * _frame_pulls(regions.labels, strokes)
    reached = np.linalg.solve(np.diag(degrees + pulls.sum(1) + 1e-9) - conductances, pulls).clip(
        0, 1
    )

    odds = np.log(reached + _DOUBT) + _COLOR_WEIGHT * _by_color(regions, reached)
    return odds.astype(np.float32)[regions.labels]


def _join_costs(tree: MergeTree, groups: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """For each pair of groups, the highest cost that merging had paid when it joined them."""
    levels, done = np.maximum.accumulate(tree.costs), len(groups) - groups.max() - 1
    costs = np.full(len(pairs), levels.max(initial=0) + _NEVER_JOINED)
    owner = np.arange(groups.max() + 1)
    for (kept, joined), level in zip(groups[tree.joins[done:]], levels[done:], strict=True):
        owner[owner == owner[joined]] = owner[kept]
        costs[(owner[pairs[:, 0]] == owner[pairs[:, 1]]) & (costs > level)] = level
    return costs


def _frame_pulls(labels: np.ndarray, strokes: np.ndarray) -> np.ndarray:
    """(regions, classes): each region's pixels on the frame, times each class's claim to it."""
    planes = np.moveaxis(strokes == 0, 2, 0).astype(np.uint8, order="C")
    nearest = np.argmin([border(cv2.distanceTransform(p, cv2.DIST_L2, 3)) for p in planes], 0)
    shares = np.bincount(nearest, minlength=len(planes)) / len(nearest)
    return np.outer(np.bincount(border(labels), minlength=labels.max() + 1), shares**_FRAME_POWER)


def _by_color(regions: RegionGraph, reached: np.ndarray) -> np.ndarray:
    """(regions, classes): the mean log likelihood of each one's colours under each class's.

    A class's colours are those of the regions that the walk gives it for sure.
    """
    counts = regions.regions[:, COLORS:TEXTURES]
    histograms = (reached**4).T @ counts + 1e-9
    histograms /= histograms.sum(1, keepdims=True)
    return counts / regions.regions[:, [AREA]] @ np.log(histograms + _UNSEEN_COLOR).T
