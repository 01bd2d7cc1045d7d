"""Reading ahead in a clip, to see what its first frame's scene will come to hold."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from segem._core import ReadOptions, Source
from segem._motion import CutFinder
from segem.io import Clip

_FRAMES = 16
_HORIZON = 5000  # frames; a video's must all be decoded before the first result
_TOO_FAR = np.log(2)  # another exposure than this is night, or a flash


def preview(clip: Clip, given: Any, options: ReadOptions, first: Source) -> Iterator[Source]:
    """Frames from all along the clip that show the scene of the `first`, at its exposure.

    There are none if what the clip was `given` as can be read only once, as a camera or a pipe.
    """
    is_file = isinstance(given, Path) and (given.is_file() or given.is_dir())
    if not (is_file or isinstance(given, Sequence | np.ndarray)):
        return
    step = math.ceil(min(clip.expected or _HORIZON, _HORIZON) / _FRAMES)
    ahead, finder = (
        Clip(given, options, replace(clip.span, step=clip.span.step * step)),
        CutFinder(),
    )
    scene = finder.see(first).scene
    # A frame that cannot be read is reported when its turn comes.
    for frame in islice(ahead.until_failure(), 1, _FRAMES):
        if not frame.source.is_void:
            sight = finder.see(frame.source)
            is_clear = not (sight.blank or sight.dissolving) and sight.exposure.size < _TOO_FAR
            if is_clear and sight.scene is scene:
                yield frame.source.exposed(sight.exposure.inverse())
