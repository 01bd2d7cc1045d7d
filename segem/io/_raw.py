"""Windows of an array that lies bare in a file or in a gzip stream, as in NIfTI and NRRD.

nibabel and pynrrd map such a file, or inflate it from its start for each window.
"""

import gzip
import math
import threading
import zlib
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import IO, Any

import numpy as np

from segem._ops import shape_of
from segem.errors import InputError
from segem.io._containers import CUT_OFF
from segem.io._volumes import Box, plain_type

_GZIP = 16 + zlib.MAX_WBITS
_MAX_RATIO = 1032  # deflate can do no better
_READ_BYTES, _PIECE_BYTES = 1 << 15, 1 << 18
# Each checkpoint holds about 70 kB.
_MAX_CHECKPOINTS, _MIN_STRIDE = 512, 1 << 20


class RawArray:
    """Samples of shape (outer, Z, Y, X, inner), whose first and last axes are channels.

    They begin `offset` bytes into the file, or into the gzip stream that begins at `gzip_at`.
    """

    def __init__(
        self, path: Path, shape: tuple[int, ...], dtype: np.dtype, offset: int, gzip_at: int | None
    ) -> None:
        self._path, self._shape, self._dtype, self._offset = path.absolute(), shape, dtype, offset
        self._end = offset + math.prod(shape) * dtype.itemsize
        if (
            not 0
            <= offset
            <= self._end
            <= path.stat().st_size * (1 if gzip_at is None else _MAX_RATIO)
        ):
            raise InputError(CUT_OFF)
        #: Places to resume from: in the inflated stream, in the file, and the inflater's state.
        self._checkpoints: list[tuple[int, int, Any]] = (
            [] if gzip_at is None else [(0, gzip_at, zlib.decompressobj(_GZIP))]
        )
        self._lock = threading.Lock()

    def decode(self, window: Box, channels: list[int]) -> np.ndarray:
        (_, depth, height, width, inner), (planes, rows, columns) = self._shape, window
        out = np.empty((*shape_of(window), len(channels)), plain_type(self._dtype))
        row = width * inner * self._dtype.itemsize
        for outer in sorted({channel // inner for channel in channels}):
            starts = [
                self._offset + ((outer * depth + z) * height + rows.start) * row
                for z in range(planes.start, planes.stop)
            ]
            runs = self._inflated if self._checkpoints else self._plain
            for z, data in enumerate(runs(starts, out.shape[1] * row)):
                values = np.frombuffer(data, self._dtype).reshape(-1, width, inner)
                for at, channel in enumerate(channels):
                    if channel // inner == outer:
                        out[z, ..., at] = values[:, columns, channel % inner]
        return out

    def _plain(self, starts: list[int], size: int) -> Iterator[Any]:
        with self._path.open("rb") as file:
            for start in starts:
                file.seek(start)
                if len(data := file.read(size)) < size:
                    raise InputError(CUT_OFF)
                yield data

    def _inflated(self, starts: list[int], size: int) -> Iterator[Any]:
        with closing(self._pieces(starts[0])) as pieces:  # type: ignore[type-var]
            position, piece = 0, b""
            for start in starts:
                data = bytearray()
                while len(data) < size:
                    at = start + len(data) - position
                    data += memoryview(piece)[at : at + size - len(data)]
                    if len(data) < size:
                        position, piece = next(pieces)
                yield data

    def _pieces(self, start: int) -> Iterator[tuple[int, bytes]]:
        """The inflated stream and where each piece lies, from the last checkpoint up to `start`."""
        points, stride = self._checkpoints, max(_MIN_STRIDE, self._end // _MAX_CHECKPOINTS)
        position, offset, state = points[bisect_right(points, start, key=lambda p: p[0]) - 1]
        state = state.copy()
        with self._path.open("rb") as file:

            def inflate() -> bytes:
                nonlocal offset, state
                file.seek(offset)
                data = file.read(_READ_BYTES)
                if not (piece := state.decompress(data, _PIECE_BYTES)) and not data:
                    raise InputError(CUT_OFF)
                offset += len(data) - len(state.unused_data if state.eof else state.unconsumed_tail)
                return piece

            while True:
                if state.eof:  # a file may be several streams in a row
                    state = zlib.decompressobj(_GZIP)
                with self._lock:
                    if position >= points[-1][0] + stride:
                        points.append((position, offset, state.copy()))
                piece = inflate()
                while position + len(piece) >= self._end and not state.eof:
                    inflate()  # the checksum comes last
                yield position, piece
                position += len(piece)


def gzip_into(file: IO[bytes]) -> gzip.GzipFile:
    """A quick gzip stream that records neither a name nor a time."""
    return gzip.GzipFile("", "wb", 1, file, mtime=0)
