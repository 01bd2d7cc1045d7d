"""`BackgroundModel`: what moves before a fixed camera, live."""

from typing import Any

from segem._core import ReadOptions
from segem._motion import Background, against
from segem.errors import InputError
from segem.io import DEFAULT_RATE, read_source
from segem.result import Segmentation


class BackgroundModel:
    """Learns a fixed camera's background from a stream of frames, with no look-ahead.

    It sets its thresholds from the noise, and leaves out shadows, changes of light and swaying
    scenery. A thing that stops is kept for 250 frames. One that is in the first frame is found as
    it leaves its place, which is then learnt at once.

    Parameters
    ----------
    channels : {"rgb", "bgr", "bands"}, optional
        As for `segment_image`.

    See Also
    --------
    moving_objects : for a whole clip, from any camera.

    References
    ----------
    Stauffer & Grimson (1999), "Adaptive background mixture models for real-time tracking".

    Examples
    --------
    >>> live = BackgroundModel()
    >>> for x in (None, 5, 30):
    ...     frame = np.full((40, 60), 200, np.uint8)
    ...     if x:
    ...         frame[10:30, x : x + 20] = 20
    ...     print(live.update(frame).labels[20, [15, 40]])
    [1 1]
    [2 1]
    [1 2]
    """

    def __init__(self, *, channels: str | None = None) -> None:
        self._reading = ReadOptions(channels=channels)
        self._background = Background(DEFAULT_RATE)
        self._shape: tuple[int, ...] | None = None
        self._count = 0

    def update(self, frame: Any, *, valid: Any = None) -> Segmentation:
        """Segment the next frame, and learn from it. Label 1 is the background, and 2 the rest.

        `valid` is nonzero on the pixels to watch, as for `segment_image`.
        """
        source = read_source(frame, self._reading, valid)
        self._shape = self._shape or source.pixels.shape
        if source.pixels.shape != self._shape:
            raise InputError(
                f"frame {self._count} has the shape {source.pixels.shape}, "
                f"but those before it have {self._shape}"
            )
        self._count += 1
        return Segmentation._of(against(self._background, source), index=self._count - 1)
