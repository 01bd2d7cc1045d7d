"""Noticing a dissolve, in which no frame is much unlike the one before it.

Its middle frame is a blend of its ends. In a pan, a wipe or a growth it is not: there, each pixel
shows one thing or the other. Where the scenes move too much for that test, the middle frame still
has the contrast of a blend: about half of theirs, in variance.
"""

from collections import deque
from dataclasses import dataclass
from typing import Self

import numpy as np

from segem._motion._scene import Scene, is_plain
from segem._ops import resize, shape_within

# Tuned on dissolves between the DAVIS clips, against the clips themselves.
_COARSE = 16 * 10  # pixels; at this size, motion changes little
_SPANS = (2, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # frames
_UNLIKE = 0.65  # the ends correlate by less
_BLEND = 0.25  # of the difference between the ends; a blend of them misses the middle by less
_LEAST_SHARE = 0.2  # that each end has in the middle
# Of the sum of the ends' coarse and fine energies. An even blend of unlike pictures has a quarter.
_FAINT = np.array([0.4, 0.33])
_SAME_MEAN = 0.1
_LEAST_PACE = 0.2  # of the pace so far; a dissolve that slows to less is over


@dataclass(frozen=True)
class _Frame:
    """A thumbnail; a coarse `vector` of it that no exposure changes; its mean; and its `energies`,
    which are the variances of its values and of their steps."""

    picture: np.ndarray
    vector: np.ndarray
    mean: float
    energies: np.ndarray

    @classmethod
    def of(cls, picture: np.ndarray) -> Self:
        coarse = resize(picture, shape_within(picture.shape[:2], _COARSE)).astype(float)
        vector = (coarse - coarse.mean((0, 1))).ravel()
        steps = (picture[::2, 1:] - picture[::2, :-1]).astype(float)
        energies = np.array([vector @ vector, np.vdot(steps, steps)])
        return cls(picture, vector / (np.sqrt(energies[0]) or 1), coarse.mean(), energies)


class Dissolves:
    """Keeps the latest thumbnails. `resumes` says if the last one found had already had its cut."""

    def __init__(self, first: np.ndarray) -> None:
        self._frames = deque([_Frame.of(first)], maxlen=_SPANS[-1] + 1)
        self._origin: _Frame | None = None  # of the scene that is fading out
        self._age = 0
        self._has_dissolved = self.resumes = False

    def is_under_way(self, picture: np.ndarray, white: float) -> bool:
        """Whether this frame, with those since the last cut, is far into a dissolve."""
        frames = self._frames
        frames.append(end := _Frame.of(picture))
        for span in (span for span in _SPANS if span < len(frames)):
            start, middle = frames[-1 - span], frames[-1 - span // 2]
            if (
                abs(start.vector @ end.vector) < _UNLIKE
                and (_is_blend(middle, start, end) or _is_as_faint_as_a_blend(middle, start, end))
                and not is_plain(start.picture)
                and not Scene(start.picture, white).follows(picture, white)
            ):
                self.resumes = self._has_dissolved and len(frames) <= min(1.5 * span, _SPANS[-1])
                self._begin(end, start, span, has_dissolved=True)
                return True
        return False

    def cut_to(self, picture: np.ndarray) -> None:
        """A cut may be the first step of a quick dissolve."""
        last = self._frames[-1]
        origin = None if is_plain(last.picture) else last
        self._begin(_Frame.of(picture), origin, 1, has_dissolved=False)

    def goes_on(self, picture: np.ndarray) -> bool:
        """Whether this frame has still less than the last of the scene before the cut."""
        if self._origin is not None:
            frame = _Frame.of(picture)
            if _shares(frame, self._frames[-1], self._origin)[1] < -_LEAST_PACE / self._age:
                self._begin(frame, self._origin, self._age + 1, has_dissolved=True)
                return True
        self._origin = None
        return False

    def _begin(self, frame: _Frame, origin: _Frame | None, age: int, has_dissolved: bool) -> None:
        self._origin, self._age, self._has_dissolved = origin, age, has_dissolved
        self._frames.clear()
        self._frames.append(frame)


def _shares(frame: _Frame, first: _Frame, second: _Frame) -> np.ndarray:
    """How much of two others make up a frame."""
    return np.linalg.lstsq(np.column_stack([first.vector, second.vector]), frame.vector)[0]


def _is_blend(middle: _Frame, start: _Frame, end: _Frame) -> bool:
    shares = _shares(middle, start, end)
    error = np.linalg.norm(shares[0] * start.vector + shares[1] * end.vector - middle.vector)
    return shares.min() > _LEAST_SHARE and error < _BLEND * np.linalg.norm(
        end.vector - start.vector
    )


def _is_as_faint_as_a_blend(middle: _Frame, start: _Frame, end: _Frame) -> bool:
    ends, mean = start.energies + end.energies, (start.mean + end.mean) / 2
    return bool(
        abs(middle.mean - mean) < _SAME_MEAN * abs(mean)
        and (middle.energies < _FAINT * ends).all()
        and (middle.energies > ends / 8).all()
        and middle.energies[1] < min(start.energies[1], end.energies[1])
    )
