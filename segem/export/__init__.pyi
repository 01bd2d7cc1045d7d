from ._claims import ResultNames as ResultNames
from ._clips import ClipFolder as ClipFolder, Sink as Sink, write_mosaics as write_mosaics
from ._coco import write_coco as write_coco
from ._csv import join_tables as join_tables, write_shares as write_shares
from ._cutouts import cropped as cropped
from ._folder import summarised as summarised
from ._json import Record as Record, Spool as Spool
from ._ledger import Ledger as Ledger, finished_record as finished_record, journal_of as journal_of
from ._outcome import Outcome as Outcome
from ._record import (
    counts_of as counts_of,
    described as described,
    measured as measured,
    plain_segments as plain_segments,
    read_intact_record as read_intact_record,
    read_record as read_record,
    segments_of as segments_of,
    write_record as write_record,
)
from ._saving import save as save, save_as as save_as
from ._table import (
    BRIEF as BRIEF,
    CLIP_EXPORTS as CLIP_EXPORTS,
    CLIP_RECORD as CLIP_RECORD,
    CLIP_WRITERS as CLIP_WRITERS,
    DATA_SET as DATA_SET,
    EXPORTS as EXPORTS,
    LAYER_EXPORTS as LAYER_EXPORTS,
    OBJECTS as OBJECTS,
    WRITERS as WRITERS,
    base_of as base_of,
    checked_exports as checked_exports,
    entry_of as entry_of,
)
