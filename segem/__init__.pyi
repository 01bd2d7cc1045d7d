from . import (
    batch as batch,
    cluster as cluster,
    features as features,
    metrics as metrics,
    mixture as mixture,
    retrieval as retrieval,
    viz as viz,
)
from ._core import Segment as Segment
from ._load import load as load
from ._motion import Mosaics as Mosaics
from .batch import segment_files as segment_files
from .errors import SegemError as SegemError, SegemWarning as SegemWarning
from .image import ImageSegmenter as ImageSegmenter, segment_image as segment_image
from .io import read_labels as read_labels
from .measure import Objects as Objects, track_table as track_table
from .mixture import GaussianMixture as GaussianMixture
from .result import Segmentation as Segmentation
from .video import (
    BackgroundModel as BackgroundModel,
    VideoSegmenter as VideoSegmenter,
    follow as follow,
    motion_layers as motion_layers,
    moving_objects as moving_objects,
    segment_video as segment_video,
    track as track,
)
from .volume import (
    VolumeSegmentation as VolumeSegmentation,
    VolumeSegmenter as VolumeSegmenter,
    segment_volume as segment_volume,
)

__version__: str
