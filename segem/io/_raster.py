"""A raster that stays on disk, and is read a window at a time."""

import os
import threading
import weakref
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self, cast

import numpy as np

from segem._core import DEFAULT_OPTIONS, Georeference, ReadOptions, Resolution, Spacing
from segem._ops import Shape, Window
from segem._util import PathLike
from segem.io._all_bands import AllBands
from segem.io._formats import file_kind
from segem.io._interpreting import decode_source, is_scaled, to_source
from segem.io._layout import bounded, stored_window, turned_shape
from segem.io._reading import WINDOWED_KINDS, open_still, reading
from segem.io._stored import Undecoded


class _File:
    """Opens a still once in each process: handles survive neither pickling nor a fork."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, self.options = path.absolute(), options
        self._lock, self._stack = threading.Lock(), ExitStack()
        self._by_process: dict[int, Undecoded] = {}
        weakref.finalize(self, self._stack.close)

    def __reduce__(self) -> tuple[Any, ...]:
        return _File, (self.path, self.options)

    def opened(self, path: Path | None = None) -> Undecoded:
        """`path` is how errors should spell the file's name."""
        if (process := os.getpid()) not in self._by_process:
            with self._lock:
                if process not in self._by_process:
                    still = open_still(path or self.path, self.options)
                    self._by_process[process] = self._stack.enter_context(still)
        return self._by_process[process]

    def close(self) -> None:
        self._by_process.clear()
        self._stack.close()


@dataclass(frozen=True)
class Raster:
    """An upright image in a file. Any thread may read it, and it can be pickled.

    The attributes that it shares with a Source mean the same.

    Attributes
    ----------
    shape : (H, W)
    channels : int
    dtype : dtype
    nodata : float or None
        The value that marks a band as missing, whether or not any pixel has it.
    block : (h, w)
        The tile or strip that is decoded as a whole. Windows that follow it waste no work.
    """

    path: Path
    shape: Shape
    channels: int
    dtype: np.dtype
    is_rgb: bool
    nodata: float | None
    block: Shape
    tiff: Resolution | None
    spacing: Spacing | None
    place: Georeference | None
    band_names: tuple[str, ...]
    all_bands: AllBands | None
    notes: tuple[str, ...]
    _file: _File = field(repr=False, compare=False)

    @property
    def name(self) -> str:
        return str(self.path)

    def read(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        """The (h, w, C) pixels in a window, and which are valid; None if all are."""
        window = bounded(window, self.shape)
        with reading(self.path):
            still = self._file.opened()
            window = stored_window(window, self.shape, still.header.orientation)
            source = decode_source(still, self._file.options, self.path, window)
        return source.pixels, source.valid

    def close(self) -> None:
        """Let go of the file. A later `read` opens it again."""
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def open_raster(path: PathLike, options: ReadOptions = DEFAULT_OPTIONS) -> Raster | None:
    """Open a TIFF, a slide, a JPEG 2000 file or a VRT, and read only its header.

    Returns None for a format that can only be decoded whole. Raises what `read_image` would.
    """
    path = Path(path)
    with reading(path):
        if file_kind(path) not in WINDOWED_KINDS:
            return None
        file = _File(path, options)
        still = file.opened(path)
        header, pixel = still.header, to_source(still.header, options)
    nodata = header.nodata if options.nodata is None else options.nodata
    shape, block = (turned_shape(size, header.orientation) for size in (still.shape, still.block))
    channels, all_bands = pixel.pixels.shape[2], cast(AllBands | None, pixel.all_bands)
    is_as_stored = header.palette is None and not is_scaled(header, options)
    can_be_missing = nodata is not None and channels > 1 and is_as_stored
    return Raster(
        path,
        shape,
        channels,
        pixel.pixels.dtype,
        pixel.is_rgb,
        nodata if can_be_missing and np.isfinite(nodata or 0) else None,
        block,
        pixel.tiff,
        pixel.spacing,
        pixel.place,
        pixel.band_names,
        all_bands and replace(all_bands, read=partial(_all_values, file, shape), block=block),
        pixel.notes,
        file,
    )


def _all_values(file: _File, shape: Shape, window: Window) -> np.ndarray:
    with reading(file.path):
        still = file.opened()
        stored = still.stored(stored_window(window, shape, still.header.orientation))
        return cast(AllBands, to_source(stored, file.options).all_bands).read(np.s_[:, :])
