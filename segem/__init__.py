"""Soft image and video segmentation on a fast Gaussian-mixture EM engine.

The names below are loaded on first use, so that importing segem costs next to nothing.
"""

from typing import TYPE_CHECKING

from segem._util import lazy_exports
from segem.errors import SegemError, SegemWarning

if TYPE_CHECKING:
    from segem import batch, cluster, features, metrics, mixture, retrieval, viz
    from segem._core import Segment
    from segem._load import load
    from segem._motion import Mosaics
    from segem.batch import segment_files
    from segem.image import ImageSegmenter, segment_image
    from segem.io import read_labels
    from segem.measure import Objects, track_table
    from segem.mixture import GaussianMixture
    from segem.result import Segmentation
    from segem.video import (
        BackgroundModel,
        VideoSegmenter,
        follow,
        motion_layers,
        moving_objects,
        segment_video,
        track,
    )

__version__ = "0.2.0"

__all__ = [
    "BackgroundModel",
    "GaussianMixture",
    "ImageSegmenter",
    "Mosaics",
    "Objects",
    "SegemError",
    "SegemWarning",
    "Segment",
    "Segmentation",
    "VideoSegmenter",
    "batch",
    "cluster",
    "features",
    "follow",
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
    "track",
    "track_table",
    "viz",
]

__getattr__, __dir__ = lazy_exports(globals())
