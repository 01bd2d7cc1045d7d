"""Layers, and how many: proposed by blocks of flow, and judged by the brightness."""

import cv2
import numpy as np

from segem._motion._affine import REST, affine_flow, fit_shifts, grid_points
from segem._motion._layers._em import Layers, settle
from segem._motion._layers._evidence import FLOW_NOISE, Evidence, View
from segem._motion._layers._motions import is_plausible, refit
from segem._ops import median, square

MOST_AUTO_LAYERS = 8
FARTHEST = 12  # pixels of the working grid. Frames that have moved more are not worth comparing
_BLOCKS = (16, 32, 64)
_SAMPLE = 6000

# Tuned on the flower garden and on clips from `tests/video/layered.py` with seeds under 60.
_LEAST_SHARE, _LEAST_PIXELS = 0.003, 100  # how much of the frame a layer alone must explain
_CLEARLY = 2.0  # and there, how many times worse every other layer must match the brightness
_LEAST_SHIFT = 0.4  # and by how many pixels it must differ from them
_LEAST_NOISE = 2.0  # in squared grey levels, so that blank areas match every motion alike
_PATIENCE = 2  # proposals that fail before the search ends


def least_pixels(size: int) -> float:
    """The smallest layer, on a grid of this many pixels."""
    return max(_LEAST_SHARE * size, _LEAST_PIXELS)


class Search:
    """For the layers between one frame and a later one."""

    def __init__(self, view: View, evidence: Evidence) -> None:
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
        return Layers(share[None], motion[None]) if support >= least_pixels(share.size) else None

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
        least = least_pixels(self._evidence.trust.size)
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
