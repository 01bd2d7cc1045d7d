"""Helpers that know nothing of images: checks, atomic files, storage, threads and compiling."""

from typing import TYPE_CHECKING

from segem._util._lazy import lazy_exports

if TYPE_CHECKING:
    from segem._util._checks import is_auto, number, one_of, some_of, whole_number
    from segem._util._files import (
        Held,
        PathLike,
        atomic,
        beside,
        cause,
        folded,
        held_back,
        make_folder,
        natural_order,
        remove_drafts,
        require_spare,
        require_writable,
        reserve,
        user_path,
        writing,
    )
    from segem._util._heap import reuse_freed_memory
    from segem._util._jit import for_kernels, helper, kernel
    from segem._util._lazy import imported
    from segem._util._limits import COVARIANCE_TYPES, DEFAULT_FEATURES, DEFAULT_SAVE, MAX_K
    from segem._util._palette import PALETTE, hex_color
    from segem._util._scratch import Scratch, SpillFile
    from segem._util._storage import (
        MIXTURE_MODEL,
        Arrays,
        Format,
        Header,
        read_archive,
        write_archive,
    )
    from segem._util._strips import TILE_SIDE, over_strips, tiles
    from segem._util._threads import process_count, side_by_side, thread_count, thread_map
    from segem._util._units import METRES, in_hectares, length_unit
    from segem._util._wording import counted


__getattr__, __dir__ = lazy_exports(globals())
