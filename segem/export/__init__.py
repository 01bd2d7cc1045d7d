"""Writing results: one writer for each name that `--save` takes."""

from typing import TYPE_CHECKING

from segem._util import lazy_exports

if TYPE_CHECKING:
    from segem.export._claims import ResultNames
    from segem.export._clips import ClipFolder, Sink, write_mosaics
    from segem.export._coco import write_coco
    from segem.export._csv import join_tables, write_shares
    from segem.export._folder import summarised
    from segem.export._json import Record, Spool
    from segem.export._ledger import Ledger, finished_record, journal_of
    from segem.export._outcome import Outcome
    from segem.export._record import (
        counts_of,
        described,
        measured,
        plain_segments,
        read_intact_record,
        read_record,
        segments_of,
        write_record,
    )
    from segem.export._saving import save, save_as
    from segem.export._table import (
        BRIEF,
        CLIP_EXPORTS,
        CLIP_RECORD,
        CLIP_WRITERS,
        DATA_SET,
        EXPORTS,
        LAYER_EXPORTS,
        OBJECTS,
        WRITERS,
        base_of,
        checked_exports,
        entry_of,
    )


__getattr__, __dir__ = lazy_exports(globals())
