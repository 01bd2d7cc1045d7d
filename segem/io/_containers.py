"""Whether a file was cut off, by the lengths that it states. Its decoder would not tell."""

import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from segem.errors import InputError

CUT_OFF = "the file is cut off"

_HEAD_BYTES, _TAIL_BYTES = 4096, 256
_MATROSKA_SEGMENT = b"\x18\x53\x80\x67"
_ASF_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")
_FLV_SIZE = b"\0\x08filesize\0"


def has_all_bytes(path: Path, format_name: str) -> bool | None:
    """Whether a file is as long as its header promises; None if that does not say.

    Timestamps alone cannot tell a file that is cut off from one whose last frame is held.
    `format_name` is FFmpeg's.
    """
    stated_size = _STATED_SIZE.get(format_name.partition(",")[0])
    with path.open("rb") as file:
        try:
            stated = stated_size(file) if stated_size else 0
        except (ValueError, IndexError, struct.error):  # the field is not there
            return None
        if not stated > 0:
            return None
        if stated > path.stat().st_size:
            return False
        # A download that stopped may have left zeros in place of the rest.
        file.seek(max(0, int(stated) - _TAIL_BYTES))
        return any(file.read(_TAIL_BYTES)) or None


def _avi(file: BinaryIO) -> int:
    """A large file is several RIFF chunks. One that was written to a pipe has no sizes."""
    end = 0
    while (header := file.read(8)).startswith(b"RIFF"):
        (size,) = struct.unpack("<I", header[4:])
        if size in (0, 2**32 - 1):
            return 0
        end = file.seek(end + 8 + size)
    return end


def _matroska(file: BinaryIO) -> int:
    head = file.read(_HEAD_BYTES)
    start = head.index(_MATROSKA_SEGMENT) + len(_MATROSKA_SEGMENT)
    length = 9 - head[start].bit_length()  # leading zeros say how many bytes the number takes
    unknown = 2 ** (7 * length) - 1
    size = int.from_bytes(head[start : start + length]) & unknown
    return 0 if size == unknown else start + length + size


def _asf(file: BinaryIO) -> int:
    head = file.read(_HEAD_BYTES)
    return struct.unpack_from("<Q", head, head.index(_ASF_PROPERTIES) + 40)[0]


def _flv(file: BinaryIO) -> float:
    head = file.read(_HEAD_BYTES)
    return struct.unpack_from(">d", head, head.index(_FLV_SIZE) + len(_FLV_SIZE))[0]


_STATED_SIZE: dict[str, Callable[[BinaryIO], float]] = {
    "avi": _avi,
    "matroska": _matroska,
    "asf": _asf,
    "flv": _flv,
}

PACKET_BYTES = 188
_SYNC = 0x47


def packet_size(path: Path) -> int | None:
    """188 or 192, if a file opens with packets of MPEG-TS. FFmpeg's probe misses short files."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    for timecode in (0, 4):  # camcorders put one before each packet
        marks = head[timecode :: PACKET_BYTES + timecode]
        if len(marks) >= 3 and set(marks) == {_SYNC}:
            return PACKET_BYTES + timecode
    return None


def ends_within_a_packet(path: Path) -> bool:
    """Whether a file is MPEG-TS, and stops part of the way through a packet."""
    if not (packet := packet_size(path)):
        return False
    size = path.stat().st_size
    with path.open("rb") as file:
        file.seek(size - size % packet + packet - PACKET_BYTES)
        return file.read(1) == bytes([_SYNC])


_BOX_HEADER = 8  # bytes: a length and a name
_ESSENTIAL_BOXES = (b"meta", b"mdat", b"jp2c")  # phones append other things, of any length


def boxes(file: BinaryIO, start: int = 0) -> Iterator[tuple[bytes, int]]:
    """The name and length of each box of HEIF or JPEG 2000, with the file at its contents.

    Raises InputError at a box of the picture that is cut off.
    """
    size = file.seek(0, 2)
    while file.seek(start) + _BOX_HEADER <= size:
        length, name = struct.unpack(">I4s", file.read(_BOX_HEADER))
        if length == 1:  # the real length follows, in 64 bits
            length = int.from_bytes(file.read(8))
        start = start + length if length >= _BOX_HEADER else size  # or else it runs to the end
        if start > size and name in _ESSENTIAL_BOXES:
            raise InputError(CUT_OFF)
        yield name, min(start, size) - file.tell()
