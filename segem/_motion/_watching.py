"""What moves in a clip, by the method that suits its camera."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, groupby, islice
from operator import itemgetter
from typing import Any

import numpy as np

from segem._core import Result, Source
from segem._motion._background._model import Background
from segem._motion._background._results import against
from segem._motion._camera import is_fixed, is_quiet
from segem._motion._moving._stream import by_flow
from segem.errors import InputError
from segem.features import load_network
from segem.io import DEFAULT_RATE, Clip, Frame, read_image

CAMERAS = AUTO, FIXED, MOVING = "auto", "fixed", "moving"

# The camera is judged a block of frames at a time. The opening also teaches the background.
_OPENING, _BLOCK = 50, 25
_MEDIAN_OF = 12  # frames, at most
_MEDIAN_AFTER = 30  # frames; sooner, its blur is taken for the look of leaves and of slow things
_FEWEST = 16  # in fewer frames, things hardly leave their places
_NO_NETWORK = (
    "a fixed camera's background is learnt without the network; "
    'to use it all the same, give --camera moving, or camera="moving"'
)


def find_moving(
    clip: Clip, camera: str = AUTO, valid: Any = None, deep: str | None = None
) -> Iterator[Result]:
    """A result for each frame. If reading fails, the frames before that still get theirs."""
    network = load_network(deep) if deep else None
    notes: tuple[str, ...] = (f"{clip.name}: {_NO_NETWORK}",) if deep else ()
    for taken, run in groupby(_blocks(clip, camera, valid), itemgetter(0)):
        blocks = (block for _, block in run)
        results = _by_background(blocks) if taken == FIXED else by_flow(_frames(blocks), network)
        for result in results:
            result._options = {"camera": taken}
            if taken == FIXED:
                result._notes, notes = notes, ()
            elif deep:
                result._options["deep"] = deep
            yield result
    clip.raise_failure()


def _blocks(clip: Clip, camera: str, valid: Any) -> Iterator[tuple[str, deque[Frame]]]:
    """The frames, a block at a time, with the camera to take for each block."""
    frames, taken = _within(valid, clip.until_failure()), None
    while block := deque(islice(frames, _BLOCK if taken else _OPENING)):
        if taken is None and len(block) == 1 and not clip.failure:
            raise InputError(f"{clip.name}: has only one frame, and motion needs at least two")
        taken = _judged([frame.source for frame in block], taken) if camera == AUTO else camera
        yield taken, block


def _judged(block: list[Source], before: str | None) -> str:
    """Flow also serves a fixed camera, where the clip is too short to learn its background."""
    is_too_short = before != FIXED and len(block) < _FEWEST
    if before is None and _FEWEST <= len(block) < _OPENING:
        is_too_short = not is_quiet(block)
    return MOVING if is_too_short or not is_fixed(block) else FIXED


def _within(valid: Any, frames: Iterator[Frame]) -> Iterator[Frame]:
    """The mask is read once, when the first frame shows what size it must have."""
    for n, frame in enumerate(frames):
        if n == 0 and valid is not None:
            valid = (
                read_image(replace(frame.source, valid=None), valid=valid).require_pixels().valid
            )
        yield replace(frame, source=read_image(frame.source, valid=valid))


def _frames(blocks: Iterator[deque[Frame]]) -> Iterator[Frame]:
    """A block lets go of each frame as it is taken."""
    for block in blocks:
        while block:
            yield block.popleft()


def _by_background(blocks: Iterator[deque[Frame]]) -> Iterator[Result]:
    first = next(blocks)
    seconds = first[-1].time - first[0].time
    background = Background((len(first) - 1) / seconds if seconds > 0 else DEFAULT_RATE)
    _prime(background, [frame.source for frame in first])
    for frame in _frames(chain([first], blocks)):
        yield replace(against(background, frame.source), index=frame.index, time=frame.time)


def _prime(background: Background, opening: list[Source]) -> None:
    """Run backwards to the first frame, so as to know what lies behind the things that are in it.

    In the opening's median, fast things have vanished. Shown twice, it keeps still, and so gives
    away their ghosts even where others would keep passing over them.
    """
    some = np.array([source.pixels for source in opening[:: 1 + len(opening) // _MEDIAN_OF]])
    some.partition(len(some) // 2, axis=0)
    median = replace(opening[0], pixels=some[len(some) // 2])
    backwards = opening[:0:-1]
    for source in (*backwards[:_MEDIAN_AFTER], median, median, *backwards[_MEDIAN_AFTER:]):
        background.update(source)
