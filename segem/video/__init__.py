"""Video: stable labels from frame to frame, motion layers, and moving objects."""

from segem.video._by_motion import BackgroundModel, follow, motion_layers, moving_objects
from segem.video._excerpt import Excerpt
from segem.video._segmenter import VideoSegmenter, segment_video
from segem.video._tracking import track
