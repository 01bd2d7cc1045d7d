"""Some frames from all along a clip, at one exposure: to learn from, or to see what is to come."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from segem._core import ReadOptions, Source
from segem._motion import CutFinder, FrameSignature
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
        seen = {f.index: finder.see(f.source) for f in self._clip if not f.source.is_void}
        if not seen:
            raise InputError(f"{path}: has no valid pixel; all are transparent or nodata")
        #: For each frame that is taken, what brings it to its scene's usual exposure.
        self._corrections = _corrections(_sound(seen) or seen)
        if keeps_first:
            self._corrections.setdefault(0, None)

    def __len__(self) -> int:
        return len(self._corrections)

    def __iter__(self) -> Iterator[Source]:
        for frame in self._clip:
            if frame.index in self._corrections:
                correction = self._corrections[frame.index]
                yield frame.source.exposed(correction) if correction else frame.source


def _sound(signatures: dict[int, FrameSignature]) -> dict[int, FrameSignature]:
    levels = {index: np.abs(signature.thumbnail).mean() for index, signature in signatures.items()}
    usual = np.quantile(list(levels.values()), 0.75)  # half of a time-lapse may be night
    return {
        index: signature
        for index, signature in signatures.items()
        if signature.is_clear
        and usual / _TIMES_THE_LIGHT <= levels[index] <= usual * _TIMES_THE_LIGHT
    }


def _corrections(signatures: dict[int, FrameSignature]) -> dict[int, Exposure | None]:
    by_scene = defaultdict(list)
    for signature in signatures.values():
        by_scene[signature.scene].append(signature.exposure)
    usual = {
        scene: sorted(exposures, key=lambda exposure: exposure.gain.mean())[len(exposures) // 2]
        for scene, exposures in by_scene.items()
    }
    return {index: s.exposure.inverse().then(usual[s.scene]) for index, s in signatures.items()}


_PREVIEWED = 16
_HORIZON = 5000  # frames; a video's must all be decoded before the first result
_TOO_FAR = np.log(2)  # another exposure than this is night, or a flash


def preview(clip: Clip, given: Any, options: ReadOptions, first: Source) -> Iterator[Source]:
    """Frames from all along the clip that show the scene of the `first`, at its exposure.

    There are none if what the clip was `given` as can be read only once, as a camera or a pipe.
    """
    is_file = isinstance(given, Path) and (given.is_file() or given.is_dir())
    if not (is_file or isinstance(given, Sequence | np.ndarray)):
        return
    step = math.ceil(min(clip.expected or _HORIZON, _HORIZON) / _PREVIEWED)
    ahead = Clip(given, options, replace(clip.span, step=clip.span.step * step))
    finder = CutFinder()
    scene = finder.see(first).scene
    # A frame that cannot be read is reported when its turn comes.
    for frame in islice(ahead.until_failure(), 1, _PREVIEWED):
        if not frame.source.is_void:
            signature = finder.see(frame.source)
            if (
                signature.is_clear
                and signature.scene is scene
                and signature.exposure.size < _TOO_FAR
            ):
                yield frame.source.exposed(signature.exposure.inverse())
