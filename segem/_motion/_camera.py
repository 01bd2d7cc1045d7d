"""Telling a fixed camera from a moving one."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import cv2
import numpy as np

from segem._core import Source
from segem._motion._affine import affine_flow, dominant_motion
from segem._motion._grids import working_shape
from segem._motion._moving._steps import blank_ground
from segem._ops import as_bytes, blur, dense_flow, grey, length, warp

_PIXELS = 320 * 240
_VIEWS = 4  # frames of a block that are compared
# Set on highway, the DAVIS clips and generated scenes.
_LEAST_SHIFT = 0.5  # pixels; a mast trembles by less
_CLEARLY = 2.0  # times less error
_LEAST_SHARE = 0.1  # of the picture; less that moves as one is a thing on a blank ground
_LEAST_ERROR, _UNCHANGED = 0.5, 5.0  # in grey levels
_QUIET = 0.75  # of the picture


def is_fixed(sources: Sequence[Source]) -> bool:
    """Whether the view stays put over some frames, whatever moves in it and however it is lit."""
    return not any(_has_moved(*pair) for pair in _pairs(sources))


def is_quiet(sources: Sequence[Source]) -> bool:
    """Whether most of a fixed view keeps its look, as a crowd or smoke does not."""
    changes = (blur(first.astype(np.float32) - second, 1.5) for first, second in _pairs(sources))
    return all(np.mean(np.abs(change) < _UNCHANGED) > _QUIET for change in changes)


def _pairs(sources: Sequence[Source]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Small grey views some frames apart, in the same light."""
    if not (usable := [source for source in sources if not source.is_void]):
        return
    shape = working_shape(usable[0].shape, _PIXELS)
    picks = np.unique(np.linspace(0, len(usable) - 1, _VIEWS).astype(int))
    views = as_bytes(*(grey(usable[n].reduced(shape)) for n in picks))
    for first, second in (*pairwise(views), (views[0], views[-1])):
        gain = (np.median(first) + 1) / (np.median(second) + 1)
        yield first, cv2.convertScaleAbs(second, alpha=float(gain))


def _has_moved(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether more of the picture has changed its place than has kept it."""
    if any(blank_ground(blur(view.astype(np.float32), 2)) is not None for view in (first, second)):
        return False  # no motion of the camera would show
    flow = dense_flow(first, second)
    before, after = (_detail(view) for view in (first, second))
    staying, flowing = (_error(before, other) for other in (after, warp(after, flow)))
    camera = affine_flow(dominant_motion(flow, np.ones(first.shape, np.float32)), first.shape)
    following = _error(before, warp(after, camera))
    is_shifted = length(camera) > _LEAST_SHIFT
    moved = np.mean((staying > _CLEARLY * following) & is_shifted)
    stayed = np.mean(following > _CLEARLY * staying)
    if moved > max(stayed, _LEAST_SHARE):
        return True
    # With a fast camera or deep parallax no one motion fits, but then no detail is where it was.
    contrast = np.maximum(_error(before, 0 * before), _error(after, 0 * after))
    has_detail = contrast > _CLEARLY * np.quantile(np.minimum(staying, flowing), 0.1)
    kept = np.mean(has_detail & (contrast > _CLEARLY * staying))
    return bool(kept < _LEAST_SHARE * np.mean(has_detail) and np.mean(has_detail) > 0.5)


def _detail(view: np.ndarray) -> np.ndarray:
    """Without the noise, which interpolating would even out, and without broad changes of light."""
    values = view.astype(np.float32)
    return blur(values, 1) - blur(values, 6)


def _error(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return cv2.blur(np.abs(first - second), (7, 7)) + _LEAST_ERROR
