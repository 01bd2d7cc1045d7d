"""EM for a mixture of affine motions, with a prior from the neighbours and the frame before."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import cv2
import numpy as np

from segem._motion._affine import REST, affine_flow, inverse
from segem._motion._layers._evidence import Evidence, View, log_in_place, pulled
from segem._motion._layers._motions import refit
from segem._ops import Shape, winners
from segem._util import kernel

# Tuned on the flower garden and on clips from `tests/video/layered.py` with seeds under 60.
_FLOW_WEIGHT, _BRIGHTNESS_WEIGHT, _COLOR_WEIGHT, _PRIOR_WEIGHT = 1.5, 6.0, 0.5, 1.4
_BRIGHTNESS_NOISE = 100.0  # in squared grey levels
_HIDDEN = 1.8  # the cost of being hidden in the next frame, on the scale of the brightness's
_ALIKE = 0.15  # pixels between two motions that cannot be told apart
_MEMORY = 0.4  # the share of the prior that comes from the frame before
_LEAST_PRIOR = 0.02  # so that a layer can claim pixels far from those it has


@dataclass(frozen=True)
class Layers:
    """One frame's (k, h, w) `maps`, and (k, 2, 3) `motions` to the next, on the working grid."""

    maps: np.ndarray
    motions: np.ndarray

    @classmethod
    def at_rest(cls, k: int, shape: Shape) -> Self:
        """Nothing moves, and the first layer has every pixel."""
        maps = np.zeros((k, *shape), np.float32)
        maps[0] = 1
        return cls(maps, np.tile(REST, (k, 1, 1)))

    def __len__(self) -> int:
        return len(self.motions)

    def only(self, which: Sequence[int] | np.ndarray) -> Self:
        return type(self)(_normalised(self.maps[which] + 1e-6), self.motions[which])

    def with_layer(self, place: int, share: np.ndarray, motion: np.ndarray) -> Self:
        """With a layer that takes its (h, w) `share` from all, after them or in one's place."""
        maps, motions = list(self.maps * (1 - share)), list(self.motions)
        maps[place : place + 1], motions[place : place + 1] = [share], [motion]
        return type(self)(_normalised(np.array(maps) + 1e-6), np.array(motions))

    @cached_property
    def labels(self) -> np.ndarray:
        """(h, w): the likeliest layer, counted from 0."""
        return winners(np.moveaxis(self.maps, 0, 2))

    def masks(self) -> np.ndarray:
        """(k, h, w): 1 where a layer is the likeliest."""
        return np.array([self.labels == j for j in range(len(self))], np.float32)

    def farthest(self) -> float:
        """The most that a pixel moves with its layer, along either axis."""
        flows = np.array([affine_flow(motion, self.maps[0].shape) for motion in self.motions])
        return float(np.abs(flows[self.maps > 0.5]).max(initial=0))

    def backwards(self) -> Self:
        return type(self)(self.maps, np.array([inverse(motion) for motion in self.motions]))

    def moved_on(self) -> Self:
        """A guess at the next frame. Pixels that no layer reaches are shared equally."""
        maps = np.array(
            [
                pulled(layer, inverse(motion), layer.shape, cv2.BORDER_REPLICATE)
                for layer, motion in zip(self.maps, self.motions, strict=True)
            ]
        )
        unclaimed = np.maximum(1 - maps.sum(0), 0) / len(self)
        return type(self)(_normalised(maps + unclaimed), self.motions)


def settle(view: View, ahead: Evidence, layers: Layers, rounds: int) -> Layers:
    """EM on one pair of frames, with no past to lean on."""
    maps, motions = layers.maps, layers.motions
    for _ in range(rounds):
        maps = view.smooth(_posterior(_log_likelihood(view, [_Side.of(ahead, motions)]), maps))
        motions = _m_step(ahead, motions, maps)
    return Layers(maps, motions)


def follow(view: View, ahead: Evidence | None, behind: Evidence | None, guess: Layers) -> Layers:
    """A frame's layers, given those carried over to it, and evidence from either side."""
    maps, motions = guess.maps, guess.motions
    sides = [_Side.of(behind, guess.backwards().motions)] if behind else []
    if ahead:
        motions = _m_step(ahead, motions, maps)
        sides.insert(0, _Side.of(ahead, motions))
    by_motion = _log_likelihood(view, sides)
    for _ in range(2 if len(guess) > 1 else 1):
        # Every motion fits a blank area, which then goes to the layer that has its colour.
        likelihood = by_motion + _COLOR_WEIGHT * log_in_place(view.by_color(maps) + _LEAST_PRIOR)
        for _ in range(2):
            posterior = _posterior(likelihood, maps + _MEMORY * (guess.maps - maps))
            maps = view.smooth(posterior)
    maps = (maps + posterior) / 2  # the one has clean areas, the other sharp borders
    return _held(Layers(maps, _m_step(ahead, motions, maps) if ahead else motions), guess)


def _held(layers: Layers, guess: Layers) -> Layers:
    """No pixel passes between layers that move alike, or one that paused would melt away."""
    old, new = guess.labels, layers.labels
    alike = np.zeros((len(layers), len(layers)), bool)
    for j, motion in enumerate(layers.motions):
        moments, gaps = _moments(old == j), layers.motions - motion
        alike[j] = (gaps @ moments * gaps).sum((1, 2)) < moments[2, 2] * _ALIKE**2
    y, x = np.divmod(np.flatnonzero(old != new), old.shape[1])
    hold = (alike | alike.T)[old[y, x], new[y, x]]
    maps = layers.maps.copy()
    maps[:, y[hold], x[hold]] = guess.maps[:, y[hold], x[hold]]
    return Layers(maps, layers.motions)


def _moments(mask: np.ndarray) -> np.ndarray:
    """(3, 3): the products of (x, y, 1) with itself, summed over an (h, w) mask."""
    sums = cv2.moments(mask.view(np.uint8))
    xx, xy, yy, x, y, area = (sums[name] for name in ("m20", "m11", "m02", "m10", "m01", "m00"))
    return np.array([[xx, xy, x], [xy, yy, y], [x, y, area]])


def _m_step(evidence: Evidence, motions: np.ndarray, maps: np.ndarray) -> np.ndarray:
    return np.array([refit(evidence, *layer) for layer in zip(motions, maps, strict=True)])


class _Side(NamedTuple):
    """Towards one neighbouring frame: (k, h, w) costs of the flow, and misfits of brightness."""

    flow: np.ndarray
    brightness: np.ndarray

    @classmethod
    def of(cls, evidence: Evidence, motions: np.ndarray) -> Self:
        return cls(evidence.flow_costs(motions), evidence.brightness_misfits(motions))


def _log_likelihood(view: View, sides: list[_Side]) -> np.ndarray:
    """(k, h, w), from one side or both, the next frame's first. The noise has heavy tails."""
    first, other = sides[0], sides[-1]
    costs = np.empty_like(first.brightness)
    _brightness_odds(first.brightness, other.brightness, costs)
    log_in_place(costs)
    costs *= -_BRIGHTNESS_WEIGHT
    costs -= _FLOW_WEIGHT / 2 * (first.flow + other.flow)
    return view.smooth(costs, near=True)


@kernel(writes=("odds",))
def _brightness_odds(firsts: np.ndarray, others: np.ndarray, odds: np.ndarray) -> None:
    """How many times less likely than a perfect match each pixel is, from its two misfits."""
    k, height, width = odds.shape
    one, scale = np.float32(1), np.float32(1 / _BRIGHTNESS_NOISE)
    hidden = np.float32(math.exp(_HIDDEN))
    best = np.empty(width, np.float32)
    for y in range(height):
        best[:] = hidden
        for j in range(k):
            first_row, other_row, row = firsts[j, y], others[j, y], odds[j, y]
            for x in range(width):
                # A pixel that the next frame hides or leaves out is mostly seen in the one before.
                first, other = one + scale * first_row[x], one + scale * other_row[x]
                least = hidden * other if hidden * other < first else first
                row[x] = least = other if np.isnan(first) else least
                best[x] = min(best[x], hidden if np.isnan(least) else least)
        # Being out of view in both says nothing against a layer.
        for j in range(k):
            row = odds[j, y]
            for x in range(width):
                if np.isnan(row[x]):
                    row[x] = best[x]


def _posterior(log_likelihood: np.ndarray, prior: np.ndarray) -> np.ndarray:
    score = log_in_place(prior + _LEAST_PRIOR)
    score *= _PRIOR_WEIGHT
    score += log_likelihood
    score -= score.max(0)
    for plane in score:
        cv2.exp(plane, plane)
    return _normalised(score)


def _normalised(maps: np.ndarray) -> np.ndarray:
    """In place."""
    maps /= maps.sum(0)
    return maps
