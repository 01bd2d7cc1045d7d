"""Segmenting video by its looks, with labels that keep their meaning from frame to frame."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import repeat
from typing import Any, TypeVar

import numpy as np

from segem._files import PathLike
from segem._load import load_segmenter
from segem.errors import SegemError
from segem.features._table import FLOW
from segem.image._picture import Picture
from segem.image._segmenter import ImageSegmenter
from segem.image._settings import Settings
from segem.io._frames import Clip, Span
from segem.result import Segmentation
from segem.video._cuts import is_cut, thumbnail
from segem.video._flow_feature import with_flow
from segem.video._results import kept
from segem.video._shots import fit_shot, outgrows
from segem.video._tracking import Tracker

Item = TypeVar("Item")


class VideoSegmenter:
    """Segments a stream of frames, with no look-ahead.

    A label keeps its meaning within a shot, and is empty while its object is away. At a cut the
    model is fitted anew, and that frame's result has `cut` set.

    Parameters
    ----------
    k : int or "auto"
        "auto" chooses on the first frame, and then keeps that number.
    model : ImageSegmenter or path, optional
        A fixed model, which is never refitted and brings its own settings.
    **settings
        As for `ImageSegmenter`. The features may include "flow". A shot's first frame has none
        yet, so its labels are then settled on the second.

    Examples
    --------
    >>> live = VideoSegmenter(k=2)
    >>> for x in (5, 10, 15):
    ...     frame = np.zeros((40, 60), np.uint8)
    ...     frame[10:30, x : x + 20] = 255
    ...     print(live.update(frame).segments[1].pixels)
    400
    400
    400
    """

    def __init__(
        self,
        k: int | str = "auto",
        *,
        model: ImageSegmenter | PathLike | None = None,
        **settings: Any,
    ) -> None:
        self._tracker: Tracker | None = None
        self._fixed = model is not None
        if model is None:
            self._settings = Settings.checked(k, True, **settings)
        else:
            self._tracker = Tracker(load_segmenter(model)._model, adapts=False)
            given = settings if k == "auto" else settings | {"k": k}
            self._settings = self._tracker.model.embedding.settings.for_reading(given)
        self._count, self._awaits_flow = 0, False
        self._chosen: int | None = None
        self._last: Picture | None = None
        self._thumbnail: np.ndarray | None = None

    def update(self, frame: Any, *, valid: Any = None, extra: Any = None) -> Segmentation:
        """Segment the next frame. `valid` and `extra` are its own, as for `segment_image`."""
        seg = self._segment(Picture.read(frame, self._settings.reading, valid, extra))
        self._count += 1
        return replace(seg, index=self._count - 1)

    def _segment(self, picture: Picture, following: Picture | None = None) -> Segmentation:
        small = thumbnail(picture.raster)
        cut = self._thumbnail is not None and (
            is_cut(self._thumbnail, small) or self._outgrown(picture, small)
        )
        refit = not self._fixed and (cut or self._awaits_flow)
        if FLOW in self._settings.features:
            before, self._last = None if cut else self._last, picture
            picture = with_flow(picture, before, following)
            self._awaits_flow = before is None and following is None
        if self._tracker is None or (refit and not picture.is_void):
            self._tracker = self._fit(picture.require_pixels())
        self._thumbnail = small
        return replace(self._tracker.segment(picture), cut=cut)

    def _outgrown(self, picture: Picture, small: np.ndarray) -> bool:
        if self._fixed or self._tracker is None:
            return False
        return outgrows(small, self._tracker.model.embedding.scaling_for(picture))

    def _fit(self, picture: Picture) -> Tracker:
        model = fit_shot(picture, replace(self._settings, k=self._settings.k or self._chosen))
        if len(model.parameters) > 1 and not self._awaits_flow:  # a blank frame chooses nothing
            self._chosen = model.k
        return Tracker(model, adapts=True)

    def _run(self, clip: Clip) -> Iterator[Segmentation]:
        frames = ((frame, Picture(kept(frame).raster)) for frame in clip)
        looks_ahead = FLOW in self._settings.features
        for (frame, picture), after in (
            _with_next(frames) if looks_ahead else zip(frames, repeat(None))
        ):
            seg = self._segment(picture, after[1] if after else None)
            yield replace(seg, index=frame.index, time=frame.time)


def segment_video(
    clip: Any,
    k: int | str = "auto",
    *,
    model: ImageSegmenter | PathLike | None = None,
    step: int = 1,
    start: float | str | None = None,
    end: float | str | None = None,
    **settings: Any,
) -> Iterator[Segmentation]:
    """Segment each frame of a clip, as `VideoSegmenter` does, in memory that does not grow.

    Parameters
    ----------
    clip : path or iterable
        A video, an animation or TIFF stack, a folder of frames, or any iterable of images.
    k, model, **settings
        As for `VideoSegmenter`.
    step : int
        Take every this many frames.
    start, end : seconds, or a time such as "1:30.5"
        Frames without timestamps count as 25 a second.

    Yields
    ------
    Segmentation
        With the frame's `index` and `time`. A cut-off file raises after its last whole frame.
    """
    segmenter = VideoSegmenter(k, model=model, **settings)
    return segmenter._run(Clip(clip, segmenter._settings.reading, Span.checked(step, start, end)))


def _with_next(items: Iterator[Item]) -> Iterator[tuple[Item, Item | None]]:
    """Each item with the one after it. If the source fails, what it gave is still passed on."""
    current = next(items, None)
    while current is not None:
        try:
            following = next(items, None)
        except SegemError:
            yield current, None
            raise
        yield current, following
        current = following
