from ._collection import collected as collected
from ._display import ClipDisplay as ClipDisplay, Display as Display
from ._formats import (
    IMAGE_SUFFIXES as IMAGE_SUFFIXES,
    VIDEO_SUFFIXES as VIDEO_SUFFIXES,
    NotAStillError as NotAStillError,
    files_behind as files_behind,
)
from ._frames import DEFAULT_RATE as DEFAULT_RATE, Clip as Clip, Frame as Frame, Span as Span
from ._ground import (
    WGS_84 as WGS_84,
    calibration_of as calibration_of,
    full_turn as full_turn,
    is_on_earth as is_on_earth,
)
from ._images import read_image as read_image
from ._inputs import Legend as Legend, read_prompts as read_prompts, read_source as read_source
from ._labels import (
    LABEL_SUFFIXES as LABEL_SUFFIXES,
    read_labels as read_labels,
    read_truths as read_truths,
)
from ._masks import Masks as Masks
from ._raster import Raster as Raster, open_raster as open_raster
from ._reading import is_still as is_still
from ._training_areas import GEOJSON_SUFFIXES as GEOJSON_SUFFIXES
from ._video_writing import h264 as h264, prores as prores
from ._volume_source import (
    VolumeSource as VolumeSource,
    parsed_spacing as parsed_spacing,
    read_volume as read_volume,
    read_volume_marks as read_volume_marks,
)
from ._volumes import (
    Volume as Volume,
    aligned as aligned,
    find_volumes as find_volumes,
    is_volume as is_volume,
    open_volume as open_volume,
    volume_of as volume_of,
    volume_stem as volume_stem,
    with_spacing as with_spacing,
    write_volume as write_volume,
)
from ._windowed import (
    Passes as Passes,
    PassingSource as PassingSource,
    WindowedSource as WindowedSource,
    WindowProgress as WindowProgress,
    large_raster as large_raster,
)
from ._writing import (
    LabelStack as LabelStack,
    label_suffix as label_suffix,
    write_bitonal as write_bitonal,
    write_categories as write_categories,
    write_labels as write_labels,
    write_maps as write_maps,
    write_mask as write_mask,
)
