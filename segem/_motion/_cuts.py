"""Where a clip's shots begin: not at a flash, a pan or a blank frame; once in a dissolve."""

from dataclasses import dataclass

import numpy as np

from segem._core import Source
from segem._motion._dissolves import Dissolves
from segem._motion._scene import Scene, thumbnail
from segem._ops import Exposure, white

_REMEMBERED = 4  # scenes
_LONGEST_FLASH = 5  # frames; a picture that stays burnt out is another one


@dataclass(frozen=True)
class Sight:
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
    """

    scene: Scene
    exposure: Exposure
    thumbnail: np.ndarray
    cut: bool = False
    blank: bool = False
    dissolving: bool = False


class CutFinder:
    """Is shown each frame in turn, with no look-ahead. `scenes` are the latest, newest last."""

    def __init__(self) -> None:
        self.scenes: list[Scene] = []
        self._dissolves: Dissolves
        self._burnt = 0  # frames in a row

    def see(self, source: Source) -> Sight:
        small = thumbnail(source)
        top = white(source.pixels if source.pixels.dtype.kind == "u" else small)
        if not self.scenes or self.scenes[-1].shape != small.shape:
            cut, self.scenes = bool(self.scenes), [Scene(small, top)]
            self._dissolves = Dissolves(small)
            return self._sight(small, cut=cut)

        scene, burnt, self._burnt = self.scenes[-1], self._burnt, 0
        if scene.is_blank(small, top):
            return self._sight(small, blank=True)
        if self._dissolves.goes_on(small):
            scene.restart(small, top)
            return self._sight(small, dissolving=True)
        if scene.follows(small, top):
            if scene.is_swept:  # over a plain wall, say, which is as faint as a blend
                self._dissolves = Dissolves(small)
            if not self._dissolves.is_under_way(small, top):
                return self._sight(small)
            if self._dissolves.resumes:
                scene.restart(small, top)
                return self._sight(small, dissolving=True)
            self.scenes = [*self.scenes, Scene(small, top)][-_REMEMBERED:]
            return self._sight(small, cut=True, dissolving=True)

        earlier = next((other for other in self.scenes[-2::-1] if other.follows(small, top)), None)
        if not earlier and burnt < _LONGEST_FLASH and scene.is_burnt_out(small):
            self._burnt = burnt + 1
            return self._sight(small, blank=True)
        self._dissolves.cut_to(small)
        scene = earlier or Scene(small, top)
        self.scenes = [*(s for s in self.scenes if s is not scene), scene][-_REMEMBERED:]
        return self._sight(small, cut=True)

    def _sight(self, small: np.ndarray, **findings: bool) -> Sight:
        return Sight(self.scenes[-1], self.scenes[-1].exposure, small, **findings)
