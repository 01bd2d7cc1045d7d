"""Decoding a window of one TIFF page, from just the tiles or strips under it."""

import math
from typing import Any

import numpy as np
import tifffile

from segem._ops import Shape, Window
from segem._util import thread_map
from segem.errors import InputError
from segem.io._layout import cells, overlap, strips
from segem.io._tiff_cut import CUT_OFF


class Plane:
    """A page of a series. Several threads may read it at once."""

    def __init__(self, file: tifffile.TiffFile, series: Any, number: int) -> None:
        self._file, self._key = file, series.keyframe
        self._planes, _, self._height, self._width, self._interleaved = self._key.shaped
        #: Where the samples start, if they are stored as a plain array.
        self._start: int | None = None
        if series.dataoffset is not None:
            # A large ImageJ stack has a header for its first page only.
            self._start = series.dataoffset + number * self._key.nbytes
            _check_end(file, self._start + self._key.nbytes)
            return
        self._page = page = series[number]
        if page is None:
            raise InputError("some of its pages are missing")
        _check_end(file, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))))
        if self._key.is_final and sum(page.databytecounts) >= self._key.nbytes:
            self._start = page.dataoffsets[0]

    @property
    def block(self) -> Shape:
        key = self._key
        if self._start is not None:
            return 1, 1
        return (key.tilelength, key.tilewidth) if key.is_tiled else (key.rowsperstrip, self._width)

    def read(self, window: Window, sample_at: dict[int, int], out: np.ndarray) -> None:
        """Fill some channels of `out`, each with the sample that `sample_at` gives for it."""
        for plane in range(self._planes):
            here = {c: s for c, s in sample_at.items() if s // self._interleaved == plane}
            if here:
                read = self._read_segments if self._start is None else self._read_rows
                samples = [sample % self._interleaved for sample in here.values()]
                read(window, plane, _as_index(samples), _as_index(list(here)), out)

    def _read_rows(
        self, window: Window, plane: int, samples: Any, channels: Any, out: np.ndarray
    ) -> None:
        dtype = np.dtype(self._file.byteorder + self._key.dtype.char)
        pixel, (height, width) = self._interleaved * dtype.itemsize, out.shape[:2]
        corner = (plane * self._height + window[0].start) * self._width + window[1].start
        for rows in strips(height, width):
            tops = range(rows.start, rows.stop)
            run = len(tops) if width == self._width else 1  # whole rows follow one another
            data = b"".join(
                self._bytes(self._start + (corner + top * self._width) * pixel, run * width * pixel)
                for top in tops[::run]
            )
            values = np.frombuffer(data, dtype).reshape(-1, width, self._interleaved)
            out[rows, :, channels] = values[..., samples]

    def _read_segments(
        self, window: Window, plane: int, samples: Any, channels: Any, out: np.ndarray
    ) -> None:
        page, key, (height, width) = self._page, self._key, self.block
        down, across = math.ceil(self._height / height), math.ceil(self._width / width)
        with self._file.filehandle.lock:
            decode, tables = key.decode, {"jpegtables": page.jpegtables}
            tables["jpegheader"] = key.jpegheader

        def read(corner: tuple[int, int]) -> None:
            index = (plane * down + corner[0] // height) * across + corner[1] // width
            offset, count = page.dataoffsets[index], page.databytecounts[index]
            if offset and count:
                segment = decode(self._bytes(offset, count), index, **tables)[0][0]
                inside, target = overlap(corner, segment.shape[:2], window)
                out[*target, channels] = segment[*inside, samples]
            else:  # a scanner leaves out the tiles that it has not scanned
                out[*overlap(corner, self.block, window)[1], channels] = key.nodata

        # Whoever reads windows has threads of their own.
        is_whole = out.shape[:2] == (self._height, self._width)
        list((thread_map if is_whole else map)(read, list(cells(window, self.block))))

    def _bytes(self, offset: Any, count: int) -> bytes:
        handle = self._file.filehandle
        with handle.lock:
            handle.seek(offset)
            return handle.read(count)


def _check_end(file: tifffile.TiffFile, end: int) -> None:
    if end > file.filehandle.size:
        raise InputError(CUT_OFF)


def _as_index(numbers: list[int]) -> slice | list[int]:
    """A slice where one will do, since NumPy copies that much faster."""
    start, stop = numbers[0], numbers[0] + len(numbers)
    return slice(start, stop) if numbers == list(range(start, stop)) else numbers
