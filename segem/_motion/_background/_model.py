"""The background of a fixed camera, and how each frame departs from it."""

import math

import cv2
import numpy as np

from segem._core import Source
from segem._motion._background._blobs import Blobs, without_holes
from segem._motion._background._light import Light, median
from segem._motion._background._mixtures import ESTABLISHED, PixelMixtures
from segem._motion._background._planes import Levels, by_rows, grown, marked, values_at
from segem._motion._background._shading import shading
from segem._ops import blur, coverage, jittered_indices, shape_within, square
from segem._util import kernel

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
_PAUSE, _LEAST_PAUSE = 10.0, 50  # what keeps still for so many seconds, and frames, is background
_NEW_SCENE = 0.7  # the share of the picture whose change shows another view
_BURNT, _LONGEST_FLASH = 0.4, 5  # a flash burns out this share of it, for at most so many frames
_LIT = 1.2  # times as bright

_LOG_ODDS = 3.0  # for each deviation
SUREST_LOG_ODDS = _SUREST * _LOG_ODDS
_SAMPLES = 800


class Background:
    """Takes frames of one size, `rate` to a second."""

    def __init__(self, rate: float) -> None:
        self._pause_rate = -math.log1p(-ESTABLISHED) / max(_PAUSE * rate, _LEAST_PAUSE)
        self._scene: _Scene | None = None

    def update(self, source: Source) -> np.ndarray:
        """Learn from a frame. Gives the log odds of a thing, on a grid that may be smaller."""
        if source.is_void:
            return np.full((1, 1), -SUREST_LOG_ODDS, np.float32)
        votes = self._scene.update(source) if self._scene else None
        if votes is None:
            self._scene = _Scene(source, self._pause_rate)
            votes = np.full((1, 1), -_SUREST, np.float32)
        return votes * np.float32(_LOG_ODDS)


class _Scene:
    """One view's background, in the light of its first frame."""

    def __init__(self, first: Source, pause_rate: float) -> None:
        self._levels, self._pause_rate = Levels.of(first), pause_rate
        self._last = self._levels.planes(first)
        self._mixtures = PixelMixtures(self._last)
        grid = self._last.shape[1:]
        self._samples = jittered_indices(grid, shape_within(grid, _SAMPLES)).ravel()
        self._things = np.zeros(grid, bool)
        self._calm = np.zeros(grid, np.uint8)
        self._unseen = self._void(first)
        self._count, self._noise = 1, 0.0
        self._votes, self._flashes = np.full(grid, -_SUREST, np.float32), 0

    def update(self, source: Source) -> np.ndarray | None:
        """(h, w) votes, above 0 on things; or None if the frame shows another view."""
        planes = self._levels.planes(source)
        self._flashes = (self._flashes + 1) * self._is_burnt_out(planes)
        if 0 < self._flashes <= _LONGEST_FLASH:
            return self._votes
        void = self._void(source)
        ignored = void | self._unseen
        self._count += 1
        rate = 1 / min(self._count, _MEMORY)
        noise = self._relight(planes, ignored, rate)
        background = self._mixtures.picture

        match = self._mixtures.match(planes, noise)
        distances = match.distances
        distances[ignored] = 0
        votes = _votes(distances)
        changed = votes > 0
        if changed.any():
            changed = without_holes(changed & ~shading(planes, background, changed, noise))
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

    def _is_burnt_out(self, planes: np.ndarray) -> bool:
        """Whether much of the background has turned white, and the rest is brighter too."""
        at = self._samples[~self._things.take(self._samples)]
        now, then = (values_at(p, at) for p in (planes, self._mixtures.picture))
        is_burnt = (now >= self._levels.white).any(0) & (then < self._levels.white).all(0)
        is_lit = now.sum(0) > _LIT * then.sum(0)
        return bool(is_burnt.sum() > _BURNT * len(at) and is_lit.sum() > _NEW_SCENE * len(at))

    def _relight(self, planes: np.ndarray, ignored: np.ndarray, rate: float) -> float:
        """Put a frame in the background's light, and give its noise there."""
        background, at = self._mixtures.picture, self._samples
        at = at[~(ignored.take(at) | self._things.take(at))]
        at = at if len(at) else self._samples
        now, then, last = (values_at(p, at) for p in (planes, background, self._last))
        light = Light.fitted(now, then)
        change = median(np.abs(now - light.gain * last - light.offset).ravel()).item()
        known = change if self._count == 2 else self._noise
        # For a Gaussian, the median change is about its deviation. One odd frame counts for little.
        self._noise = known + max(rate, 0.1) * (min(change, 2 * known + 1) - known)
        light.remove(planes, background, self._levels.white)
        return max(self._noise, _LEAST_NOISE) / float(light.gain.mean())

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
