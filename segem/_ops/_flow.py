"""Dense optical flow by OpenCV's DIS (Kroeger et al. 2016), its error, and warping along it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product

import cv2
import numpy as np

from segem._ops._filters import by_channels, channel_sum, length, resize
from segem._ops._scaling import as_float
from segem._ops._windows import Shape, padded

# DIS crashes the process on a frame that is thin for its length.
_SHORTEST_SIDE, _LONGEST_RATIO = 32, 8
# Such a frame is padded. One longer than this is first cut into pieces that overlap, or the padding
# would grow with the square of its length.
_PIECE, _OVERLAP = 512, 32
_DEVIATION = 40  # grey levels, so that three of them either way fit in a byte


@dataclass(frozen=True)
class Effort:
    """DIS's work at each scale: the spacing of patches, and its two counts of iterations."""

    stride: int = 4
    descents: int = 12
    refinements: int = 0


_THOROUGH = Effort(3, 25, 5)  # OpenCV's medium preset, on which stored models depend


def grey(pixels: np.ndarray) -> np.ndarray:
    """(H, W): the brightness of (H, W, C) pixels, in their own units."""
    if pixels.dtype == np.uint8 and pixels.shape[2] == 3:
        return cv2.cvtColor(np.ascontiguousarray(pixels), cv2.COLOR_RGB2GRAY)
    return pixels[..., 0] if pixels.shape[2] == 1 else as_float(pixels).mean(2)


def as_bytes(*greys: np.ndarray) -> list[np.ndarray]:
    """Grey frames as uint8. Deeper ones are stretched together, so that they still match."""
    if all(frame.dtype == np.uint8 for frame in greys):
        return list(greys)
    values = as_float(np.array(greys))
    known = values[~np.isnan(values)]
    low, high = (
        np.quantile(known[:: 1 + known.size // 50_000], [1e-3, 1 - 1e-3]) if known.size else (0, 1)
    )
    scaled = np.nan_to_num((values - low) * (255 / ((high - low) or 1)))
    return list(np.rint(scaled.clip(0, 255)).astype(np.uint8))


def dense_flow(
    first: np.ndarray, second: np.ndarray, finest_scale: int = 1, effort: Effort = _THOROUGH
) -> np.ndarray:
    """(h, w, 2) flow between uint8 grey frames. Each step of `finest_scale` halves the detail."""
    shape = height, width = first.shape
    side = max(_PIECE, _LONGEST_RATIO * min(shape))
    flow = np.empty((*shape, 2), np.float32)
    for rows, columns in product(_runs(height, side), _runs(width, side)):
        around, own = padded((rows, columns), _OVERLAP, shape)
        flow[rows, columns] = _dis(first[around], second[around], finest_scale, effort)[own]
    return flow


def quick_flow(first: np.ndarray, second: np.ndarray, finest_scale: int = 1) -> np.ndarray:
    """Rough flow between small (h, w, c) float32 pictures, whose exposures may differ."""
    greys = []
    for picture in (first, second):
        total = channel_sum(picture)
        mean, deviation = (value.item() for value in cv2.meanStdDev(total))
        gain = _DEVIATION / (deviation or 1)
        greys.append(cv2.addWeighted(total, gain, total, 0, 128 - gain * mean, dtype=cv2.CV_8U))
    return dense_flow(greys[0], greys[1], finest_scale, Effort())


def _runs(size: int, longest: int) -> list[slice]:
    """Runs of about one length, so that none is a sliver."""
    count = math.ceil(size / longest)
    return [slice(n * size // count, (n + 1) * size // count) for n in range(count)]


def _dis(first: np.ndarray, second: np.ndarray, finest_scale: int, effort: Effort) -> np.ndarray:
    height, width = first.shape
    least = max(_SHORTEST_SIDE, max(height, width) // _LONGEST_RATIO)
    padding = 0, max(0, least - height), 0, max(0, least - width)
    # A new object each time: one that has seen a small frame stays coarse for good.
    dis = cv2.DISOpticalFlow_create()
    dis.setFinestScale(finest_scale)
    dis.setPatchStride(effort.stride)
    dis.setGradientDescentIterations(effort.descents)
    dis.setVariationalRefinementIterations(effort.refinements)
    frames = (
        cv2.copyMakeBorder(np.ascontiguousarray(frame), *padding, cv2.BORDER_REPLICATE)
        for frame in (first, second)
    )
    return dis.calc(*frames, None)[:height, :width]


@dataclass(frozen=True)
class Flow:
    """From one frame to another, in pixels of the working grid.

    `vectors` is (h, w, 2). `error` is the (h, w) forward-backward error, which is large where a
    pixel gets hidden or the flow is wrong.
    """

    vectors: np.ndarray
    error: np.ndarray


def flow_both_ways(
    first: np.ndarray,
    second: np.ndarray,
    shape: Shape | None = None,
    finest_scale: int = 1,
    refinements: int = 5,
) -> tuple[Flow, Flow]:
    """The forward and the backward flow between two grey frames of any depth.

    Flow is found at the frames' own size, and then brought to a working grid of `shape`.
    """
    first, second = as_bytes(first, second)
    effort = Effort(refinements=refinements)
    forward, backward = (
        regridded_flow(dense_flow(source, target, finest_scale, effort), shape or first.shape)
        for source, target in ((first, second), (second, first))
    )
    return _with_error(forward, backward), _with_error(backward, forward)


def warp(array: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """An (h, w[, c]) array of the frame that `flow` leads to, seen from the one it starts in."""
    return warper(flow)(array)


def warper(flow: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """`warp` along one flow, for several arrays."""
    height, width = flow.shape[:2]
    x = flow[..., 0] + np.arange(width, dtype=np.float32)
    y = flow[..., 1] + np.arange(height, dtype=np.float32)[:, None]
    return partial(
        by_channels,
        lambda part: cv2.remap(part, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE),
    )


def regridded_flow(flow: np.ndarray, shape: Shape) -> np.ndarray:
    """The same motion on another grid over the picture, in that grid's pixels."""
    down, across = np.divide(shape, flow.shape[:2])
    return cv2.transform(resize(flow, shape), np.diag([across, down]))


def _with_error(there: np.ndarray, back: np.ndarray) -> Flow:
    return Flow(there, length(there + warp(back, there)))
