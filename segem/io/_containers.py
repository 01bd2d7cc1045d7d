"""The length that a video file's header promises, which FFmpeg does not tell."""

import struct
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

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
