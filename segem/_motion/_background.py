"""A fixed camera's background: a mixture for each pixel, learnt online (Stauffer & Grimson 1999).

A frame is put in the background's light, and the mixtures say which pixels have changed. Shadows,
ghosts and what only sways are taken out of those, and each pixel then learns at the rate that suits
what it shows. Pictures are (C, h, w) float32 planes here.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import cv2
import numpy as np

from segem._core import Result, Source
from segem._inference import decoded
from segem._motion._affine import LONGEST_WARP
from segem._motion._foreground import Blobs, grown, marked, shadows, values_at, without_holes
from segem._motion._pixel_mixtures import ESTABLISHED, PixelMixtures, by_rows
from segem._ops import (
    CLIPPED,
    Exposure,
    Shape,
    Window,
    as_float,
    blur,
    coverage,
    jittered_indices,
    median,
    resize,
    shape_within,
    square,
)
from segem._util import kernel

_MEDIAN_OF = 12  # frames, at most
_MEDIAN_AFTER = 30  # frames; sooner, its blur is taken for the look of leaves and of slow things
_PAUSE, _LEAST_PAUSE = 10.0, 50  # what keeps still for so many seconds, and frames, is background


class Background:
    """Takes frames of one size, `rate` to a second."""

    def __init__(self, rate: float) -> None:
        self._pause_rate = -math.log1p(-ESTABLISHED) / max(_PAUSE * rate, _LEAST_PAUSE)
        self._model: _Model | None = None

    def prime(self, opening: Sequence[Source]) -> None:
        """Run backwards to the first frame, so as to know what lies behind the things in it.

        In the opening's median, fast things have vanished. Shown twice, it keeps still, and so
        gives away their ghosts even where others would keep passing over them.
        """
        some = np.array([source.pixels for source in opening[:: 1 + len(opening) // _MEDIAN_OF]])
        some.partition(len(some) // 2, axis=0)
        empty = replace(opening[0], pixels=some[len(some) // 2])
        backwards = opening[:0:-1]
        for source in (*backwards[:_MEDIAN_AFTER], empty, empty, *backwards[_MEDIAN_AFTER:]):
            self._update(source)

    def segment(self, source: Source, **fields: Any) -> Result:
        """Learn from a frame, and give its result: 1 is the background, and 2 the things."""
        levels = cv2.convertScaleAbs(self._update(source), alpha=_EVEN / _SUREST, beta=_EVEN)
        return decoded(source, _Votes(resize(levels, source.shape)), (1, 2), **fields)

    def _update(self, source: Source) -> np.ndarray:
        """The votes for a thing, on a grid that may be smaller. Another view starts a new model."""
        if not source.is_void:
            if self._model and (votes := self._model.update(source)) is not None:
                return votes
            self._model = _Model(source, self._pause_rate)
        return np.full((1, 1), -_SUREST, np.float32)


# Set on highway's frames up to 699 and on generated scenes. Levels run from 0 to 255.
_LEAST_NOISE = 2.5  # in levels: compression hides the noise, and leaves errors of its own
_THRESHOLD = 3.6  # in deviations: a pixel this far from the background is as likely to be a thing
_SUREST = 2.0  # the most deviations that one pixel's vote counts for among its neighbours'
_NEIGHBOURHOOD = 1.2  # in pixels
_HALO = 0.2  # of the strongest change close by: blur and ringing spread so much of it
_RIM = 2  # pixels around a thing that learn as slowly as it does, or it would leave a trail
_MEMORY = 100  # frames
# A new value is learnt at this share of the rate, and at no more than this rate. Otherwise the
# front of a slow thing would become scenery.
_NOVEL_SHARE, _NOVEL_RATE = 0.4, 0.02
_NEW_SCENE = 0.7  # the share of the picture whose change shows another view
_BURNT, _LONGEST_FLASH = 0.4, 5  # a flash burns out this share of it, for at most so many frames
_LIT, _BLACK = 1.2, 0.05  # times as bright
_SAMPLES = 800  # pixels on which the light and the noise are measured
_BRIGHTEST = 512  # levels; a picture of about 256 that goes higher stands on a pedestal


class _Model:
    """One view's background, in the light of its first frame."""

    def __init__(self, first: Source, pause_rate: float) -> None:
        self._levels, self._pause_rate = _Levels.of(first), pause_rate
        self._last = self._levels.planes(first)
        self._mixtures = PixelMixtures(self._last)
        grid = self._last.shape[1:]
        self._samples = jittered_indices(grid, shape_within(grid, _SAMPLES)).ravel()
        self._things = np.zeros(grid, bool)
        self._calm = np.zeros(grid, np.uint8)
        self._unseen = self._void(first)
        self._count, self._noise, self._gain = 1, 0.0, 1.0
        self._votes, self._flashes = np.full(grid, -_SUREST, np.float32), 0

    def update(self, source: Source) -> np.ndarray | None:
        """(h, w) votes, above 0 on things; or None if the frame shows another view."""
        planes = self._levels.planes(source)
        self._flashes = (self._flashes + 1) * self._is_blinded(planes)
        if 0 < self._flashes <= _LONGEST_FLASH:
            return self._votes
        void = self._void(source)
        ignored = void | self._unseen
        self._count += 1
        rate = 1 / min(self._count, _MEMORY)
        noise = self._relit(planes, ignored, rate)
        background = self._mixtures.picture

        match = self._mixtures.match(planes, noise)
        distances = match.distances
        distances[ignored] = 0
        votes = _votes(distances)
        changed = votes > 0
        if changed.any():
            changed = without_holes(changed & ~shadows(planes, background, changed, noise))
        things = changed & ~ignored
        if np.count_nonzero(things) > _NEW_SCENE * np.count_nonzero(~ignored):
            return None

        most = np.float32(_THRESHOLD * noise)
        by_rows(_count_calm, things.shape, self._calm, things, planes, self._last, most)
        rates = np.full(things.shape, rate, np.float32)
        rates[distances > _THRESHOLD] = novel_rate = min(_NOVEL_SHARE * rate, _NOVEL_RATE)
        if things.any():
            blobs = Blobs(things)
            scenery, slivers = blobs.swaying(planes, background, noise)
            vacated = blobs.ghosts(self._calm, planes, background)
            rates[grown(things, _RIM)] = self._pause_rate
            rates[marked(scenery, things.shape, _RIM)] = novel_rate
            things.put(np.append(slivers, vacated), False)
            rates[marked(vacated, things.shape, _RIM) & ~things] = 1
        rates[self._unseen], rates[void] = 1, 0
        self._mixtures.learn(match, rates)
        self._last, self._things, self._unseen = planes, things, self._unseen & void
        # A pixel that its blob overruled is held with half the certainty.
        overruled = np.flatnonzero(things != (votes > 0))
        votes.put(overruled, np.where(things.take(overruled), _SUREST, -_SUREST) / 2)
        self._votes = votes
        return votes

    def _is_blinded(self, planes: np.ndarray) -> bool:
        """Whether the background has turned black; or much of it white, and the rest brighter."""
        at = self._samples[~self._things.take(self._samples)]
        now, then = (values_at(p, at) for p in (planes, self._mixtures.picture))
        if np.abs(now).sum() < _BLACK * self._gain * np.abs(then).sum():
            return True
        is_burnt = (now >= self._levels.white).any(0) & (then < self._levels.white).all(0)
        is_lit = now.sum(0) > _LIT * then.sum(0)
        return bool(is_burnt.sum() > _BURNT * len(at) and is_lit.sum() > _NEW_SCENE * len(at))

    def _relit(self, planes: np.ndarray, ignored: np.ndarray, rate: float) -> float:
        """Put a frame in the background's light, and give its noise there."""
        background, at = self._mixtures.picture, self._samples
        at = at[~(ignored.take(at) | self._things.take(at))]
        at = at if len(at) else self._samples
        now, then, last = (values_at(p, at) for p in (planes, background, self._last))
        light = self._exposure(then.T[None], now.T[None])
        change = median(np.abs(now.T - light(last.T[None])))
        known = change if self._count == 2 else self._noise
        # For a Gaussian, the median change is about its deviation. One odd frame counts for little.
        self._noise = known + max(rate, 0.1) * (min(change, 2 * known + 1) - known)
        white = np.float32(self._levels.white)
        by_rows(_relight, planes.shape[1:], planes, background, light.gain, light.offset, white)
        self._gain = float(light.gain.mean())
        return max(self._noise, _LEAST_NOISE) / self._gain

    def _exposure(self, then: np.ndarray, now: np.ndarray) -> Exposure:
        """Ratios tell nothing of values below 0, or far above it as a thermal camera's are. So
        those are counted from the darkest."""
        has_pedestal = then.min() < 0 or then.max() > _BRIGHTEST
        pedestal = float(min(then.min(), now.min())) if has_pedestal else 0.0
        white = self._levels.white / CLIPPED - pedestal
        light = Exposure.between(then - pedestal, now - pedestal, white, is_exact=True)
        return Exposure(light.gain, light.offset + pedestal * (1 - light.gain))

    def _void(self, source: Source) -> np.ndarray:
        grid = self._levels.grid
        return np.zeros(grid, bool) if source.valid is None else coverage(source.valid, grid) == 0


def _votes(distances: np.ndarray) -> np.ndarray:
    votes = cv2.dilate(distances, square(5))
    _vote(distances.ravel(), votes.ravel())
    return blur(votes, _NEIGHBOURHOOD)


@kernel(writes=("votes",))
def _vote(distances: np.ndarray, votes: np.ndarray) -> None:
    """`votes` comes as the greatest distance close by."""
    threshold, surest = np.float32(_THRESHOLD), np.float32(_SUREST)
    for i in range(len(votes)):
        excess = max(votes[i] * np.float32(_HALO / _THRESHOLD), np.float32(1))
        votes[i] = min(max(distances[i] / excess - threshold, -surest), surest)


@kernel(writes=("calm",))
def _count_calm(
    top: int,
    bottom: int,
    calm: np.ndarray,
    things: np.ndarray,
    planes: np.ndarray,
    last: np.ndarray,
    most: np.float32,
) -> None:
    """`calm` is (h, w) uint8: for how many frames each pixel of the things has been as it is."""
    channels, _, width = planes.shape
    changes, limit = np.empty(width, np.float32), np.float32(channels) * most
    for y in range(top, bottom):
        changes[:] = 0
        for c in range(channels):
            for x in range(width):
                changes[x] += abs(planes[c, y, x] - last[c, y, x])
        for x in range(width):
            longer = min(calm[y, x], np.uint8(254)) + np.uint8(1)
            calm[y, x] = longer if things[y, x] & (changes[x] < limit) else 0


@kernel(writes=("planes",))
def _relight(
    top: int,
    bottom: int,
    planes: np.ndarray,
    background: np.ndarray,
    gains: np.ndarray,
    offsets: np.ndarray,
    white: np.float32,
) -> None:
    """Take an exposure off a frame. What is burnt out may be as bright as the background was."""
    for c in range(len(planes)):
        scale, offset = np.float32(1 / gains[c]), np.float32(offsets[c])
        for y in range(top, bottom):
            values, known = planes[c, y], background[c, y]
            for x in range(len(values)):
                relit, was = scale * (values[x] - offset), known[x]
                values[x] = was if (values[x] >= white) & (was > relit) else relit


_MOST_PIXELS = 960 * 540  # a larger frame is reduced by a whole factor, which also calms its noise
_MOST_PLANES = 4  # further bands are averaged with their neighbours
_SAMPLE, _TAILS = 20_000, (0.001, 0.999)
_FARTHEST = 1e6  # levels, whose squares float32 must hold


@dataclass(frozen=True)
class _Levels:
    """Frames of any size and depth as the model sees them: a few planes of about 256 levels.

    `step` is one level in the frames' own units. At `white` levels, a pixel is burnt out.
    """

    grid: Shape
    step: float
    white: float

    @classmethod
    def of(cls, source: Source) -> Self:
        (height, width), dtype = source.shape, source.pixels.dtype
        factor = math.ceil(math.sqrt(height * width / _MOST_PIXELS))
        grid = min(-(-height // factor), LONGEST_WARP), min(-(-width // factor), LONGEST_WARP)
        step = 1.0 if dtype == np.uint8 else _span(source) / 255
        is_whole = dtype.kind in "iu"
        white = CLIPPED * np.iinfo(dtype).max / step if is_whole else math.inf
        return cls(grid, step, white)

    def planes(self, source: Source) -> np.ndarray:
        """(C, h, w) float32, all finite."""
        bands = np.moveaxis(source.reduced(self.grid), 2, 0)
        if bands.dtype != np.uint8:
            bands = np.nan_to_num(as_float(bands) / self.step).clip(-_FARTHEST, _FARTHEST)
        if len(bands) > _MOST_PLANES:
            bands = np.array([some.mean(0) for some in np.array_split(bands, _MOST_PLANES)])
        return bands.astype(np.float32, order="C")


def _span(source: Source) -> float:
    """The range of a frame's values, without its outliers; never 0."""
    at = source.sample_indices(_SAMPLE, np.random.default_rng(0))
    values = as_float(source.at(at), source.nodata)
    values = values[~np.isnan(values)]
    low, high = np.quantile(values, _TAILS) if values.size else (0, 0)
    return float(high - low or abs(high) or 1)


# Votes are enlarged and kept as bytes, which is several times quicker. 0 lies between two.
_EVEN = 127.5
_LOG_ODDS = 3.0  # for each deviation
_THING = 1 / (1 + np.exp((1 - np.arange(256) / _EVEN) * _SUREST * _LOG_ODDS))
_PROBA = np.column_stack([1 - _THING, _THING]).astype(np.float32)


@dataclass
class _Votes:
    """The soft map of (H, W) votes, in bytes."""

    levels: np.ndarray
    margin: int = 0

    def labels(self, window: Window) -> np.ndarray:
        return (self.levels[window] > int(_EVEN)).view(np.uint8)

    def proba(self, window: Window) -> np.ndarray:
        return _PROBA.take(self.levels[window], axis=0)
