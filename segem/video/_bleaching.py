"""Photobleaching: bright things fade towards a background that stays as it is.

That is no change of exposure to a frame as a whole, since most of it is background.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from segem._core import Source
from segem._ops import Exposure, as_float, jittered_indices, median, shape_within

# Tuned on drawn nuclei, and on real ones that were dimmed.
_SAMPLE, _MOST_VALUES, _FEWEST = 2**15, 2**18, 12
_CLEAR, _LOST = 6.0, 2.0  # in deviations of the background: things begin above it, and end under
_FOOT = 0.4  # of their contrast; what is brighter belongs to them
_RANKS = np.array([0.35, 0.85])  # dim and bright ones must both have faded
_SAME_THINGS = np.log(1.5)  # if their area changes by more, things have come or gone
# Things that shrink, and fade sooner at their rims, are leaving the focus, as in a stack of slices.
# For so many frames they are left to fade.
_SHRUNK, _SOFTER, _PAUSE = np.log(0.98), 0.92, 10
_SLIGHT = 0.97  # a gain
_ROUNDS = 8


class Bleaching:
    """Is shown a shot's frames in turn. `exposure` takes the first one to the latest."""

    def __init__(self, bands: int) -> None:
        self._bands = [_Band() for _ in range(bands)]
        self.exposure = Exposure.times(1, bands)

    def see(self, source: Source, light: Exposure) -> None:
        """`light` is the change of exposure that the whole frame shows."""
        grid = shape_within(source.shape, min(_SAMPLE, _MOST_VALUES / len(self._bands)))
        at = jittered_indices(source.shape, grid).ravel()
        at = at if source.valid is None else at[source.valid.ravel()[at]]
        planes = zip(
            as_float(source.at(at), source.nodata).T, light.gain, light.offset, strict=True
        )
        for band, (values, gain, offset) in zip(self._bands, planes, strict=True):
            if len(values := values[np.isfinite(values)]):
                band.see((values - offset) / gain)
        self.exposure = Exposure(*np.array([band.line for band in self._bands], np.float32).T)


@dataclass(frozen=True)
class _Things:
    """The pixels whose contrast is above a `foot`: their count, and their `levels` at two ranks."""

    foot: float
    count: int
    levels: np.ndarray

    @classmethod
    def above(cls, foot: float, contrasts: np.ndarray) -> Self | None:
        """Given the contrasts in order."""
        own = contrasts[np.searchsorted(contrasts, foot) :]
        return cls(foot, len(own), own[np.intp(_RANKS * len(own))]) if len(own) >= _FEWEST else None


class _Band:
    """Each dye fades at its own pace. `line` is the gain and the offset so far."""

    def __init__(self) -> None:
        self.line = 1.0, 0.0
        self._gain, self._ground, self._threshold = 1.0, 0.0, np.inf
        self._key: _Things | None = None
        self._pause = 0
        self._key_gain, self._unfaded = 1.0, 0.0  # and its things' level, had they not faded

    def see(self, values: np.ndarray) -> None:
        some = values[::7]  # of the background alone, since things may grow to cover most of it
        some = some[some < self._threshold] if (some < self._threshold).any() else some
        ground = median(some)
        spread = 1.48 * median(np.abs(some - ground)) + 1e-6 * abs(ground)
        contrasts = np.sort(values[values > ground + _LOST * spread]) - ground
        self._pause = max(0, self._pause - 1)
        if self._pause or not (self._key and self._follows(self._key, contrasts, _LOST * spread)):
            self._start_anew(_standing_out(contrasts, _CLEAR * spread))
        if self._key:
            self._threshold = ground + self._key.foot * self._gain / self._key_gain
        if self._gain < _SLIGHT:
            self.line = self._gain, ground - self._gain * self._ground
        else:
            self.line, self._ground = (1.0, 0.0), ground

    def _start_anew(self, key: _Things | None) -> None:
        """With other things. If they are brighter than the last were, less has faded."""
        if key:
            level = float(key.levels.mean())
            self._gain = float(np.clip(level / (self._unfaded or level), self._gain, 1))
            self._unfaded = level / self._gain
        self._key, self._key_gain = key, self._gain

    def _follows(self, key: _Things, contrasts: np.ndarray, lost: float) -> bool:
        """Whether a frame shows the key frame's things. If so, their gain is taken."""
        gain = self._gain / self._key_gain
        for _ in range(_ROUNDS):
            if not (now := _Things.above(max(gain * key.foot, lost), contrasts)):
                return False
            (dim, bright), growth = now.levels / key.levels, np.log(now.count / key.count)
            gain = float(np.median([dim, 1, bright]))
        is_clear = gain * key.foot > 2 * lost  # noise softens them too
        self._pause = _PAUSE * int(is_clear and growth < _SHRUNK and dim < _SOFTER * bright)
        if self._pause or abs(growth) > _SAME_THINGS:
            return False
        self._gain = min(1, self._key_gain * gain)
        return True


def _standing_out(contrasts: np.ndarray, clear: float) -> _Things | None:
    things = _Things.above(clear, contrasts)
    return things and _Things.above(max(_FOOT * things.levels.mean(), clear / 2), contrasts)
