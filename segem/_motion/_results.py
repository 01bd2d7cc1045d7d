"""From a frame's reduced soft maps to its result."""

from dataclasses import replace
from typing import Any

import numpy as np

from segem._core import Result, SoftMap
from segem._ops import Scaling, relabelled
from segem._regions import GridMap, Pyramid
from segem.io import Frame, ruler_of

_SCALING_SAMPLE = 2000


def from_maps(
    frame: Frame, maps: np.ndarray, options: dict[str, Any], motion: np.ndarray | None = None
) -> Result:
    """Upsample (h, w, k) maps, which add up to 1, along the frame's own edges."""
    source, k = frame.source, maps.shape[2]
    sample = source.at(source.sample_indices(_SCALING_SAMPLE, np.random.default_rng(0)))
    sample = sample if len(sample) else source.pixels[0]
    scaling = Scaling.learn(sample, np.array([sample.min(0), sample.max(0)], float), source.is_rgb)
    soft = GridMap(Pyramid(source, scaling, maps.shape[:2]), maps)
    return replace(from_soft_map(frame, soft, np.arange(1, k + 1), options), motion=motion)


def from_soft_map(
    frame: Frame, soft: SoftMap, codes: np.ndarray, options: dict[str, Any]
) -> Result:
    """`codes` are the labels of its classes, in order."""
    source = frame.source
    labels = relabelled(source.labelled(soft.labels), codes)
    return Result(
        labels=labels if source.valid is None else labels * source.valid,
        k=int(codes[-1]),
        index=frame.index,
        time=frame.time,
        _source=source,
        _soft=soft,
        _codes=codes,
        _options=options,
        _ruler=ruler_of(source),
    )
