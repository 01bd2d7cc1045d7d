"""What is left of a TIFF that was cut off, as by a full disk or a copy that was stopped.

tifffile only logs most of what is missing, so such a stack would pass for a shorter one.
"""

import math
import struct
from typing import Any

import tifffile

from segem.errors import InputError

CUT_OFF = "the file is cut off"

_DESCRIPTION, _PIECES = 270, (273, 279, 324, 325)  # where its strips or tiles lie, and their sizes
_MOST_TAGS = 4096  # as in tifffile; what claims more is no header
_PADDING = 16  # bytes that a writer may leave after the samples


def broken_header(file: tifffile.TiffFile) -> int | None:
    """The offset of a later page's header that is cut in two. tifffile must not see that."""
    offset, seen = _next_page(file, file.pages.first.offset) if file.pages else 0, set()
    while 0 < offset < file.filehandle.size and offset not in seen:
        seen.add(offset)
        last, offset = offset, _next_page(file, offset)
    if offset and seen and (offset < 0 or _is_lost(file, last, _PIECES)):
        return last
    return None


def ends_early(file: tifffile.TiffFile) -> bool:
    if not len(file.pages):
        raise InputError(f"{CUT_OFF}, or holds no image")
    position = file.pages.next_page_offset
    after = 0 if position is None else _number_at(file, position, file.tiff.offsetsize)
    return not 0 <= after < file.filehandle.size or has_lost_description(file)


def has_lost_description(file: tifffile.TiffFile) -> bool:
    """OME's is written last. Without it nothing tells channels from frames."""
    return _is_lost(file, file.pages.first.offset, (_DESCRIPTION,))


def series_if_cut(file: tifffile.TiffFile) -> list[Any]:
    """The series of an uncompressed stack whose end is missing, where tifffile would find less.

    Most writers put all the samples in one run after the first header, and the other headers last.
    """
    is_cut, meta, page = ends_early(file), file.imagej_metadata or {}, file.pages.first
    if not page.is_final or meta.get("order", "czt") != "czt":
        return []
    start, second = page.dataoffsets[0], _next_page(file, page.offset)
    if not meta:
        count, spare = divmod(second - start, page.nbytes)
        is_a_run = count > 1 and spare < _PADDING and not (page.is_shaped or page.is_ome)
        return [_series([page], (count,), "I", is_a_run=True)] if is_cut and is_a_run else []

    shape = [meta.get(axis, 1) for axis in ("frames", "slices", "channels")]
    shape[1] = shape[1] if math.prod(shape) > 1 else meta.get("images", 1)
    end, size = start + math.prod(shape) * page.nbytes, file.filehandle.size
    # Over 4 GB there is no second header. Nor is there in a page that was taken from a stack and
    # has kept its description, but then no samples follow.
    is_last = max(page.offset, *(tag.valueoffset for tag in page.tags)) < start and not second
    if end <= size or not (is_cut or (is_last and size > start + page.nbytes + _PADDING)):
        return []
    return [_series(file.pages[:], shape, "TZC", is_a_run=not 0 < second < end)]


def _series(pages: Any, shape: Any, axes: str, *, is_a_run: bool) -> Any:
    page = pages[0]
    layout = (*shape, *page.shape), page.dtype, axes + page.axes
    series = tifffile.TiffPageSeries(pages, *layout, kind="imagej", truncated=is_a_run)
    series.dataoffset = page.dataoffsets[0] if is_a_run else None
    return series


def _next_page(file: tifffile.TiffFile, offset: int) -> int:
    """Where a page's header says that the next one is: 0 if there is none; -1 if it is cut."""
    form = file.tiff
    if (count := _number_at(file, offset, form.tagnosize)) < 0:
        return -1
    end = offset + form.tagnosize + count * form.tagsize
    return _number_at(file, end, form.offsetsize) if count <= _MOST_TAGS else 0


def _number_at(file: tifffile.TiffFile, offset: int, size: int) -> int:
    """-1 if the file ends before it does."""
    file.filehandle.seek(offset)
    data = file.filehandle.read(size)
    return _number(file, data) if len(data) == size else -1


def _number(file: tifffile.TiffFile, data: bytes) -> int:
    return int.from_bytes(data, "little" if file.byteorder == "<" else "big")


def _is_lost(file: tifffile.TiffFile, offset: int, codes: tuple[int, ...]) -> bool:
    """Whether one of these tags of a page, whose header is whole, has its value past the end."""
    form = file.tiff
    count = _number_at(file, offset, form.tagnosize)
    tags = file.filehandle.read(count * form.tagsize)
    for code, kind, length, value in struct.iter_unpack(form.tagheaderformat, tags):
        size = length * struct.calcsize(tifffile.TIFF.DATA_FORMATS.get(kind, "B"))
        is_apart = size > len(value)  # or else the value is in the tag itself
        if code in codes and is_apart and _number(file, value) + size > file.filehandle.size:
            return True
    return False
