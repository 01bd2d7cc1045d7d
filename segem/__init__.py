"""Soft image and video segmentation on a fast Gaussian-mixture EM engine.

The names below are loaded on first use, so that importing segem costs next to nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

from segem.errors import SegemError, SegemWarning

if TYPE_CHECKING:
    from segem import batch, cluster, features, metrics, mixture, retrieval, viz
    from segem._load import load
    from segem.batch import segment_files
    from segem.image._segmenter import ImageSegmenter
    from segem.image._single import segment_image
    from segem.io import read_labels
    from segem.mixture import GaussianMixture
    from segem.result import Segment, Segmentation
    from segem.video._layers import Mosaics, motion_layers
    from segem.video._moving import moving_objects
    from segem.video._segmenter import VideoSegmenter, segment_video

__version__ = "0.1.0"

__all__ = [
    "GaussianMixture",
    "ImageSegmenter",
    "Mosaics",
    "SegemError",
    "SegemWarning",
    "Segment",
    "Segmentation",
    "VideoSegmenter",
    "batch",
    "cluster",
    "features",
    "load",
    "metrics",
    "mixture",
    "motion_layers",
    "moving_objects",
    "read_labels",
    "retrieval",
    "segment_files",
    "segment_image",
    "segment_video",
    "viz",
]

# The module that holds each name. The other names in __all__ are modules themselves.
_HOMES = {
    "GaussianMixture": "mixture",
    "ImageSegmenter": "image._segmenter",
    "Mosaics": "video._layers",
    "Segment": "result",
    "Segmentation": "result",
    "VideoSegmenter": "video._segmenter",
    "load": "_load",
    "motion_layers": "video._layers",
    "moving_objects": "video._moving",
    "read_labels": "io",
    "segment_files": "batch",
    "segment_image": "image._single",
    "segment_video": "video._segmenter",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"segem.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"segem.{name}")
    raise AttributeError(f"module 'segem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
