"""What FFmpeg does not tell of an MPEG transport stream: where it is cut, and what it joins."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

PACKET_BYTES = 188
_SYNC = 0x47
_HEAD_BYTES = 4096
_PACKETS_AT_ONCE = 2**16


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


def frames_of_other_recordings(path: Path, stream_id: int) -> int:
    """How many frames lie in video streams that come before or after this one, not along with it.

    The programmes of a broadcast take turns all the time. Joined recordings do so once.
    """
    if not (packet := packet_size(path)):
        return 0
    ids, frames = np.concatenate(list(_frame_starts(path, packet))), 0
    for other in set(ids.tolist()) - {stream_id}:
        is_other = ids[(ids == stream_id) | (ids == other)] == other
        count = int(is_other.sum())
        if 2 * np.count_nonzero(np.diff(is_other)) < min(count, len(is_other) - count):
            frames += count
    return frames


def _frame_starts(path: Path, packet: int) -> Iterator[np.ndarray]:
    """The stream's id, for each packet that starts a unit of video (ISO 13818-1)."""
    with path.open("rb") as file:
        while data := file.read(packet * _PACKETS_AT_ONCE):
            rows = np.frombuffer(data, np.uint8, len(data) // packet * packet).reshape(-1, packet)
            rows = rows[:, -PACKET_BYTES:]
            rows = rows[(rows[:, 0] == _SYNC) & (rows[:, 1] & 0x40 > 0)].astype(np.intp)
            payload = np.where(rows[:, 3] & 0x20, 5 + rows[:, 4], 4)  # after any adaptation field
            places = np.minimum(payload[:, None] + np.arange(4), PACKET_BYTES - 1)
            code = np.take_along_axis(rows, places, 1) & (0xFF, 0xFF, 0xFF, 0xF0)
            yield ((rows[:, 1] & 0x1F) << 8 | rows[:, 2])[(code == (0, 0, 1, 0xE0)).all(1)]
