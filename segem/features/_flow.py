"""Dense optical flow, by OpenCV's DIS (Kroeger, Timofte, Dai & Van Gool 2016)."""

from typing import Any

import cv2
import numpy as np

from segem.errors import InputError
from segem.features._color import as_pixels
from segem.features._scaling import as_float

# DIS crashes the process on a frame that is thin for its length.
_SHORTEST_SIDE, _LONGEST_RATIO = 32, 8
_LONGEST_SIDE = 32766  # that OpenCV's warps take
_SMALL_PIXELS = 400 * 300  # up to here, flow is found at full size; beyond, at half


def flow(frame: Any, next_frame: Any) -> np.ndarray:
    """How far each pixel of `frame` moves to reach `next_frame`.

    Parameters
    ----------
    frame, next_frame : arrays of one shape, as for `color`

    Returns
    -------
    (H, W, 2) float32
        The shift in x and in y, in pixels.
    """
    pair = as_pixels(frame), as_pixels(next_frame)
    if pair[0].shape != pair[1].shape:
        raise InputError(f"flow needs frames of one shape; got {pair[0].shape} and {pair[1].shape}")
    if max(pair[0].shape) > _LONGEST_SIDE:
        raise InputError(f"flow takes frames of up to {_LONGEST_SIDE} pixels a side")
    first, second = as_bytes(
        *(grey(pixels[..., :3] if pixels.shape[2] == 4 else pixels) for pixels in pair)
    )
    return dense_flow(first, second, finest_scale=int(first.size > _SMALL_PIXELS))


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


def dense_flow(first: np.ndarray, second: np.ndarray, finest_scale: int = 1) -> np.ndarray:
    """(h, w, 2) flow between uint8 grey frames. Each step of `finest_scale` halves the detail."""
    height, width = first.shape
    least = max(_SHORTEST_SIDE, max(height, width) // _LONGEST_RATIO)
    padding = (0, max(0, least - height)), (0, max(0, least - width))
    # A new object each time: one that has seen a small frame stays coarse for good.
    dis = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    dis.setFinestScale(finest_scale)
    padded = (
        np.ascontiguousarray(np.pad(frame, padding, mode="edge")) for frame in (first, second)
    )
    return np.ascontiguousarray(dis.calc(*padded, None)[:height, :width])
