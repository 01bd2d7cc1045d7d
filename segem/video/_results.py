"""From a frame's reduced soft maps to its `Segmentation`."""

from dataclasses import replace
from typing import Any

import numpy as np

from segem.features._scaling import Scaling
from segem.image._enlarging import Enlarger
from segem.image._labelling import Renumbered, paint_labels
from segem.image._sampling import pixels_at, valid_places
from segem.image._scene import Scene
from segem.io._frames import Frame
from segem.result import Segmentation

_SCALING_SAMPLE = 2000


def kept(frame: Frame) -> Frame:
    """A frame with pixels of its own, because a camera or a generator may reuse its array."""
    return replace(frame, raster=replace(frame.raster, pixels=frame.raster.pixels.copy()))


def from_maps(
    frame: Frame, maps: np.ndarray, options: dict[str, Any], motion: np.ndarray | None = None
) -> Segmentation:
    """Enlarge (h, w, k) maps, which add up to 1, along the frame's own edges."""
    raster = frame.raster
    sample = pixels_at(raster, valid_places(raster, _SCALING_SAMPLE, np.random.default_rng(0)))
    sample = sample if len(sample) else raster.pixels[0]
    scaling = Scaling.learn(sample, np.array([sample.min(0), sample.max(0)], float), raster.is_rgb)
    scene = Scene(raster, scaling, details=False, base_pixels=maps[..., 0].size)
    painter = Enlarger(scene, maps, guided=True)
    return Segmentation(
        labels=paint_labels(painter, raster),
        k=maps.shape[2],
        index=frame.index,
        time=frame.time,
        motion=motion,
        _raster=raster,
        _soft=Renumbered(painter),
        _options=options,
    )
