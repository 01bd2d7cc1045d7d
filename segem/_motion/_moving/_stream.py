"""Moving objects in a clip of any length, through a window that slides along it."""

from collections.abc import Iterable, Iterator

import numpy as np

from segem._core import Result
from segem._motion._grids import working_shape
from segem._motion._moving._close_ups import KeyFrame
from segem._motion._moving._solving import solve
from segem._motion._moving._steps import steps
from segem._motion._moving._window import Still
from segem._motion._results import from_maps
from segem._ops import grey, resize
from segem.features import Network
from segem.io import Frame

_FLOW_PIXELS = 427 * 240
_GRID_PIXELS = 214 * 120
# A window settles its frames but for some on either side, where the clip goes on. Motion that is
# slow, or a camera's shake, shows only in a long one; so the clip's last window is as long as any.
_WINDOW, _CONTEXT = 36, 6
_KEY_EVERY = 4  # frames; showing the network more of them gains nothing on DAVIS


def by_flow(frames: Iterable[Frame], network: Network | None = None) -> Iterator[Result]:
    """A result for each frame."""
    window = _SlidingWindow()
    for n, frame in enumerate(frames):
        if window.is_due:
            yield from window.settle(len(window.waiting) - _CONTEXT)
        is_key = n % _KEY_EVERY == 0
        window.add(frame, KeyFrame(frame.source, network) if network and is_key else None)
    if window.waiting:
        yield from window.settle(len(window.waiting))


class _SlidingWindow:
    """Only key frames, and those that are `waiting` for a result, are held at full size."""

    def __init__(self) -> None:
        self.stills: list[Still] = []
        self.waiting: list[Frame] = []
        self._last_grey: np.ndarray | None = None

    @property
    def is_due(self) -> bool:
        """Whether another frame would push out some of the context of those that wait."""
        return len(self.stills) == _WINDOW and len(self.waiting) >= _WINDOW - _CONTEXT

    def add(self, frame: Frame, key: KeyFrame | None) -> None:
        shape = frame.source.pixels.shape
        grid = working_shape(shape, _GRID_PIXELS)
        pixels = frame.source.reduced(working_shape(shape, _FLOW_PIXELS))
        still, brightness = Still(resize(pixels, grid), key), grey(pixels)
        if self._last_grey is not None:
            self.stills[-1].forward, still.backward = steps(self._last_grey, brightness, grid)
        self.stills = [*self.stills, still][-_WINDOW:]
        self.waiting.append(frame)
        self._last_grey = brightness

    def settle(self, count: int) -> Iterator[Result]:
        """The results of the oldest `count` frames that wait."""
        if len(self.stills) > 1:
            maps = solve(self.stills, self.waiting[0].source.is_rgb)
        else:  # the clip broke off before any motion could show
            maps = np.zeros((1, *self.stills[0].pixels.shape[:2]), np.float32)
        for moving in maps[-len(self.waiting) :][:count]:
            yield from_maps(self.waiting.pop(0), np.dstack([1 - moving, moving]), {})
