"""`follow`: objects that are marked in one frame, in all the later ones."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from segem._motion import Briefing, follow_marked
from segem._util import PathLike
from segem.image import with_warnings
from segem.io import Clip, Span
from segem.result import Segmentation


def follow(
    clip: Any,
    mask: Any = None,
    *,
    box: Any = None,
    inside: Any = None,
    outside: Any = None,
    scribbles: Any = None,
    names: Sequence[str] | Mapping[int, str] | str | None = None,
    deep: bool | PathLike = False,
    step: int = 1,
    start: float | str | None = None,
    end: float | str | None = None,
    fps: float | str | None = None,
    channels: str | None = None,
) -> Iterator[Segmentation]:
    """Follow one or several objects from the frame in which they are marked.

    An object that gets hidden is sought until it shows again. There is no look-ahead, and memory
    does not grow with the clip.

    Parameters
    ----------
    clip : path or iterable of arrays
        A video file, a folder of frames, or the frames themselves.
    mask : (H, W) array, a path, or {frame index: mask}
        The objects in the first frame. 0 becomes label 1, and the other values, in order, 2, 3 and
        so on. A mask with no 0, such as a result's labels, keeps its numbers. Masks for later
        frames correct the objects from there on; a folder holds them as 000012.png.
    box, inside, outside, scribbles
        In place of the first frame's mask, as for `segment_image`.
    names : sequence of str, or {label: name}, optional
        For the labels in order, the background's too.
    deep : bool, a model's name on huggingface.co, or a folder
        Also match a pretrained network's features. It needs the `[deep]` extra.
    step, start, end, fps, channels
        As for `segment_video`. Frame indexes count the frames that are left out too.

    Returns
    -------
    iterator of Segmentation
        One for each frame. At a cut, a result has `cut` set and a warning is given. The objects'
        labels are then empty until their shot comes back, or a later mask marks them.

    Examples
    --------
    >>> import numpy as np, segem, skimage.data
    >>> frames = np.array([skimage.data.gravel()[:120, :160]] * 6)
    >>> for t, frame in enumerate(frames):
    ...     frame[40:70, 30 + 5 * t : 60 + 5 * t] = 255
    >>> *_, last = segem.follow(frames, mask=frames[0] == 255)
    >>> int(last.labels[55, 40]), int(last.labels[55, 80])
    (1, 2)
    """
    briefing = Briefing.checked(mask, box, inside, outside, scribbles, names, deep, channels)
    frames = Clip(clip, briefing.settings.reading, Span.checked(step, start, end, fps))
    return (with_warnings(Segmentation._of(result)) for result in follow_marked(frames, briefing))
