"""Some frames of a clip for a model to learn from: spread evenly, and at one exposure."""

import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from segem._core import ReadOptions, Source
from segem._motion import CutFinder, Sight
from segem._ops import Exposure
from segem.errors import InputError
from segem.io import Clip, Span

_MOST_FRAMES = 32
_TIMES_THE_LIGHT = 3.0  # a frame that is so much darker or brighter than most is night, or a flash


class Excerpt:
    """Iterating reads the frames again, so none is held. `keeps_first` is for a marked one."""

    def __init__(self, path: Path, options: ReadOptions, keeps_first: bool = False) -> None:
        whole = Clip(path, options)
        next(iter(whole))
        count = whole.expected or sum(1 for _ in whole)
        self._clip, finder = Clip(path, options, Span(math.ceil(count / _MOST_FRAMES))), CutFinder()
        sights = {f.index: finder.see(f.source) for f in self._clip if not f.source.is_void}
        if not sights:
            raise InputError(f"{path}: has no valid pixel; all are transparent or nodata")
        #: For each frame that is taken, what brings it to its scene's usual exposure.
        self._corrections = _corrections(_sound(sights) or sights)
        if keeps_first:
            self._corrections.setdefault(0, None)

    def __len__(self) -> int:
        return len(self._corrections)

    def __iter__(self) -> Iterator[Source]:
        for frame in self._clip:
            if frame.index in self._corrections:
                correction = self._corrections[frame.index]
                yield frame.source.exposed(correction) if correction else frame.source


def _sound(sights: dict[int, Sight]) -> dict[int, Sight]:
    levels = {index: np.abs(sight.thumbnail).mean() for index, sight in sights.items()}
    usual = np.quantile(list(levels.values()), 0.75)  # half of a time-lapse may be night
    return {
        index: sight
        for index, sight in sights.items()
        if not (sight.blank or sight.dissolving)
        and usual / _TIMES_THE_LIGHT <= levels[index] <= usual * _TIMES_THE_LIGHT
    }


def _corrections(sights: dict[int, Sight]) -> dict[int, Exposure | None]:
    by_scene = defaultdict(list)
    for sight in sights.values():
        by_scene[sight.scene].append(sight.exposure)
    usual = {
        scene: sorted(exposures, key=lambda exposure: exposure.gain.mean())[len(exposures) // 2]
        for scene, exposures in by_scene.items()
    }
    return {index: s.exposure.inverse().then(usual[s.scene]) for index, s in sights.items()}
