"""Reading images, and reading and writing label maps."""

from typing import TYPE_CHECKING

from segem._util import lazy_exports

if TYPE_CHECKING:
    from segem.io._categories import write_categories
    from segem.io._clip_display import ClipDisplay
    from segem.io._collection import collected
    from segem.io._display import Display
    from segem.io._formats import IMAGE_SUFFIXES, VIDEO_SUFFIXES, NotAStillError
    from segem.io._frames import DEFAULT_RATE, Clip, Frame, Span
    from segem.io._geojson import GEOJSON_SUFFIXES
    from segem.io._ground import WGS_84, full_turn, is_on_earth, ruler_of
    from segem.io._images import read_image
    from segem.io._inputs import Legend, read_prompts, read_source
    from segem.io._inspecting import files_behind, is_still
    from segem.io._label_stack import LabelStack
    from segem.io._labels import read_labels
    from segem.io._maps_writing import write_maps
    from segem.io._masks import Masks
    from segem.io._raster import Raster, open_raster
    from segem.io._tiled_labels import tiled_labels
    from segem.io._truths import LABEL_SUFFIXES, read_truths
    from segem.io._video_writing import h264, prores
    from segem.io._windowed import Passes, WindowedSource, large_raster
    from segem.io._writing import label_suffix, write_bitonal, write_labels

__all__ = ["read_labels"]

__getattr__, __dir__ = lazy_exports(globals())
