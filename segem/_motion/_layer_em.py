"""EM for a mixture of affine motions, with a prior from each pixel's neighbours.

The `Evidence` of two frames says how well a motion matches their flow and their brightness. The
E-step, in `settle` and `follow`, shares out the pixels by that. The M-step, `refit`, finds a
layer's motion first from the flow and then from the brightness itself.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

import cv2
import numpy as np

from segem._core import Source
from segem._motion._affine import REST, affine_flow, fit_shifts, inverse, pulled, working_shape
from segem._ops import (
    DomainTransform,
    Flow,
    Shape,
    as_bytes,
    as_float,
    blur,
    derivative,
    flow_both_ways,
    grey,
    median,
    resize,
    square,
    warp,
    winners,
)
from segem._util import kernel
from segem.io import Display, Frame

_GRID_PIXELS = 400 * 300
_LONGEST_SIDE = 4096
_FLAT = 6  # levels of 255: what is left of a black frame's noise after a little blur

# Tuned on the flower garden and on clips from `tests/video/layered.py` with seeds under 60.
_WIDE = (20.0, 50.0)  # a pixel's neighbourhood: its reach in pixels, and its contrast in 8-bit Lab
_NEAR = (2.0, 80.0)
_SPILL = 9  # the width over which flow spills from a textured layer onto a blank one
_SOFTNESS = 0.8  # in pixels: the blur under which brightness is aligned
_REFINEMENTS = 2  # of the flow. More only smooth it, which the layers do better
_TEXTURE = 4.0  # where the Laplacian is this large, the flow is half believed
_FORWARD_BACKWARD = 0.5  # and likewise where its forward-backward error is this many pixels
_FADING = 0.04  # a mean that changes by this share, even along the flow, is a change of light
FLOW_NOISE = 0.35  # in pixels: the scale of the flow's heavy-tailed errors


def grid_shape(shape: Shape) -> Shape:
    """The working grid for frames of this shape."""
    return working_shape(shape, _GRID_PIXELS, _LONGEST_SIDE)


def is_blank(source: Source) -> bool:
    """Whether a frame is of one colour, and so says nothing of motion."""
    if source.is_void:
        return True
    if source.pixels.dtype != np.uint8:
        values = np.nan_to_num(as_float(source.pixels))
        return bool((values == values[0, 0]).all())
    small = resize(source.pixels, grid_shape(source.shape))
    return all(np.ptp(cv2.blur(band, (5, 5))) <= _FLAT for band in np.moveaxis(small, 2, 0))


class GridFrame:
    """A frame on the working grid."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self.shape = grid_shape(frame.source.shape)
        pixels = frame.source.pixels
        self._pixels = resize(pixels if pixels.dtype == np.uint8 else as_float(pixels), self.shape)
        self.is_blank = is_blank(frame.source)
        self.grey = grey(self._pixels)
        self.towards: WeakKeyDictionary[GridFrame, Evidence] = WeakKeyDictionary()

    @cached_property
    def lab(self) -> np.ndarray:
        return cv2.cvtColor(Display.for_image(self.frame.source)(self._pixels), cv2.COLOR_RGB2Lab)

    @cached_property
    def _color_bins(self) -> np.ndarray:
        lightness, a, b = (plane.astype(np.uint16) for plane in cv2.split(self.lab))
        return (lightness // 16 * 32 * 32 + a // 8 * 32 + b // 8).astype(np.intp)

    def by_color(self, maps: np.ndarray) -> np.ndarray:
        """(k, h, w) maps, averaged over all the pixels of each pixel's colour."""
        bins = self._color_bins
        sums = np.array([np.bincount(bins.ravel(), layer.ravel()) for layer in maps]) + 1
        return (sums / sums.sum(0)).astype(np.float32).take(bins, axis=1)

    @cached_property
    def _filters(self) -> list[DomainTransform]:
        guide = blur(self.lab.astype(np.float32), 0.7)
        return [DomainTransform(guide, *extent) for extent in (_WIDE, _NEAR)]

    def smooth(self, maps: np.ndarray, near: bool = False) -> np.ndarray:
        """(k, h, w) maps, averaged over each pixel's look-alike neighbours, or the `near` ones."""
        smooth = self._filters[near](np.moveaxis(maps, 0, 2))
        return np.ascontiguousarray(np.moveaxis(smooth, 2, 0))


class Evidence:
    """On the motions from one frame, `here`, to another, `there`.

    `trust` is (h, w), from 0 to 1: how far the `flow` is to be believed.
    """

    def __init__(self, here: np.ndarray, there: np.ndarray, measured: Flow) -> None:
        self.here, self.there = here.astype(np.float32), there.astype(np.float32)
        self.shape: Shape = here.shape
        self.flow = np.ascontiguousarray(measured.vectors)
        self._flow_planes = np.ascontiguousarray(np.moveaxis(self.flow, 2, 0))
        detail = cv2.blur(np.abs(cv2.Laplacian(self.here, -1)), (5, 5)) + 1e-3
        detail = cv2.erode(detail, square(_SPILL))
        self.trust = detail / (detail + _TEXTURE) / (1 + (measured.error / _FORWARD_BACKWARD) ** 2)

    @cached_property
    def slopes(self) -> np.ndarray:
        """(h, w, 3): the other frame's brightness, and its derivatives in x and y."""
        return cv2.merge([self.there, derivative(self.there, 1, 0), derivative(self.there, 0, 1)])

    @cached_property
    def softened(self) -> Self:
        """With blurred frames. In sharp ones, a shift of half a pixel gains by averaging noise."""
        soft = copy(self)
        soft.here, soft.there = blur(self.here, _SOFTNESS), blur(self.there, _SOFTNESS)
        return soft

    def flow_misfits(self, motions: np.ndarray, step: int = 1) -> np.ndarray:
        """(k, h, w): the squared distance from the flow to each motion, at every `step`th pixel."""
        flow = np.ascontiguousarray(self._flow_planes[:, ::step, ::step])
        misfits = np.empty((len(motions), *flow.shape[1:]), np.float32)
        _flow_misfits(flow, ((motions - REST) * (step, step, 1)).astype(np.float32), misfits)
        return misfits

    def flow_costs(self, motions: np.ndarray, step: int = 1) -> np.ndarray:
        """Those misfits as negative log-likelihoods, with heavy tails: no wild value decides."""
        costs = self.flow_misfits(motions, step)
        costs *= FLOW_NOISE**-2
        costs += 1
        return np.multiply(_log_in_place(costs), self.trust[::step, ::step], out=costs)

    def brightness_misfits(self, motions: np.ndarray, window: int = 1) -> np.ndarray:
        """(k, h, w): the mean squared change along each motion; NaN where it leaves the frame."""
        misfits = np.empty((len(motions), *self.shape), np.float32)
        for misfit, motion in zip(misfits, motions, strict=True):
            outside = _leaving(motion, self.shape)
            change = pulled(self.there, motion, self.shape, cv2.BORDER_REPLICATE)
            np.square(np.subtract(change, self.here, out=change), out=misfit)
            if window > 1:
                misfit[outside] = 0
                cv2.blur(misfit, (window, window), misfit)
            misfit[outside] = np.nan
        return misfits


@kernel(writes=("misfits",))
def _flow_misfits(flow: np.ndarray, slopes: np.ndarray, misfits: np.ndarray) -> None:
    """`flow` is (2, h, w), and `slopes` are (k, 2, 3) motions less that of rest."""
    for j in range(len(misfits)):
        (ux, uy, u), (vx, vy, v) = slopes[j, 0], slopes[j, 1]
        for y in range(misfits.shape[1]):
            across, down, misfit = flow[0, y], flow[1, y], misfits[j, y]
            u_start, v_start = u + uy * np.float32(y), v + vy * np.float32(y)
            for x in range(len(misfit)):
                at = np.float32(np.int32(x))
                misfit[x] = (u_start + ux * at - across[x]) ** 2 + (
                    v_start + vx * at - down[x]
                ) ** 2


def _leaving(motion: np.ndarray, shape: Shape) -> np.ndarray:
    """(h, w) bool: the pixels that a motion takes out of the frame."""
    rows, first, last = np.arange(shape[0])[:, None], np.zeros(1), np.full(1, shape[1])
    for (by_x, by_y, shift), side in zip(motion, shape[::-1], strict=True):
        ends = (np.reshape([-0.5, side - 0.5], (2, 1, 1)) - by_y * rows - shift) / (by_x or 1e-12)
        first, last = np.maximum(first, ends.min(0)), np.minimum(last, ends.max(0))
    columns = np.arange(shape[1], dtype=np.float32)
    return (columns < first.astype(np.float32)) | (columns > last.astype(np.float32))


def compare(first: GridFrame, second: GridFrame) -> tuple[Evidence, Evidence]:
    """The evidence forwards and backwards. It is kept as long as both views are."""
    if second not in first.towards:
        first.towards[second], second.towards[first] = _measured(first, second)
    return first.towards[second], second.towards[first]


def _measured(first: GridFrame, second: GridFrame) -> tuple[Evidence, Evidence]:
    """In a fade, the dimmer frame is raised to the other."""
    one, other = as_bytes(first.grey, second.grey)
    forward, backward = flow_both_ways(one, other, finest_scale=0, refinements=_REFINEMENTS)
    tones = [_tone(one), _tone(warp(other, forward.vectors))]
    if abs(tones[0][0] - tones[1][0]) > _FADING * max(tones)[0] + 1:
        brighter = max(tones, key=lambda tone: tone[1])
        one, other = _retoned(one, tones[0], brighter), _retoned(other, tones[1], brighter)
        forward, backward = flow_both_ways(one, other, finest_scale=0, refinements=_REFINEMENTS)
    return Evidence(one, other, forward), Evidence(other, one, backward)


def _tone(grey_levels: np.ndarray) -> tuple[float, float]:
    """A frame's mean, and its contrast without the noise."""
    mean, spread = cv2.meanStdDev(cv2.blur(grey_levels.astype(np.float32), (5, 5)))
    return mean.item(), spread.item() + 1e-3


def _retoned(frame: np.ndarray, tone: tuple[float, float], to: tuple[float, float]) -> np.ndarray:
    return np.rint(to[0] + (frame - tone[0]) * (to[1] / tone[1])).clip(0, 255).astype(np.uint8)


# The E-step, tuned likewise.
_FLOW_WEIGHT, _BRIGHTNESS_WEIGHT, _COLOR_WEIGHT, _PRIOR_WEIGHT = 1.5, 6.0, 0.5, 1.4
_BRIGHTNESS_NOISE = 100.0  # in squared grey levels
_HIDDEN = 1.8  # the cost of being hidden in the next frame, on the scale of the brightness's
_ALIKE = 0.15  # pixels between two motions that cannot be told apart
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


def settle(view: GridFrame, ahead: Evidence, layers: Layers, rounds: int) -> Layers:
    """EM on one pair of frames, with no past to lean on."""
    maps, motions = layers.maps, layers.motions
    for _ in range(rounds):
        maps = view.smooth(_posterior(_log_likelihood(view, [_Side.of(ahead, motions)]), maps))
        motions = _m_step(ahead, motions, maps)
    return Layers(maps, motions)


def follow(
    view: GridFrame, ahead: Evidence | None, behind: Evidence | None, guess: Layers
) -> Layers:
    """A frame's layers, given those carried over to it, and evidence from either side."""
    maps, motions = guess.maps, guess.motions
    sides = [_Side.of(behind, guess.backwards().motions)] if behind else []
    if ahead:
        motions = _m_step(ahead, motions, maps)
        sides.insert(0, _Side.of(ahead, motions))
    by_motion = _log_likelihood(view, sides)
    for _ in range(2 if len(guess) > 1 else 1):
        # Every motion fits a blank area, which then goes to the layer that has its colour.
        likelihood = by_motion + _COLOR_WEIGHT * _log_in_place(view.by_color(maps) + _LEAST_PRIOR)
        for _ in range(2):
            posterior = _posterior(likelihood, maps)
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


class _Side(NamedTuple):
    """Towards one neighbouring frame: (k, h, w) costs of the flow, and misfits of brightness."""

    flow: np.ndarray
    brightness: np.ndarray

    @classmethod
    def of(cls, evidence: Evidence, motions: np.ndarray) -> Self:
        return cls(evidence.flow_costs(motions), evidence.brightness_misfits(motions))


def _log_likelihood(view: GridFrame, sides: list[_Side]) -> np.ndarray:
    """(k, h, w), from one side or both, the next frame's first. The noise has heavy tails."""
    first, other = sides[0], sides[-1]
    costs = np.empty_like(first.brightness)
    _brightness_odds(first.brightness, other.brightness, costs)
    _log_in_place(costs)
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
    score = _log_in_place(prior + _LEAST_PRIOR)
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


def _log_in_place(maps: np.ndarray) -> np.ndarray:
    """Of finite, positive, contiguous maps. OpenCV's takes a fifth of NumPy's time."""
    rows = maps.reshape(len(maps), -1)
    return cv2.log(rows, rows).reshape(maps.shape)


# The M-step, tuned likewise.
_FEWEST_PIXELS, _MOST_PIXELS = 30, 4000
_MOST_STEPS = 4
_CONVERGED = 0.02  # in pixels: a step that moves a layer less than this is the last
_NOISE = 20.0  # in squared grey levels
_OUTLIER = 6.0  # a change of brightness this many times the median counts half
_DAMPING = 30.0  # in squared grey levels for each pixel moved: a blank layer stays as it was
_MOST_STRETCH = 0.5  # from one frame to the next. More is a failed fit, and may have no inverse


def _m_step(evidence: Evidence, motions: np.ndarray, maps: np.ndarray) -> np.ndarray:
    return np.array([refit(evidence, *layer) for layer in zip(motions, maps, strict=True)])


def refit(evidence: Evidence, motion: np.ndarray, responsibility: np.ndarray) -> np.ndarray:
    """A better motion for a layer's (h, w) map. A layer that has all but gone keeps its own."""
    at = np.flatnonzero(responsibility > 0.5)
    if len(at) < _FEWEST_PIXELS:
        return motion
    count = min(len(at), _MOST_PIXELS)
    at = at[np.arange(count) * len(at) // count]
    pixels = _Pixels(evidence.softened, at)
    # The flow catches a sudden change of speed. The old motion holds where the flow has lost
    # a small or fast layer.
    starts = motion, pixels.by_flow(motion, responsibility.take(at))
    start = min(map(pixels.match, starts), key=_cost)
    return min(start, pixels.aligned(start), key=_cost).motion


def is_plausible(motions: np.ndarray) -> np.ndarray:
    """For each of (..., 2, 3) motions."""
    return np.abs(motions - REST)[..., :2].max((-2, -1)) < _MOST_STRETCH


class _Match(NamedTuple):
    """Where a motion takes n pixels: their change of brightness, and its (2, n) slopes there."""

    motion: np.ndarray
    change: np.ndarray
    slopes: np.ndarray
    is_in_view: np.ndarray


def _cost(match: _Match) -> float:
    return float(np.log(match.change**2 + _NOISE).sum()) if is_plausible(match.motion) else math.inf


class _Pixels:
    """Some of a layer's pixels, by their flat indices, to be found again in the other frame."""

    def __init__(self, evidence: Evidence, at: np.ndarray) -> None:
        self._evidence, self._at = evidence, at
        self._values = evidence.here.take(at)
        rows = at // evidence.shape[1]
        self._points = np.array([at - rows * evidence.shape[1], rows, np.ones(len(at))])

    def by_flow(self, motion: np.ndarray, responsibilities: np.ndarray) -> np.ndarray:
        """The motion that fits their flow, by reweighted least squares from `motion`."""
        shifts = self._evidence.flow.reshape(-1, 2).take(self._at, 0)
        weights = np.square(responsibilities**2) * self._evidence.trust.take(self._at)
        for noise in (1.0, FLOW_NOISE):
            x, y = (motion - REST) @ self._points - shifts.T
            motion = fit_shifts(self._points, shifts, weights / (x * x + y * y + noise**2))
        return motion

    def match(self, motion: np.ndarray) -> _Match:
        x, y = (motion @ self._points).astype(np.float32)
        height, width = self._evidence.shape
        found = cv2.remap(
            self._evidence.slopes, x[None], y[None], cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE
        )[0].T
        is_in_view = (x >= 0) & (x <= width - 1) & (y >= 0) & (y <= height - 1)
        return _Match(motion, found[0] - self._values, found[1:], is_in_view)

    def aligned(self, match: _Match) -> _Match:
        """Robust Gauss-Newton steps on brightness constancy (Bergen et al. 1992)."""
        points = self._points
        moments = points @ points.T / points.shape[1]
        damping = np.zeros((6, 6))
        damping[:3, :3] = damping[3:, 3:] = _DAMPING * moments + np.eye(3)
        for _ in range(_MOST_STEPS):
            motion, change, slopes, is_in_view = match
            scale = _OUTLIER * median(np.abs(change)) + 1
            jacobian = (slopes.astype(float, order="C")[:, None] * points).reshape(6, -1)
            weighted = jacobian * (is_in_view / (1 + (change / scale) ** 2)).astype(float)
            step = np.linalg.solve(weighted @ jacobian.T + damping, weighted @ change).reshape(2, 3)
            match = self.match(motion - step)
            if (step @ moments * step).sum() < _CONVERGED**2:
                break
        return match
