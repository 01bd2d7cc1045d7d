"""Motion layers along a clip (Wang & Adelson 1994).

At the start of each shot, blocks of flow propose layers and the brightness judges them. EM then
follows them from frame to frame, and what starts to move later gets a layer of its own.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, groupby, islice, pairwise, takewhile
from operator import itemgetter
from typing import NamedTuple

import cv2
import numpy as np

from segem._core import Result
from segem._motion._affine import (
    REST,
    affine_flow,
    as_square,
    fit_shifts,
    grid_points,
    inverse,
    part_of,
    regridded,
)
from segem._motion._cuts import CutFinder
from segem._motion._depth import Occlusions, sent_back
from segem._motion._layer_em import (
    FLOW_NOISE,
    Evidence,
    GridFrame,
    Layers,
    compare,
    follow,
    is_plausible,
    refit,
    settle,
)
from segem._motion._results import upsampled_result
from segem._ops import count_labels, median, square, warp
from segem.errors import InputError
from segem.io import Clip

MOST_AUTO_LAYERS = 8
_LONGEST_BLANK = 5  # frames for which layers can be trusted to carry on unseen
# While nothing moves apart, the first frame is compared with ever later ones: these many frames on.
_GAPS = (1, 2, 4, 6, 9, 12, 15)
_FARTHEST = 12  # pixels of the working grid. Frames that have moved more are not worth comparing
_REHEARSAL = 6  # frames: about what the flower garden takes to settle


class _Step(NamedTuple):
    """A frame's layers, and what the frames on either side say of their motions."""

    view: GridFrame
    layers: Layers
    ahead: Evidence | None = None
    behind: Evidence | None = None


def find_layers(clip: Clip, k: int | None) -> Iterator[Result]:
    """Each frame's layers. If reading fails, that is raised after the frames that were read."""
    views = map(GridFrame, clip.until_failure())
    opening = list(islice(views, 2))
    if len(opening) == 1 and not clip.failure:
        raise InputError(f"{clip.name}: has only one frame, and motion needs two or more")
    for number, shot in groupby(_numbered(chain(_drained(opening), views)), itemgetter(0)):
        for count, seg in enumerate(_shot_results(map(itemgetter(1), shot), k)):
            yield replace(seg, cut=number > 0 and count == 0, _shot=number + 1)
    clip.raise_failure()


def _numbered(views: Iterator[GridFrame]) -> Iterator[tuple[int, GridFrame]]:
    """By shot. Blank frames stay with the one before them; those of the opening join the first."""
    shot, blanks, finder = 0, 0, CutFinder()
    for view in views:
        if view.is_blank:
            blanks += 1
        else:
            is_overdue = bool(finder.scenes) and blanks > _LONGEST_BLANK
            shot += finder.see(view.frame.source).cut or is_overdue
            blanks = 0
        yield shot, view


def _shot_results(views: Iterator[GridFrame], k: int | None) -> Iterator[Result]:
    for view in views:
        if not view.is_blank:
            break
        yield _result(view, Layers.at_rest(k or 1, view.shape), k)
    else:
        return
    opening = [view]
    guess, occlusions = _first_layers(opening, views, k)
    steps = _followed(chain(_drained(opening), views), guess, _Newcomers(k or MOST_AUTO_LAYERS))
    for count, step in enumerate(steps):
        layers = _in_depth(step, occlusions)
        if count == 0:
            areas = count_labels(_result(step.view, layers, k).labels, len(layers))
            order = np.argsort(np.negative(areas), kind="stable")
        later = range(len(order), len(layers))
        yield _result(step.view, layers.only([*order, *later]), k)


def _drained(views: list[GridFrame]) -> Iterator[GridFrame]:
    """Each view in turn, let go of once it is given."""
    while views:
        yield views.pop(0)


def _first_layers(
    opening: list[GridFrame], later: Iterator[GridFrame], k: int | None
) -> tuple[Layers, Occlusions]:
    """The first frame's layers. Frames that it takes from `later` are added to `opening`."""

    def read(count: int) -> list[GridFrame]:
        opening.extend(islice(later, max(0, count - len(opening))))
        return list(takewhile(lambda view: not view.is_blank, opening[:count]))

    first, occlusions = opening[0], Occlusions()
    if k == 1 or len(read(2)) < 2:
        return Layers.at_rest(k or 1, first.shape), occlusions
    for gap in _GAPS:
        views = read(gap + 1)
        search = _Search(first, compare(first, views[-1])[0])
        layers = search.needed()
        if len(layers) > 1 or len(views) <= gap or layers.farthest() > _FARTHEST:
            break
    layers = search.exactly(k, layers) if k else layers
    layers = Layers(layers.maps, part_of(layers.motions, len(views) - 1))
    if len(layers) > 1:
        layers = _rehearsed(read(_REHEARSAL), layers, occlusions)
    return layers, occlusions


def _rehearsed(views: list[GridFrame], layers: Layers, occlusions: Occlusions) -> Layers:
    """Follow the layers there and back, so that the first frame too has a past to lean on."""
    for way in (views, views[::-1]):
        for step in _followed(iter(way), layers):
            occlusions.add(step.layers.masks(), step.layers.motions)
        occlusions.finish()
        layers = step.layers.backwards()
    return layers


def _followed(
    views: Iterator[GridFrame], guess: Layers, newcomers: "_Newcomers | None" = None
) -> Iterator[_Step]:
    behind = None
    for view, following in pairwise(chain(views, [None])):
        assert view is not None
        ahead = back = None
        if following and not (view.is_blank or following.is_blank):
            ahead, back = compare(view, following)
        layers = follow(view, ahead, behind, guess) if ahead or behind else guess
        if newcomers:
            layers = newcomers.admit(view, ahead, layers)
        yield _Step(view, layers, ahead, behind)
        behind, guess = back, layers.moved_on()


def _in_depth(step: _Step, occlusions: Occlusions) -> Layers:
    """A frame's layers, after what is known by now of which lies behind which."""
    view, layers, ahead, behind = step
    occlusions.add(layers.masks(), layers.motions)
    if len(layers) > 1 and ahead:
        return sent_back(view, ahead, layers, occlusions.hides())
    if len(layers) > 1 and behind:
        return sent_back(view, behind, layers.backwards(), occlusions.hides()).backwards()
    return layers


def _result(view: GridFrame, layers: Layers, k: int | None) -> Result:
    motions = [regridded(motion, view.shape, view.frame.source.shape) for motion in layers.motions]
    maps, options = np.moveaxis(layers.maps, 0, 2), {"k": k or "auto"}
    return upsampled_result(view.frame, maps, motion=np.array(motions), _options=options)


_BLOCKS = (16, 32, 64)
_SAMPLE = 6000
# Tuned on the flower garden and on clips from `tests/video/layered.py` with seeds under 60.
_LEAST_SHARE, _LEAST_PIXELS = 0.003, 100  # how much of the frame a layer alone must explain
_CLEARLY = 2.0  # and there, how many times worse every other layer must match the brightness
_LEAST_SHIFT = 0.4  # and by how many pixels it must differ from them
_LEAST_NOISE = 2.0  # in squared grey levels, so that blank areas match every motion alike
_PATIENCE = 2  # proposals that fail before the search ends


def _least_pixels(size: int) -> float:
    """The smallest layer, on a grid of this many pixels."""
    return max(_LEAST_SHARE * size, _LEAST_PIXELS)


class _Search:
    """For the layers between one frame and a later one, and for their number."""

    def __init__(self, view: GridFrame, evidence: Evidence) -> None:
        self._view, self._evidence = view, evidence
        self._step = max(1, round(np.sqrt(evidence.trust.size / _SAMPLE)))
        self._proposals = np.vstack([REST[None], *(_block_motions(evidence, s) for s in _BLOCKS)])
        self._proposal_costs = self._costs(self._proposals)

    def needed(self) -> Layers:
        """As many layers as the frames call for."""
        whole = np.ones(self._view.shape, np.float32)
        first = self._proposals[self._proposal_costs.sum(1).argmin()]
        layers = Layers(whole[None], refit(self._evidence, first, whole)[None])
        failed: list[np.ndarray] = []
        while len(layers) < MOST_AUTO_LAYERS and len(failed) < _PATIENCE:
            proposal = self._best_proposal(np.array([*layers.motions, *failed]))
            more = self._without_needless(self._with(layers, proposal))
            if len(more) <= len(layers):
                failed.append(proposal)
            if len(more) >= len(layers):
                layers = more
        return layers

    def exactly(self, k: int, layers: Layers) -> Layers:
        """`layers`, with some added or dropped to make k."""
        while len(layers) < k:
            layers = self._with(layers, self._best_proposal(layers.motions))
        while len(layers) > k:
            costs = self._costs(layers.motions)
            without = [np.delete(costs, j, 0).min(0).sum() for j in range(len(layers))]
            layers = self._without(layers, int(np.argmin(without)))
        return layers

    def newcomer(self, layers: Layers) -> Layers | None:
        """One more layer, by itself, if it explains what `layers` as they are do not."""
        more = self._with(layers, self._best_proposal(layers.motions))
        share, motion = more.maps[-1], more.motions[-1]
        support = self._support(layers.with_layer(len(layers), share, motion))[-1]
        return Layers(share[None], motion[None]) if support >= _least_pixels(share.size) else None

    def _costs(self, motions: np.ndarray) -> np.ndarray:
        """(motions, points): how badly each motion explains a sample of the flow."""
        return self._evidence.flow_costs(motions, self._step).reshape(len(motions), -1)

    def _best_proposal(self, motions: np.ndarray) -> np.ndarray:
        costs = np.minimum(self._proposal_costs, self._costs(motions).min(0))
        return self._proposals[costs.sum(1).argmin()]

    def _with(self, layers: Layers, motion: np.ndarray) -> Layers:
        misfits = self._evidence.flow_misfits(np.array([*layers.motions, motion]))
        claim = np.float32(0.5) * (misfits[-1] + FLOW_NOISE**2 < misfits[:-1].min(0))
        more = layers.with_layer(len(layers), claim, motion)
        return settle(self._view, self._evidence, more, rounds=4)

    def _without(self, layers: Layers, layer: int) -> Layers:
        fewer = layers.only(np.delete(np.arange(len(layers)), layer))
        return settle(self._view, self._evidence, fewer, rounds=3)

    def _without_needless(self, layers: Layers) -> Layers:
        least = _least_pixels(self._evidence.trust.size)
        while len(layers) > 1 and (support := self._support(layers)).min() < least:
            layers = self._without(layers, int(support.argmin()))
        return layers

    def _support(self, layers: Layers) -> np.ndarray:
        """For each layer, how many pixels it explains and no other does."""
        evidence = self._evidence.softened
        misfits = evidence.brightness_misfits(layers.motions, 7)
        misfits += _LEAST_NOISE + median(np.nan_to_num(np.fmin.reduce(misfits)))
        flows = [affine_flow(motion, evidence.shape) for motion in layers.motions]
        fits, support = evidence.flow_misfits(layers.motions) < 1, []
        for j, (misfit, flow) in enumerate(zip(misfits, flows, strict=True)):
            alone = (layers.maps[j] > 0.5) & fits[j]
            for other in set(range(len(layers))) - {j}:
                apart = cv2.magnitude(*cv2.split(flow - flows[other])) > _LEAST_SHIFT
                alone &= apart & (misfits[other] > _CLEARLY * misfit)
            # Chance matches are scattered, or lie in a thin line along an edge.
            support.append(cv2.morphologyEx(alone.view(np.uint8), cv2.MORPH_OPEN, square(5)).sum())
        return np.array(support)


def _block_motions(evidence: Evidence, size: int) -> np.ndarray:
    """The plausible motions of the flow's square blocks. Those at the edges are half or more."""
    rows, columns = (len(range(0, max(1, side - size // 2), size)) for side in evidence.shape)
    whole = np.zeros((rows * size, columns * size, 3), np.float32)
    part = np.dstack([evidence.flow, evidence.trust])[: rows * size, : columns * size]
    whole[: len(part), : part.shape[1]] = part
    blocks = whole.reshape(rows, size, columns, size, 3).swapaxes(1, 2).reshape(-1, size**2, 3)
    motions = fit_shifts(grid_points((size, size)), blocks[..., :2], blocks[..., 2])
    corners = size * grid_points((rows, columns))[:2].T
    motions[..., 2] -= np.einsum("bij,bj->bi", (motions - REST)[..., :2], corners)
    return motions[is_plausible(motions)]


# A search costs about two frames' work, so after one that fails there is a pause of some frames,
# unless the area that no layer explains grows this many times over.
_PAUSE, _GROWTH = 6, 1.5
_SLOW_GAP = 8  # frames between two that are compared, for what is too slow to show in neighbours
_LEAST_GAP = 0.5  # in pixels, between the flow and every layer's motion
_FLOW_MISFIT = 4.0  # in squared grey levels: no flow is taken to match the brightness better


class _Newcomers:
    """Finds what starts to move, or comes into view, after a shot's opening.

    With `most` layers in use, such a newcomer can only take an empty one's.
    """

    def __init__(self, most: int) -> None:
        self._most = most
        self._pause, self._unexplained = 0, 0
        self._earlier: GridFrame | None = None
        self._since: list[np.ndarray] = []  # the motions from `_earlier` to the present frame

    def admit(self, view: GridFrame, ahead: Evidence | None, layers: Layers) -> Layers:
        """The frame's layers, with a newcomer's if there is one."""
        place = self._place(layers)
        found = None
        if place is not None and ahead:
            found = self._sudden(view, ahead, layers) or self._slow(view, layers)
        if place is not None and found:
            layers = layers.with_layer(place, found.maps[0], found.motions[0])
        if found or self._earlier is None or len(self._since) == _SLOW_GAP:
            self._earlier, self._since = view, []
        self._since.append(layers.motions)
        return layers

    def _place(self, layers: Layers) -> int | None:
        if len(layers) < self._most:
            return len(layers)
        areas = layers.masks().sum((1, 2))
        return int(areas.argmin()) if areas.min() < _least_pixels(layers.maps[0].size) else None

    def _sudden(self, view: GridFrame, ahead: Evidence, layers: Layers) -> Layers | None:
        area = _unexplained(ahead, layers)
        self._pause -= 1
        if not area or (self._pause > 0 and area < _GROWTH * self._unexplained):
            return None
        found = _Search(view, ahead).newcomer(layers)
        self._pause, self._unexplained = 0 if found else _PAUSE, area
        return found

    def _slow(self, view: GridFrame, layers: Layers) -> Layers | None:
        if self._earlier is None or len(self._since) < _SLOW_GAP:
            return None
        total = np.eye(3)
        for motions in self._since:
            total = np.array([as_square(motion) for motion in motions]) @ total
        back = Layers(layers.maps, total[:, :2]).backwards()
        if back.farthest() > _FARTHEST:
            return None
        evidence = compare(view, self._earlier)[0]
        found = _Search(view, evidence).newcomer(back) if _unexplained(evidence, back) else None
        return found and Layers(found.maps, part_of(inverse(found.motions[0])[None], _SLOW_GAP))


def _unexplained(evidence: Evidence, layers: Layers) -> int:
    """How many pixels the flow matches clearly better than any layer does; 0 if too few."""
    apart = evidence.flow_misfits(layers.motions).min(0) > _LEAST_GAP**2
    if np.count_nonzero(apart) < _least_pixels(apart.size):
        return 0
    soft = evidence.softened
    by_flow = cv2.blur((warp(soft.there, soft.flow) - soft.here) ** 2, (7, 7))
    by_layers = soft.brightness_misfits(layers.motions, 7).min(0)
    better = apart & (by_layers > _CLEARLY * (by_flow + _FLOW_MISFIT))
    area = int(cv2.morphologyEx(better.view(np.uint8), cv2.MORPH_OPEN, square(5)).sum())
    return area if area >= _least_pixels(apart.size) else 0
