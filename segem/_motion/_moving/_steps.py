"""What two neighbouring frames show: the background's motion, and what departs from it."""

from dataclasses import dataclass

import cv2
import numpy as np

from segem._motion._affine import REST, affine_flow, dominant_motion, regridded
from segem._ops import (
    Flow,
    Shape,
    as_bytes,
    blur,
    border,
    flow_both_ways,
    gradient,
    length,
    median,
    regridded_flow,
    resize,
    warp,
)
from segem._util import thread_map

# Flow that misses its start by this share of its own motion is trusted half; tuned on DAVIS 2016.
_FORWARD_BACKWARD = 0.35
_CAMERA_PIXELS = 1600  # with fewer, its motion wavers enough to show in a slow object
# Set by hand, on generated clips with noise and compression. Brightness runs from 0 to 255.
_LEAST_CHANGE = 1.5
_BLANK_SLOPE = 1.0
_MISFIT = 0.1  # in pixels: the background's motion is known no better
_MARGIN = 3  # the flow must leave this many times less squared error than the background's motion
_BLANK_BORDER = 0.85  # a share of its length


@dataclass(frozen=True)
class Step:
    """From a frame to its neighbour, on the working grid and in its pixels.

    Attributes
    ----------
    flow : (h, w, 2)
    hold : (h, w)
        From 1 where a track can be followed along the flow, to 0 where it breaks.
    own : (h, w, 2)
        The flow less the background's.
    trust : (h, w)
        From 0 to 1: how far to believe `own`.
    proof : (h, w) bool
        Where the brightness changes as the flow says, and not as the background's motion does.
    """

    flow: np.ndarray
    hold: np.ndarray
    own: np.ndarray
    trust: np.ndarray
    proof: np.ndarray


def steps(first: np.ndarray, second: np.ndarray, grid: Shape) -> tuple[Step, Step]:
    """The forward and the backward step between two grey frames of any depth."""
    first, second = as_bytes(first, second)
    forward, backward = flow_both_ways(first, second, grid, finest_scale=0, refinements=0)
    # Interpolating evens out noise, so that any flow would seem to explain a sharp frame better.
    first, second = (blur(frame.astype(np.float32), 1) for frame in (first, second))
    there, back = thread_map(
        lambda way: _step(*way), [(forward, first, second), (backward, second, first)]
    )
    return there, back


def _step(measured: Flow, source: np.ndarray, target: np.ndarray) -> Step:
    flow, grid = measured.vectors, measured.error.shape
    small = resize(source, grid)
    if (blank := blank_ground(small)) is None:
        camera = dominant_motion(flow, np.ones(grid, np.float32), _CAMERA_PIXELS)
    else:  # flow there is only copied from the objects, and no camera motion would show
        camera, flow = REST, flow * ~blank[..., None]
    own = flow - affine_flow(camera, grid)
    trust = 1 / (1 + (measured.error / (_FORWARD_BACKWARD * (0.1 + length(own)))) ** 2)
    hold = np.exp(-(np.minimum(measured.error, 5) ** 2))

    fine = source.shape
    by_camera = affine_flow(regridded(camera, grid, fine), fine)
    by_flow = regridded_flow(flow, fine)
    unexplained, left = (_error(source, target, shift, grid) for shift in (by_camera, by_flow))
    noise = median(unexplained[::2, ::2]) + _LEAST_CHANGE**2
    noise = noise + (_MISFIT * gradient(small[..., None], 1)) ** 2
    proof = (unexplained > _MARGIN * (left + noise)) & _stays_in_view(flow - own)
    return Step(flow, hold, own, trust, proof)


def _stays_in_view(flow: np.ndarray, margin: int = 2) -> np.ndarray:
    """(h, w) bool: the pixels that are clear of the border both before and after a flow."""
    inner = np.zeros(flow.shape[:2], np.float32)
    inner[margin:-margin, margin:-margin] = 1
    return inner * warp(inner, flow) > 0.99


def blank_ground(brightness: np.ndarray) -> np.ndarray | None:
    """(h, w) bool: a featureless backdrop, if one fills nearly all of the border."""
    blank = gradient(brightness[..., None], 1) < _BLANK_SLOPE
    _, regions = cv2.connectedComponents(blank.view(np.uint8), connectivity=4)
    # Things that stand on the border against a graded sky are scenery, and show the camera's pan.
    even = np.abs(border(brightness) - np.median(border(brightness))) < 2 * _LEAST_CHANGE
    if not border(blank).all() and np.mean(border(blank) & even) < _BLANK_BORDER:
        return None
    return blank & np.isin(regions, border(regions))


def _error(source: np.ndarray, target: np.ndarray, flow: np.ndarray, grid: Shape) -> np.ndarray:
    """(h, w): the mean squared change of brightness along a flow, but for a change of exposure."""
    change = warp(target, flow) - source
    change -= median(change[::4, ::4])
    return cv2.blur(resize(change**2, grid), (3, 3))
