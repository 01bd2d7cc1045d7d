"""From a frame's soft maps to its result."""

from typing import Any

import numpy as np

from segem._core import Result
from segem._inference import decoded
from segem._ops import Scaling
from segem._regions import GridMap, Pyramid
from segem.io import Frame

_SCALING_SAMPLE = 2000


def upsampled_result(frame: Frame, maps: np.ndarray, **fields: Any) -> Result:
    """From (h, w, k) maps that add up to 1, upsampled along the frame's own edges."""
    source, codes = frame.source, range(1, maps.shape[2] + 1)
    sample = source.at(source.sample_indices(_SCALING_SAMPLE, np.random.default_rng(0)))
    scaling = scaling_of(sample if len(sample) else source.pixels[0], source.is_rgb)
    soft = GridMap(Pyramid(source, scaling, maps.shape[:2]), maps)
    return decoded(source, soft, codes, index=frame.index, time=frame.time, **fields)


def scaling_of(sample: np.ndarray, is_rgb: bool) -> Scaling:
    """Colour units over the range of (n, C) pixels."""
    return Scaling.learn(sample, np.array([sample.min(0), sample.max(0)], float), is_rgb)
