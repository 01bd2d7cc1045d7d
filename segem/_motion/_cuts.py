"""Where a clip's shots begin: not at a flash, a pan or a blank frame; once in a dissolve."""

from collections import deque
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from segem._core import Source
from segem._motion._scenes import Scene, is_plain, thumbnail
from segem._ops import Exposure, resize, shape_within, white

_REMEMBERED = 4  # scenes
_LONGEST_FLASH = 5  # frames; a picture that stays burnt out is another one


@dataclass(frozen=True)
class FrameSignature:
    """What a frame is, in its clip.

    Attributes
    ----------
    scene : Scene
        The same object for all the frames of a shot, and again if a later shot returns to it.
    exposure : Exposure
        Takes the scene's first frame to this one.
    thumbnail : (h, w, C) ndarray
    cut : bool
        Whether the last frame was of another scene.
    blank : bool
        Whether it shows nothing where the scene showed something, as a black or burnt-out
        frame does.
    dissolving : bool
        Whether the scene before the cut may still show through.
    occluded : bool
        Whether the cut may be only something large that passes. The scene's `shot` then goes on.
    """

    scene: Scene
    exposure: Exposure
    thumbnail: np.ndarray
    cut: bool = False
    blank: bool = False
    dissolving: bool = False
    occluded: bool = False

    @property
    def is_clear(self) -> bool:
        """Whether it shows its scene, and nothing else."""
        return not (self.blank or self.dissolving)


class CutFinder:
    """Is shown each frame in turn, with no look-ahead. `scenes` are the latest, newest last."""

    def __init__(self) -> None:
        self.scenes: list[Scene] = []
        self._dissolves: _Dissolves
        self._burnt = 0  # frames in a row

    def see(self, source: Source, expects_occlusion: bool = False) -> FrameSignature:
        """Thumbnails cannot tell a cut from something that sweeps past and fills the view. A
        caller that has just seen its objects being covered `expects_occlusion`."""
        signature = self._classified(source)
        if expects_occlusion and signature.cut and len(self.scenes) > 1:
            before, now = self.scenes[-2:]
            if now.shot is not before.shot:
                now.shot = before.shot
                return replace(signature, occluded=True)
        return signature

    def _classified(self, source: Source) -> FrameSignature:
        small = thumbnail(source)
        top = white(source.pixels if source.pixels.dtype.kind == "u" else small)
        if not self.scenes or self.scenes[-1].shape != small.shape:
            cut, self.scenes = bool(self.scenes), [Scene(small, top)]
            self._dissolves = _Dissolves(small)
            return self._signature(small, cut=cut)

        scene, burnt, self._burnt = self.scenes[-1], self._burnt, 0
        if scene.is_blank(small, top):
            return self._signature(small, blank=True)
        if self._dissolves.goes_on(small):
            scene.restart(small, top)
            return self._signature(small, dissolving=True)
        if scene.follows(small, top):
            if scene.is_swept:  # over a plain wall, say, which is as faint as a blend
                self._dissolves = _Dissolves(small)
            if not self._dissolves.is_under_way(small, top):
                return self._signature(small)
            if self._dissolves.resumes:
                scene.restart(small, top)
                return self._signature(small, dissolving=True)
            self.scenes = [*self.scenes, Scene(small, top)][-_REMEMBERED:]
            return self._signature(small, cut=True, dissolving=True)

        earlier = next((other for other in self.scenes[-2::-1] if other.follows(small, top)), None)
        if not earlier and burnt < _LONGEST_FLASH and scene.is_burnt_out(small):
            self._burnt = burnt + 1
            return self._signature(small, blank=True)
        self._dissolves.cut_to(small)
        scene = earlier or Scene(small, top)
        self.scenes = [*(s for s in self.scenes if s is not scene), scene][-_REMEMBERED:]
        return self._signature(small, cut=True)

    def _signature(self, small: np.ndarray, **findings: bool) -> FrameSignature:
        return FrameSignature(self.scenes[-1], self.scenes[-1].exposure, small, **findings)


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


class _Dissolves:
    """Notices a dissolve, in which no frame is much unlike the one before it.

    Its middle frame is a blend of its ends. In a pan, a wipe or a growth it is not: there, each
    pixel shows one thing or the other. Where the scenes move too much for that test, the middle
    frame still has the contrast of a blend: about half of theirs, in variance.

    `resumes` says if the last one found had already had its cut.
    """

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
