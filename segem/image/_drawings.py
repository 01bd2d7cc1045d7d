"""Telling a drawing in flat colours, such as a logo or a chart, from a photo."""

import cv2
import numpy as np

from segem.features._filters import cells, square
from segem.image._scene import Scene

_FLAT_SHARE = 0.85
_WIDEST_EDGE = 5  # pixels; anything wider that is not flat is a shading or a texture


def flat_colors(scene: Scene) -> int | None:
    """How many colours fill a drawing, not counting its smoothed edges; None for a photo."""
    ys, xs = map(cells, scene.base, scene.shape)
    glimpse = scene.raster.pixels[ys[::8]][:, xs]  # most photos give themselves away at once
    changes = np.count_nonzero(glimpse[:, 1:] != glimpse[:, :-1])
    if scene.raster.valid is None and changes > 2 * (1 - _FLAT_SHARE) * glimpse.size:
        return None
    pixels = scene.raster.pixels[ys][:, xs]
    padded = np.pad(pixels, ((0, 1), (0, 1), (0, 0)), mode="edge")
    flat = ((pixels == padded[1:, :-1]) & (pixels == padded[:-1, 1:])).all(2)
    valid = np.ones_like(flat) if scene.raster.valid is None else scene.raster.valid[ys][:, xs]
    rough = (~flat & valid).view(np.uint8)
    if (
        rough.sum() > (1 - _FLAT_SHARE) * valid.sum()
        or cv2.erode(rough, square(_WIDEST_EDGE)).any()
    ):
        return None
    flat &= valid
    starts = flat & ~np.pad(flat, ((0, 0), (1, 0)))[:, :-1]  # a run of flat pixels has one colour
    return len(np.unique(pixels[starts], axis=0))
