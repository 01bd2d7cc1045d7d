from ._clips import ClipFolder as ClipFolder, Totals as Totals, save_clip as save_clip
from ._coco import write_coco as write_coco
from ._csv import (
    join_tables as join_tables,
    write_frame_shares as write_frame_shares,
    write_shares as write_shares,
)
from ._ledger import ResultNames as ResultNames
from ._record import (
    Outcome as Outcome,
    described as described,
    measured as measured,
    read_intact_record as read_intact_record,
    read_record as read_record,
    segments_of as segments_of,
)
from ._saving import (
    Summary as Summary,
    save as save,
    save_image as save_image,
    summarised as summarised,
)
from ._table import (
    BRIEF as BRIEF,
    CLIP as CLIP,
    CLIP_EXPORTS as CLIP_EXPORTS,
    DATA_SET as DATA_SET,
    EXPORTS as EXPORTS,
    IMAGE as IMAGE,
    LAYER_EXPORTS as LAYER_EXPORTS,
    OBJECTS as OBJECTS,
    VOLUME as VOLUME,
    VOLUME_EXPORTS as VOLUME_EXPORTS,
    Layout as Layout,
)
from ._volumes import surface as surface
