"""The start from scribbles by regions, where a stroke means "this object"."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from segem._core import OBJECT, FeatureMap, Model, Prompts
from segem._ops import (
    DomainTransform,
    Geodesic,
    GuidedFilter,
    blur,
    by_planes,
    coverage,
    length,
    softmax,
)
from segem._pipeline._priors import CERTAIN, fixed
from segem._pipeline._readout import class_scores
from segem._pipeline._state import State
from segem._regions import MergeTree, spread_marks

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


class Terrain:
    """What strokes spread over, wherever they lie."""

    def __init__(self, features: FeatureMap, tree: MergeTree) -> None:
        guide = blur(features.guide, 1)
        self.graph = tree.graph if features.patches else tree.graph.merged(tree.groups(_LEAVES))
        self.geodesic = Geodesic(_COLOR_STEP * guide, _FLAT_STEP)
        self.neighbours = (
            GuidedFilter(features.guide, _WINDOW, _RIDGE)
            if features.patches
            else DomainTransform(guide, _SIGMA_SPACE, _SIGMA_RANGE)
        )


def from_strokes(features: FeatureMap, model: Model, prompts: Prompts, terrain: Terrain) -> State:
    """Regions merge, but never across different marks. EM then settles single pixels."""
    model = replace(model, evidence_cap=_EVIDENCE_CAP)
    strokes, prompts = strokes_on_grid(features, prompts)
    is_marked, on_grid = strokes.any(2), strokes.any((0, 1))

    spreading = np.ascontiguousarray(strokes[..., on_grid])
    distances = [terrain.geodesic(plane > 0) for plane in np.moveaxis(spreading, 2, 0)]
    trust = _DEEP if model.readout else _PLAIN
    by_regions = blur(spread_marks(terrain.graph, spreading), trust.blur).reshape(spreading.shape)
    known = np.full(strokes.shape, -CERTAIN, np.float32)
    known[..., on_grid] = trust.regions * by_regions
    known[..., on_grid] -= trust.nearness * np.log(np.dstack(distances) + _NEAR)
    if model.readout:
        known += _READOUT * class_scores(features, model)
    known[is_marked] = CERTAIN * (np.sign(strokes[is_marked]) - 1)
    strength = np.float32(model.settings.smooth * trust.neighbours)

    unmarked = features.area * (_UNMARKED_WEIGHT * is_marked.sum() / features.area.sum())
    return State(
        features,
        model,
        q=softmax(known),
        priors=(fixed(known), lambda q: strength * terrain.neighbours(q)),
        rates=trust.rates,
        weights=np.where(is_marked, 1, unmarked),
        names_labels=True,
        prompts=prompts,
    )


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
