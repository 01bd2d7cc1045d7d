"""Writing results: one writer for each name that `--save` takes."""

from typing import TYPE_CHECKING

from segem._util import lazy_exports

if TYPE_CHECKING:
    from segem.export._claims import ResultNames
    from segem.export._clips import ClipFolder, Sink, write_mosaics
    from segem.export._coco import write_coco
    from segem.export._csv import write_shares
    from segem.export._index import write_index
    from segem.export._json import Record, Spool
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
        EXPORTS,
        LAYER_EXPORTS,
        OBJECTS,
        WRITERS,
        base_of,
        checked_exports,
    )
    from segem.export._yolo import DATA_YAML, require_free_yaml, write_data_yaml


__getattr__, __dir__ = lazy_exports(globals())
