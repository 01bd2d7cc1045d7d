"""Optical flow as a feature beside colour and texture."""

from dataclasses import replace

import numpy as np

from segem.features._filters import length, resize, shape_within
from segem.features._flow import as_bytes, dense_flow, grey
from segem.image._picture import Picture
from segem.image._scene import QUICK_CELLS

# Units of tone for one cell a frame. Faster motion counts by its root, as its errors grow too.
_GAIN = 40.0


def with_flow(picture: Picture, before: Picture | None, after: Picture | None) -> Picture:
    """The picture with its motion against the frame's: since `before`, or else towards `after`."""
    shape = picture.raster.pixels.shape
    grid, other = shape_within(shape, QUICK_CELLS), before or after
    if other is None:
        return replace(picture, flow=np.zeros((*grid, 2), np.float32))
    size = shape_within(shape, 4 * QUICK_CELLS)
    pair = as_bytes(grey(picture.raster.pixels), grey(other.raster.pixels))
    flow = resize(dense_flow(resize(pair[0], size), resize(pair[1], size)), grid)
    flow = flow * np.float32(max(grid) / max(size) * (-1 if before else 1))
    flow -= np.median(flow, (0, 1))  # the camera's motion would change what each label means
    return replace(picture, flow=_GAIN * flow / np.sqrt(1 + length(flow))[..., None])
