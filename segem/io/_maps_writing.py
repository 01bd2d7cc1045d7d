"""Writing soft maps as a compressed TIFF, without ever holding them whole."""

import json
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from segem._core import LazyMaps, Source
from segem._util import PathLike, atomic, thread_map
from segem.errors import InputError
from segem.io._layout import as_stored, turned_shape, upright_window
from segem.io._resolution import in_centimetres
from segem.io._writing import BIGTIFF_BYTES, ZLIB_LEVEL, Tagging

_STRIP_VALUES = 2**19
_HELD_BYTES = 2**21  # of compressed strips; more wait in a temporary file


def write_maps(path: PathLike, proba: np.ndarray | LazyMaps, source: Source | None = None) -> None:
    """Write soft maps as a float32 TIFF: (k, H, W) to tifffile.

    With a place they are k bands, for GDAL. Else they are k pages, since ImageJ opens no bands
    of floats.

    Parameters
    ----------
    path : path
        The file, which appears whole or not at all.
    proba : (H, W, k) float32
        The maps. Each strip of them is asked for once.
    source : Source, optional
        The image whose place and pixel size the file takes over.
    """
    import tifffile

    if len(proba.shape) != 3 or not all(proba.shape):
        raise InputError(f"proba must have the shape (H, W, k), not {proba.shape}")
    tagging, k = _tagging(source), proba.shape[2]
    height, width = turned_shape(proba.shape[:2], tagging.orientation)
    rows = max(1, _STRIP_VALUES // (k * width), 4 * getattr(proba, "margin", 0))
    # tifffile reads the shape from here, and so keeps the first axis when k is 1.
    description: dict[str, object] = {"shape": [k, height, width], "axes": "CYX"}
    if tagging.resolution.unit_name:
        description["unit"] = tagging.resolution.unit_name
    layout: dict[str, Any] = {
        "shape": (k, height, width) if k > 1 else (height, width),
        "dtype": "<f4",
        "byteorder": "<",
        "bigtiff": 4 * k * height * width > BIGTIFF_BYTES,
        "photometric": "minisblack",
        "planarconfig": "separate" if k > 1 and source and source.place else None,
        "compression": "zlib",  # with no predictor, which few readers have for floats
        "rowsperstrip": rows,
        "description": json.dumps(description),
    }
    with atomic(path) as draft, _strips(proba, tagging.orientation, rows, draft.parent) as strips:
        tifffile.imwrite(draft, strips, **tagging.arguments() | layout)
    tagging.write_sidecar(path)


def _tagging(source: Source | None) -> Tagging:
    tagging = Tagging.of(source)
    if not (source and source.spacing and (metric := in_centimetres(source.spacing))):
        return tagging
    # The description is tifffile's here, so ImageJ has only the tags to go by.
    name = "cm" if tagging.resolution.unit_name else None
    return replace(tagging, resolution=replace(metric, unit_name=name))


@contextmanager
def _strips(
    proba: np.ndarray | LazyMaps, orientation: int, rows: int, folder: Path
) -> Iterator[Iterator[bytes]]:
    """The compressed strips of the first map, then of the next.

    All the maps of a strip are made together, so they wait in `folder` for their turn.
    """
    from imagecodecs import deflate_encode  # zlib's format, in a third of its time

    height, width = shape = turned_shape((proba.shape[0], proba.shape[1]), orientation)
    lock = threading.Lock()

    def put(plane: np.ndarray) -> tuple[int, int]:
        packed = deflate_encode(np.ascontiguousarray(plane, "<f4").tobytes(), level=ZLIB_LEVEL)
        with lock:
            return waiting.tell(), waiting.write(packed)

    def put_all(top: int) -> list[tuple[int, int]]:
        strip = slice(top, min(top + rows, height)), slice(0, width)
        maps = as_stored(proba[upright_window(strip, shape, orientation)], orientation)
        return [put(plane) for plane in np.moveaxis(maps, 2, 0)]

    def get(start: int, size: int) -> bytes:
        waiting.seek(start)
        return waiting.read(size)

    with tempfile.SpooledTemporaryFile(_HELD_BYTES, dir=str(folder)) as waiting:
        places = thread_map(put_all, range(0, height, rows))
        yield (get(*place) for plane in zip(*places, strict=True) for place in plane)
