"""Writing labels and soft maps, with the georeference or the calibration of their source.

Labels go to a PNG or a TIFF; to a tiled TIFF, if they are larger than memory; or to a stack.
"""

import json
import math
import re
import struct
import tempfile
import threading
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self
from xml.etree.ElementTree import SubElement, fromstring, indent, tostring

import numpy as np
from PIL import Image

from segem._core import LazyMaps, Resolution, Source
from segem._ops import Shape, Window
from segem._util import PathLike, atomic, thread_map, tiles
from segem.errors import FileError, InputError
from segem.io._calibration import imagej_description, in_centimetres, resolution_for, stored_density
from segem.io._formats import TIFF_SUFFIXES
from segem.io._layout import (
    ORIENTATION_TAG,
    as_stored,
    strips,
    swaps_axes,
    turned_shape,
    upright_window,
)
from segem.io._raster import Raster
from segem.io._reading import reading

# Labels come in long runs, which the fastest level of zlib packs well enough.
_ZLIB_LEVEL = 1
# Classic TIFF ends at 4 GiB; this leaves room for the tags.
_BIGTIFF_BYTES = 2**32 - 2**25


@dataclass(frozen=True)
class _Tagging:
    """What a TIFF takes over from its source, and the `orientation` to store its rows in."""

    resolution: Resolution
    orientation: int = 1
    tags: tuple[Any, ...] = ()
    sidecar: bytes | None = None

    @classmethod
    def of(cls, source: Source | Raster | None) -> Self:
        resolution = resolution_for(source.spacing, source.tiff) if source else Resolution()
        if source is None or source.place is None:
            return cls(resolution)

        from segem.io._georeference import georeference_tags  # it loads GDAL

        tags, sidecar = georeference_tags(source.place, source.shape)
        orientation = source.place.orientation
        turn = [(ORIENTATION_TAG, "H", 1, orientation, True)] * (orientation != 1)
        return cls(resolution, orientation, (*tags, *turn), sidecar)

    def arguments(self) -> dict[str, Any]:
        """The keywords for tifffile."""
        arguments = {"extratags": self.tags, "metadata": None, "software": "segem"}
        if density := stored_density(self.resolution, self.orientation):
            return arguments | {"resolution": density, "resolutionunit": self.resolution.unit}
        return arguments

    def write_sidecar(self, path: PathLike) -> None:
        if self.sidecar:
            with atomic(f"{Path(path)}.aux.xml") as draft:
                draft.write_bytes(self.sidecar)


def label_suffix(source: Source | Raster) -> str:
    """The format for a source's labels: ".tif" if it is a TIFF or is on a map, and else ".png"."""
    return ".tif" if source.tiff or source.place else ".png"


def write_labels(
    path: PathLike,
    labels: Any,
    palette: np.ndarray | None = None,
    source: Source | None = None,
) -> None:
    """Write a label map as a PNG or a TIFF, by the suffix of `path`.

    Parameters
    ----------
    path : path
        The file, which appears whole or not at all.
    labels : (H, W) ndarray of integers
        0 is void. The file has the fewest bits that hold them: up to 16 for PNG, and 32 for TIFF.
        If they lie on disk, a TIFF gets tiles, and overviews that halve down to one tile.
    palette : (256, 3) ndarray of uint8, optional
        The colour of each label. Without it, or with a label above 255, the file is grey.
    source : Source, optional
        The image whose georeference and pixel size a TIFF takes over, and whose dpi a PNG does.
    """
    suffix = Path(path).suffix.lower()
    if suffix != ".png" and suffix not in TIFF_SUFFIXES:
        raise InputError(f"{path}: labels are written as .png or .tif")
    if len(labels.shape) != 2 or labels.dtype.kind not in "ui" or not all(labels.shape):
        raise InputError(f"labels must be (H, W) integers, not {labels.shape} {labels.dtype}")
    if palette is not None:
        _check_palette(palette)
    limit = np.iinfo(np.uint16 if suffix == ".png" else np.uint32).max
    parts = (labels[rows] for rows in strips(*labels.shape))
    ends = [int(end) for part in parts for end in (part.min(), part.max())]
    if min(ends) < 0 or max(ends) > limit:
        raise InputError(f"{path}: labels must lie between 0 and {limit}")
    dtype = np.min_scalar_type(max(ends))
    colors = palette if dtype == np.uint8 else None
    if suffix == ".png":
        _write_png(path, labels.__getitem__, labels.shape, dtype, colors, source and _dpi(source))
        return

    import tifffile  # a photo should not wait for it

    tagging = _Tagging.of(source)
    with atomic(path) as draft:
        if isinstance(labels, np.ndarray):
            stored = as_stored(labels.astype(dtype, copy=False), tagging.orientation)
            tifffile.imwrite(draft, stored, **_label_layout(colors, tagging))
        else:
            _write_pyramid(draft, labels, dtype, colors, tagging)
    tagging.write_sidecar(path)


_TILE = 512  # as in a cloud-optimised GeoTIFF
_REDUCED = 1  # TIFF's subfile type for an overview


def _write_pyramid(
    path: Path, labels: Any, dtype: np.dtype, palette: np.ndarray | None, tagging: _Tagging
) -> None:
    import tifffile

    shape = turned_shape(labels.shape, tagging.orientation)

    def tiles_at(step: int) -> Iterator[np.ndarray]:
        for window in tiles(shape, (step * _TILE,) * 2):
            # It ends on a label that is taken, so the steps are the same from either end.
            window = tuple(slice(x.start, x.stop - (x.stop - 1 - x.start) % step) for x in window)
            upright = upright_window(window, shape, tagging.orientation)
            tile = labels[tuple(slice(x.start, x.stop, step) for x in upright)]
            yield as_stored(tile, tagging.orientation).astype(dtype, order="C")

    # The overviews add a third, and noise does not compress.
    is_big = 1.5 * math.prod(shape) * dtype.itemsize > _BIGTIFF_BYTES
    with tifffile.TiffWriter(path, bigtiff=is_big) as writer:
        for level in range(1 + math.ceil(math.log2(max(1, max(shape) / _TILE)))):
            size = tuple(math.ceil(side / 2**level) for side in shape)
            layout = _label_layout(palette, None if level else tagging)
            layout.update(shape=size, dtype=dtype, tile=(_TILE, _TILE))
            writer.write(tiles_at(2**level), subfiletype=_REDUCED * (level > 0), **layout)


def _check_palette(palette: np.ndarray) -> None:
    if palette.shape != (256, 3) or palette.dtype != np.uint8:
        raise InputError(f"palette must be (256, 3) uint8, not {palette.shape} {palette.dtype}")


_VOID_IS_NODATA = (42113, "s", 0, "0", True)  # GDAL's tag


def _label_layout(palette: np.ndarray | None, tagging: _Tagging | None) -> dict[str, Any]:
    """The keywords for tifffile to write a page of labels. An overview takes no `tagging`."""
    tagging = tagging or _Tagging(Resolution())
    return replace(tagging, tags=(*tagging.tags, _VOID_IS_NODATA)).arguments() | {
        "photometric": "minisblack" if palette is None else "palette",
        "colormap": None if palette is None else palette.T.astype(np.uint16) * 257,
        "compression": "zlib",
        "compressionargs": {"level": _ZLIB_LEVEL},
        "description": imagej_description(tagging.resolution),
        "maxworkers": 1,
    }


#: Gives some rows of an (H, W) array.
_Rows = Callable[[slice], np.ndarray]


def write_mask(path: PathLike, mask: _Rows, source: Source) -> None:
    """A grey PNG of the source's size, white on black."""

    def grey(rows: slice) -> np.ndarray:
        return mask(rows) * np.uint8(255)

    _write_png(path, grey, source.shape, np.dtype(np.uint8), None, _dpi(source))


_PNG_GREY, _PNG_PALETTE, _PNG_UP = 0, 3, 2  # two colour types and a filter
_INCH = 0.0254


def _write_png(
    path: PathLike, read: _Rows, shape: Shape, dtype: np.dtype, palette: np.ndarray | None, dpi: Any
) -> None:
    """A strip at a time, since Pillow and OpenCV take only a whole image, and GDAL no dpi."""

    def chunk(kind: bytes, data: bytes) -> None:
        file.write(struct.pack(">I", len(data)) + kind + data)
        file.write(struct.pack(">I", zlib.crc32(kind + data)))

    (height, width), packer = shape, zlib.compressobj(_ZLIB_LEVEL)
    kind = _PNG_GREY if palette is None else _PNG_PALETTE
    above = np.zeros((1, width * dtype.itemsize), np.uint8)
    with atomic(path) as draft, draft.open("wb") as file:
        file.write(b"\x89PNG\r\n\x1a\n")
        chunk(b"IHDR", struct.pack(">IIBB3x", width, height, 8 * dtype.itemsize, kind))
        if palette is not None:
            chunk(b"PLTE", palette.tobytes())
        if dpi:
            chunk(b"pHYs", struct.pack(">IIB", *(round(x / _INCH) for x in dpi), 1))
        for rows in strips(height, width):
            lines = np.ascontiguousarray(read(rows), dtype.newbyteorder(">")).view(np.uint8)
            changes, above = np.diff(lines, axis=0, prepend=above), lines[-1:]
            if packed := packer.compress(np.insert(changes, 0, _PNG_UP, 1).tobytes()):
                chunk(b"IDAT", packed)
        chunk(b"IDAT", packer.flush())
        chunk(b"IEND", b"")


def write_bitonal(path: PathLike, ink: _Rows, source: Source) -> None:
    """A mask, black on white, as archives keep scans: a 1-bit TIFF in CCITT Group 4."""
    from rasterio.errors import NotGeoreferencedWarning
    from rasterio.io import MemoryFile

    (height, width), parts = source.shape, list(strips(*source.shape))
    layout = {"nbits": 1, "compress": "ccittfax4", "photometric": "minisblack"}
    layout["blockysize"] = parts[0].stop
    with MemoryFile() as packed:  # libtiff would not say why a write failed
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            file = packed.open("GTiff", width, height, 1, dtype="uint8", **layout)
        with file:
            if dpi := _dpi(source):
                x, y = dpi
                file.update_tags(
                    TIFFTAG_XRESOLUTION=x, TIFFTAG_YRESOLUTION=y, TIFFTAG_RESOLUTIONUNIT=2
                )
            for rows in parts:
                window = (rows.start, rows.stop), (0, width)
                file.write((~ink(rows)).view(np.uint8), 1, window=window)
        with atomic(path) as draft:
            draft.write_bytes(packed.getbuffer())


_PER_INCH = {2: 1, 3: 2.54}  # by TIFF's code of a unit
_SCAN_SUFFIXES = (".png", ".jpg", ".jpeg", ".jp2", ".bmp")
_MOST_DPI = 1e8  # PNG holds pixels a metre in 32 bits


def _dpi(source: Source) -> tuple[float, ...] | None:
    """The size at which the source's file says that it prints."""
    dpi: Any = None
    if tags := source.tiff:
        dpi = tags.density and np.multiply(tags.density, _PER_INCH.get(tags.unit, 0))
    elif source.path and source.path.suffix.lower() in _SCAN_SUFFIXES:
        with suppress(FileError), reading(source.path), Image.open(source.path) as image:
            dpi = image.info.get("dpi")
            # A PNG would be decoded in search of its EXIF.
            if dpi and "exif" in image.info and swaps_axes(image.getexif().get(ORIENTATION_TAG, 1)):
                dpi = dpi[::-1]
    is_usable = dpi is not None and all(1 <= value < _MOST_DPI for value in dpi)
    return tuple(map(float, dpi)) if is_usable else None


_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_OURS = "SEGEM_FORMAT"  # a key of metadata, which GDAL keeps when it adds its statistics


def write_categories(raster: Path, names: Mapping[int, str], source: Source) -> None:
    """Put the names by label in the raster's `.aux.xml`, since GeoTIFF has no tag for them.

    Without names, those that were written for earlier labels are removed.
    """
    path, with_crs = raster.with_name(f"{raster.name}.aux.xml"), _Tagging.of(source).sidecar
    if not names:
        with suppress(FileNotFoundError):
            if not with_crs and _OURS.encode() in path.read_bytes():
                path.unlink()
        return
    root = fromstring(with_crs or "<PAMDataset/>")
    band = SubElement(root, "PAMRasterBand", band="1")
    SubElement(SubElement(band, "Metadata"), "MDI", key=_OURS).text = "1"
    categories = SubElement(band, "CategoryNames")
    for label in range(max(names) + 1):
        SubElement(categories, "Category").text = _NOT_IN_XML.sub(" ", names.get(label, ""))
    indent(root)
    with atomic(path) as draft:
        draft.write_text(tostring(root, "unicode"), "utf-8")


_EVEN = 0.02  # frames whose gaps differ by less than this share have one interval


class LabelStack:
    """Frames wait on disk, since the file's header must say how many there are."""

    def __init__(self, like: Source) -> None:
        self._tagging, self._spacing = _Tagging.of(like), like.spacing
        self._sizes: list[int] = []
        self._shape: tuple[int, ...] = ()

    def __enter__(self) -> Self:
        self._file = tempfile.TemporaryFile()
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def add(self, labels: np.ndarray) -> None:
        """(H, W) uint8 labels."""
        stored = as_stored(labels, self._tagging.orientation)
        self._shape = stored.shape
        self._sizes.append(self._file.write(zlib.compress(stored.tobytes(), _ZLIB_LEVEL)))

    def write(
        self, path: Path, palette: np.ndarray, names: Mapping[int, str], times: Sequence[float]
    ) -> None:
        """Without `times`, the frames are slices."""
        import tifffile

        metadata: dict[str, Any] = {"axes": "TYX" if times else "ZYX"}
        if names:
            metadata["Info"] = "".join(f"label {n} = {name}\n" for n, name in sorted(names.items()))
        gaps = np.diff(times)
        if len(gaps) and np.ptp(gaps) <= _EVEN * gaps.mean():
            metadata["finterval"] = round(float(gaps.mean()), 9)
        layout = _label_layout(palette, self._tagging)
        del layout["description"]
        if spacing := self._spacing:  # ImageJ goes by the unit in its own header
            metadata["unit"] = spacing.unit.replace("µ", "u").replace("Å", "\\u00C5")
            layout |= {"resolution": (1 / spacing.x, 1 / spacing.y), "resolutionunit": "NONE"}
        layout |= {"metadata": metadata, "shape": (len(self._sizes), *self._shape)}
        with atomic(path) as draft:
            layout |= {"dtype": np.uint8, "rowsperstrip": self._shape[0]}
            tifffile.imwrite(draft, self._strips(), imagej=True, **layout)
        self._tagging.write_sidecar(path)

    def _strips(self) -> Iterator[bytes]:
        self._file.seek(0)
        return (self._file.read(size) for size in self._sizes)


_STRIP_VALUES = 2**19
_TILE_STEP = 16  # of the sides of a TIFF's tiles
_HELD_BYTES = 2**21  # of compressed strips; more wait in a temporary file


def write_maps(path: PathLike, proba: np.ndarray | LazyMaps, source: Source | None = None) -> None:
    """Write soft maps as a float32 TIFF: (k, H, W) to tifffile.

    With a georeference they are k bands, for GDAL. Else they are k pages, since ImageJ opens no
    bands of floats. They are in strips, or in tiles if the source is read by windows.

    Parameters
    ----------
    path : path
        The file, which appears whole or not at all.
    proba : (H, W, k) float32
        The maps. Each part of them is asked for once.
    source : Source, optional
        The image whose georeference and pixel size the file takes over.
    """
    import tifffile

    if len(proba.shape) != 3 or not all(proba.shape):
        raise InputError(f"proba must have the shape (H, W, k), not {proba.shape}")
    tagging, k = _maps_tagging(source), proba.shape[2]
    height, width = turned_shape(proba.shape[:2], tagging.orientation)
    if source and not isinstance(source.pixels, np.ndarray):
        sides = map(min, turned_shape(source.tile, tagging.orientation), (height, width))
        tile = tuple(_TILE_STEP * math.ceil(side / _TILE_STEP) for side in sides)
        blocks: dict[str, Any] = {"tile": tile}
    else:
        tile = max(1, _STRIP_VALUES // (k * width), 4 * getattr(proba, "margin", 0)), width
        blocks = {"rowsperstrip": tile[0]}
    # tifffile reads the shape from here, and so keeps the first axis when k is 1.
    description: dict[str, object] = {"shape": [k, height, width], "axes": "CYX"}
    if tagging.resolution.unit_name:
        description["unit"] = tagging.resolution.unit_name
    layout: dict[str, Any] = {
        "shape": (k, height, width) if k > 1 else (height, width),
        "dtype": "<f4",
        "byteorder": "<",
        "bigtiff": 4 * k * height * width > _BIGTIFF_BYTES,
        "photometric": "minisblack",
        "planarconfig": "separate" if k > 1 and source and source.place else None,
        "compression": "zlib",  # with no predictor, which few readers have for floats
        **blocks,
        "description": json.dumps(description),
    }
    windows = tiles((height, width), tile)

    def maps_in(window: Window) -> np.ndarray:
        upright = upright_window(window, (height, width), tagging.orientation)
        maps = as_stored(proba[upright], tagging.orientation)
        missing = [(0, side - size) for side, size in zip((*tile, k), maps.shape, strict=True)]
        return np.pad(maps, missing) if "tile" in blocks else maps

    with atomic(path) as draft, _by_planes(maps_in, windows, source, draft.parent) as parts:
        tifffile.imwrite(draft, parts, **tagging.arguments() | layout)
    tagging.write_sidecar(path)


def _maps_tagging(source: Source | None) -> _Tagging:
    tagging = _Tagging.of(source)
    if not (source and source.spacing and (metric := in_centimetres(source.spacing))):
        return tagging
    # The description is tifffile's here, so ImageJ has only the tags to go by.
    name = "cm" if tagging.resolution.unit_name else None
    return replace(tagging, resolution=replace(metric, unit_name=name))


@contextmanager
def _by_planes(
    read: Callable[[Window], np.ndarray], windows: list[Window], source: Source | None, folder: Path
) -> Iterator[Iterator[bytes]]:
    """The compressed windows of the first map, then of the next.

    All the maps of a window are made together, so they wait in `folder` for their turn.
    """
    from imagecodecs import deflate_encode  # zlib's format, in a third of its time

    lock = threading.Lock()

    def put(plane: np.ndarray) -> tuple[int, int]:
        packed = deflate_encode(np.ascontiguousarray(plane, "<f4").tobytes(), level=_ZLIB_LEVEL)
        with lock:
            return waiting.tell(), waiting.write(packed)

    def put_all(window: Window) -> list[tuple[int, int]]:
        return [put(plane) for plane in np.moveaxis(read(window), 2, 0)]

    def get(start: int, size: int) -> bytes:
        waiting.seek(start)
        return waiting.read(size)

    with tempfile.SpooledTemporaryFile(_HELD_BYTES, dir=str(folder)) as waiting:
        places = source.over(put_all, windows, "saving") if source else thread_map(put_all, windows)
        yield (get(*place) for plane in zip(*places, strict=True) for place in plane)
