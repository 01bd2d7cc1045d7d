"""Writing labels that are larger than memory, window by window, as a tiled TIFF with overviews."""

import math
import tempfile
import threading
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from segem._core import Source
from segem._ops import Shape, Window
from segem._util import PathLike, atomic
from segem.errors import InputError
from segem.io._formats import TIFF_SUFFIXES
from segem.io._layout import as_stored, bounded, cells, extent, overlap, stored_window, turned_shape
from segem.io._raster import Raster
from segem.io._writing import BIGTIFF_BYTES, ZLIB_LEVEL, Tagging, check_palette, label_layout

_TILE = 512  # as in a cloud-optimised GeoTIFF
_REDUCED = 1  # TIFF's subfile type for an overview


@contextmanager
def tiled_labels(
    path: PathLike, source: Raster | Source, palette: np.ndarray
) -> Iterator[Callable[[Window, np.ndarray], None]]:
    """Give a function `write(window, labels)`, for any thread to call, in any order.

    The file appears, whole, when the block ends well. Its bytes do not depend on the windows or
    their order, unless they overlap: then the later one counts. What no window covers is void.

    Parameters
    ----------
    path : path
        A TIFF. It gets overviews by nearest neighbour, halving down to one tile.
    source : Raster or Source
        The image whose shape, place and pixel size the labels have.
    palette : (256, 3) ndarray of uint8
        The colour of each label.
    """
    import tifffile

    if Path(path).suffix.lower() not in TIFF_SUFFIXES:
        raise InputError(f"{path}: tiled labels are written as .tif")
    check_palette(palette)
    tagging = Tagging.of(source)
    shape = turned_shape(source.shape, tagging.orientation)
    count = 1 + math.ceil(math.log2(max(1, max(shape) / _TILE)))
    # Beside the result, since the folder for temporary files may be held in memory.
    with atomic(path) as draft, tempfile.TemporaryFile(dir=draft.parent) as file:
        lock = threading.Lock()
        levels = [_Level(shape, 2**number, file, lock) for number in range(count)]

        def write(window: Window, labels: np.ndarray) -> None:
            window = bounded(window, source.shape)
            if labels.shape != extent(window) or labels.dtype != np.uint8:
                got = f"{labels.shape} {labels.dtype}"
                raise InputError(f"labels must be {extent(window)} uint8, not {got}")
            rows, columns = stored_window(window, source.shape, tagging.orientation)
            for level in levels:
                level.add(rows.start, columns.start, as_stored(labels, tagging.orientation))

        yield write
        # The overviews add a third, and noise does not compress.
        is_big = 1.5 * math.prod(shape) > BIGTIFF_BYTES
        with tifffile.TiffWriter(draft, bigtiff=is_big) as writer:
            for level in levels:
                layout = label_layout(palette, tagging if level.step == 1 else None)
                layout.update(shape=level.shape, dtype=np.uint8, tile=(_TILE, _TILE))
                writer.write(level.tiles(), subfiletype=_REDUCED * (level.step > 1), **layout)
    tagging.write_sidecar(path)


class _Level:
    """Every `step`th label. The pieces of its tiles wait, compressed, in a temporary file."""

    def __init__(self, shape: Shape, step: int, file: IO[bytes], lock: threading.Lock) -> None:
        self.shape = math.ceil(shape[0] / step), math.ceil(shape[1] / step)
        self.step, self._file, self._lock = step, file, lock
        # For each tile: where in it each piece lies, and its offset and length in the file.
        self._pieces: dict[tuple[int, int], list[tuple[Window, int, int]]] = defaultdict(list)

    def add(self, top: int, left: int, labels: np.ndarray) -> None:
        step = self.step
        labels = labels[-top % step :: step, -left % step :: step]
        if not labels.size:
            return
        top, left = math.ceil(top / step), math.ceil(left / step)
        window = slice(top, top + labels.shape[0]), slice(left, left + labels.shape[1])
        for corner in cells(window, (_TILE, _TILE)):
            in_tile, in_window = overlap(corner, (_TILE, _TILE), window)
            data = zlib.compress(labels[in_window].tobytes(), ZLIB_LEVEL)
            with self._lock:
                self._pieces[corner].append((in_tile, self._file.tell(), len(data)))
                self._file.write(data)

    def tiles(self) -> Iterator[np.ndarray]:
        for corner in cells((slice(0, self.shape[0]), slice(0, self.shape[1])), (_TILE, _TILE)):
            tile = np.zeros((_TILE, _TILE), np.uint8)
            for place, offset, length in self._pieces.pop(corner, ()):
                self._file.seek(offset)
                piece = np.frombuffer(zlib.decompress(self._file.read(length)), np.uint8)
                tile[place] = piece.reshape(extent(place))
            yield tile
