"""`track`: objects whose ids last from frame to frame."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from segem.errors import InputError
from segem.result import Segmentation

if TYPE_CHECKING:
    from segem.measure import Objects


def track(
    results: Iterable[Segmentation],
    which: int | str | Iterable[int | str],
    *,
    split: bool = False,
    min_area: float | None = None,
) -> Iterator["Objects"]:
    """Find the objects in each frame's result, and give each an id that lasts.

    An id lasts through crossings, in which things that have run together are parted again,
    through jumps of the stage, and through gaps of up to 50 frames. It ends at a cut, and is never
    given twice. There is no look-ahead, and memory does not grow with the clip.

    Parameters
    ----------
    results : iterable of Segmentation
        A clip's, in order: from `moving_objects`, `segment_video` or any segmenter.
    which, split, min_area
        As for `Segmentation.objects`.

    Returns
    -------
    iterator of Objects
        One for each result. Its `labels` hold the ids, and its `table()` starts with the
        frame's number and time.

    Examples
    --------
    >>> frames = np.zeros((20, 40, 100), np.uint8)
    >>> for t, frame in enumerate(frames):
    ...     frame[10:22, 4 * t : 12 + 4 * t] = frame[16:28, 88 - 4 * t : 100 - 4 * t] = 255
    >>> *_, last = segem.track(segem.segment_video(frames, k=2, by="pixels"), "brightest")
    >>> last.table()["id"].tolist(), last.table()["x0"].tolist()
    ([1, 2], [76, 12])
    """
    from segem.measure import Query, tracked

    if not isinstance(results, Iterable):
        raise InputError(f"track takes a result for each frame; got {type(results).__name__}")
    return tracked(map(_checked, results), Query.checked(which, split, min_area))


def _checked(result: Any) -> Segmentation:
    if not isinstance(result, Segmentation):
        raise InputError(
            "track takes results, as from moving_objects(clip) or segment_video(clip); "
            f"got {type(result).__name__}"
        )
    return result
