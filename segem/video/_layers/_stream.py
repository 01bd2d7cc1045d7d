"""Layers frame after frame: found once, near the start, and then followed."""

from collections import deque
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from segem.errors import InputError
from segem.image._settings import checked_k
from segem.io._frames import Clip, Span
from segem.io._raster import ReadOptions
from segem.result import Segmentation, count_labels
from segem.video._affine import affine_flow, regridded
from segem.video._layers._em import Layers, follow
from segem.video._layers._evidence import View, compare
from segem.video._layers._start import Search
from segem.video._results import from_maps, kept

# While nothing moves apart, the first frame is compared with ever later ones: these many frames on.
_GAPS = (1, 2, 4, 6, 9, 12, 15)
_FARTHEST = 12  # pixels of the working grid. A camera that has moved more ends the look-ahead
_REHEARSAL = 6  # frames: about what the flower garden takes to settle


def motion_layers(
    clip: Any,
    k: int | str = "auto",
    *,
    step: int = 1,
    start: float | str | None = None,
    end: float | str | None = None,
    channels: str | None = None,
) -> Iterator[Segmentation]:
    """Split a clip into layers that each move as one: by a shift, turn, zoom or shear.

    Parameters
    ----------
    clip : path or iterable of arrays
        A video file, a folder of frames, or the frames themselves: two or more.
    k : int or "auto"
        The number of layers. "auto" chooses up to 8, once, within the first 16 frames.
    step : int
        Take every `step`th frame. Motions then lead to the next frame taken.
    start, end : float or str, optional
        The part to take, in seconds or as a time such as "1:30.5".
    channels : {"rgb", "bgr", "bands"}, optional
        As for `segment_image`.

    Returns
    -------
    iterator of Segmentation
        One for each frame. Labels are ordered in the first, largest first, and keep their meaning.
        `motion` is (k, 2, 3): for each layer, it takes (x, y, 1) of this frame to (x, y) of the
        next, in pixels. The last frame continues the motion before it.

    See Also
    --------
    moving_objects : for things that bend, such as people and animals.

    References
    ----------
    Wang & Adelson (1994), "Representing moving images with layers".

    Examples
    --------
    >>> import numpy as np, segem, skimage.data
    >>> grass, gravel = skimage.data.grass(), skimage.data.gravel()
    >>> frames = [grass[:120, :160].copy() for _ in range(3)]
    >>> for t, frame in enumerate(frames):
    ...     frame[30:90, 40 + 3 * t : 100 + 3 * t] = gravel[:60, :60]
    >>> seg = next(segem.motion_layers(frames))
    >>> seg.k, round(seg.motion[1, 0] @ (70, 60, 1))
    (2, 73)
    """
    frames = Clip(clip, ReadOptions(channels=channels), Span.checked(step, start, end))
    return find_layers(frames, checked_k(k))


def find_layers(clip: Clip, k: int | None) -> Iterator[Segmentation]:
    """Each frame's layers. If reading fails, that is raised after the frames that were read."""
    failures: list[Exception] = []
    options = {"k": k or "auto"}
    views = _views(clip, failures)
    opening = list(islice(views, 2))
    if len(opening) == 2:
        guess = _first_layers(opening, views, k)
        for count, (view, layers) in enumerate(_followed(chain(_drained(opening), views), guess)):
            if count == 0:
                order = _largest_first(_result(view, layers, options))
            yield _result(view, layers.only(order), options)
    elif not failures:
        raise InputError(f"{clip.name}: has only one frame, and motion needs two or more")
    elif opening:
        yield _result(opening[0], Layers.at_rest(k or 1, opening[0].shape), options)
    if failures:
        raise failures[0]


def _views(clip: Clip, failures: list[Exception]) -> Iterator[View]:
    try:
        for frame in clip:
            yield View(kept(frame))
    except Exception as error:
        failures.append(error)


def _drained(views: list[View]) -> Iterator[View]:
    """Each view in turn, let go of once it is given."""
    while views:
        yield views.pop(0)


def _first_layers(opening: list[View], later: Iterator[View], k: int | None) -> Layers:
    """The first frame's layers. Frames that it takes from `later` are added to `opening`."""
    first = opening[0]
    if k == 1:
        return Layers.at_rest(1, first.shape)
    for gap in _GAPS:
        opening.extend(islice(later, gap + 1 - len(opening)))
        search = Search(first, compare(first, opening[-1])[0])
        layers = search.needed()
        moved = np.abs(affine_flow(layers.motions[0], first.shape)).max()
        if len(layers) > 1 or len(opening) <= gap or moved > _FARTHEST:
            break
    layers = search.exactly(k, layers) if k else layers
    each_frame = np.eye(2, 3) + (layers.motions - np.eye(2, 3)) / (len(opening) - 1)
    layers = Layers(layers.maps, each_frame)
    if len(layers) == 1:
        return layers
    opening.extend(islice(later, max(0, _REHEARSAL - len(opening))))
    return _rehearsed(opening[:_REHEARSAL], layers)


def _rehearsed(views: list[View], layers: Layers) -> Layers:
    """Follow the layers there and back, so that the first frame too has a past to lean on."""
    for way in (views, views[::-1]):
        _, last = deque(_followed(iter(way), layers), maxlen=1).pop()
        layers = last.backwards()
    return layers


def _followed(views: Iterator[View], guess: Layers) -> Iterator[tuple[View, Layers]]:
    view, behind = next(views), None
    for following in views:
        ahead, back = compare(view, following)
        layers = follow(view, ahead, behind, guess)
        yield view, layers
        view, behind, guess = following, back, layers.moved_on()
    yield view, follow(view, None, behind, guess)


def _largest_first(seg: Segmentation) -> np.ndarray:
    return np.argsort(np.negative(count_labels(seg.labels, seg.k)), kind="stable")


def _result(view: View, layers: Layers, options: dict[str, Any]) -> Segmentation:
    height, width = view.frame.raster.pixels.shape[:2]
    motions = [regridded(motion, view.shape, (height, width)) for motion in layers.motions]
    return from_maps(view.frame, np.moveaxis(layers.maps, 0, 2), options, np.array(motions))
