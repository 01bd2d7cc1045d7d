"""Writing results: one writer for each name that `--save` takes."""

from typing import TYPE_CHECKING

from segem._util import lazy_exports

if TYPE_CHECKING:
    from segem.export._clips import ClipFolder, Totals, save_clip
    from segem.export._coco import write_coco
    from segem.export._csv import join_tables, write_frame_shares, write_shares
    from segem.export._ledger import ResultNames
    from segem.export._record import (
        Outcome,
        described,
        measured,
        read_intact_record,
        read_record,
        segments_of,
    )
    from segem.export._saving import Summary, save, save_image, summarised
    from segem.export._table import (
        BRIEF,
        CLIP,
        CLIP_EXPORTS,
        DATA_SET,
        EXPORTS,
        IMAGE,
        LAYER_EXPORTS,
        OBJECTS,
        Layout,
        base_of,
    )


__getattr__, __dir__ = lazy_exports(globals())
