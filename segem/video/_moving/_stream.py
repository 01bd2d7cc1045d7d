"""Moving objects in a clip of any length, through a window that slides along it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from segem.errors import InputError
from segem.features._filters import resize, shape_within
from segem.features._flow import grey
from segem.image._sampling import reduced
from segem.io._frames import Clip, Frame, Span
from segem.io._raster import ReadOptions
from segem.result import Segmentation
from segem.video._moving._solving import solve
from segem.video._moving._steps import steps
from segem.video._moving._window import Still
from segem.video._results import from_maps, kept

_FLOW_PIXELS = 427 * 240
_GRID_CELLS = 214 * 120
# A window settles a block of frames, and sees some more on either side of it.
_BLOCK, _CONTEXT = 24, 6


def moving_objects(
    clip: Any,
    *,
    step: int = 1,
    start: float | str | None = None,
    end: float | str | None = None,
    channels: str | None = None,
) -> Iterator[Segmentation]:
    """Tell what moves on its own from the background, whether or not the camera moves.

    The objects need not be rigid. Results come in blocks, up to 30 frames behind the reading,
    and memory does not grow with the clip.

    Parameters
    ----------
    clip : path or iterable of arrays
        A video file, a folder of frames, or the frames themselves: at least two.
    step : int
        Use every `step`th frame. A larger step shows slower motion.
    start, end : float or str, optional
        The span to use, in seconds or as a time such as "1:30.5".
    channels : {"rgb", "bgr", "bands"}, optional
        How to take the channels of arrays.

    Returns
    -------
    iterator of Segmentation
        One for each frame. Label 1 is the background. Label 2 is all that moves on its own,
        and is empty where nothing does.

    References
    ----------
    Papazoglou & Ferrari (2013), "Fast object segmentation in unconstrained video".
    Zhang et al. (2015), "Minimum barrier salient object detection at 80 FPS".

    Examples
    --------
    >>> import numpy as np, segem, skimage.data
    >>> frames = np.array([skimage.data.gravel()[:120, :160]] * 10)
    >>> for t, frame in enumerate(frames):
    ...     frame[40:70, 30 + 2 * t : 60 + 2 * t] = 255
    >>> seg = list(segem.moving_objects(frames))[5]
    >>> int(seg.labels[10, 10]), int(seg.labels[55, 55])
    (1, 2)
    """
    return find_moving(Clip(clip, ReadOptions(channels=channels), Span.checked(step, start, end)))


def find_moving(clip: Clip) -> Iterator[Segmentation]:
    """A result for each frame. If reading fails, the frames before that still get theirs."""
    window, frames, failure = _SlidingWindow(), iter(clip), None
    while True:
        try:
            frame = next(frames)
        except StopIteration:
            break
        except Exception as error:
            failure = error
            break
        window.add(kept(frame))
        if len(window.waiting) == _BLOCK + _CONTEXT:
            yield from window.settle(_BLOCK)
    if len(window.stills) == 1 and failure is None:
        raise InputError(f"{clip.name}: has only one frame, and motion needs at least two")
    if window.waiting:
        yield from window.settle(len(window.waiting))
    if failure is not None:
        raise failure


class _SlidingWindow:
    """Only the frames that are `waiting` for a result are held at full size."""

    def __init__(self) -> None:
        self.stills: list[Still] = []
        self.waiting: list[Frame] = []
        self._last_grey: np.ndarray | None = None

    def add(self, frame: Frame) -> None:
        shape = frame.raster.pixels.shape
        grid = shape_within(shape, _GRID_CELLS)
        pixels = reduced(frame.raster, shape_within(shape, _FLOW_PIXELS))
        still, brightness = Still(resize(pixels, grid)), grey(pixels)
        if self._last_grey is not None:
            self.stills[-1].forward, still.backward = steps(self._last_grey, brightness, grid)
        self.stills.append(still)
        self.waiting.append(frame)
        self._last_grey = brightness

    def settle(self, count: int) -> Iterator[Segmentation]:
        """The results of the oldest `count` frames that wait."""
        if len(self.stills) > 1:
            maps = solve(self.stills, self.waiting[0].raster.is_rgb)
        else:  # the clip broke off before any motion could show
            maps = np.zeros((1, *self.stills[0].pixels.shape[:2]), np.float32)
        for moving in maps[-len(self.waiting) :][:count]:
            yield from_maps(self.waiting.pop(0), np.dstack([1 - moving, moving]), {})
        del self.stills[: -len(self.waiting) - _CONTEXT]
