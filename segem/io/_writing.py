"""Writing labels and soft maps, with the georeference or the calibration of their source.

Labels go to a PNG or a TIFF; to a tiled TIFF, if they are larger than memory; or to a stack.
"""

import json
import math
import re
import tempfile
import threading
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from io import BytesIO
from pathlib import Path
from typing import IO, Any, Self
from xml.etree.ElementTree import SubElement, fromstring, indent, tostring

import numpy as np
from PIL import Image

from segem._core import LazyMaps, Resolution, Source
from segem._ops import Shape, Window
from segem._util import PathLike, atomic, thread_map
from segem.errors import FileError, InputError
from segem.io._calibration import imagej_description, in_centimetres, resolution_for, stored_density
from segem.io._formats import TIFF_SUFFIXES
from segem.io._layout import (
    ORIENTATION_TAG,
    as_stored,
    bounded,
    cells,
    extent,
    overlap,
    stored_window,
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
    labels: np.ndarray,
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
    palette : (256, 3) ndarray of uint8, optional
        The colour of each label. Without it, or with a label above 255, the file is grey.
    source : Source, optional
        The image whose georeference and pixel size a TIFF takes over, and whose dpi a PNG does.
    """
    suffix = Path(path).suffix.lower()
    if suffix != ".png" and suffix not in TIFF_SUFFIXES:
        raise InputError(f"{path}: labels are written as .png or .tif")
    if labels.ndim != 2 or labels.dtype.kind not in "ui" or not labels.size:
        raise InputError(f"labels must be (H, W) integers, not {labels.shape} {labels.dtype}")
    if palette is not None:
        _check_palette(palette)
    largest, limit = int(labels.max()), np.iinfo(np.uint16 if suffix == ".png" else np.uint32).max
    if labels.min() < 0 or largest > limit:
        raise InputError(f"{path}: labels must lie between 0 and {limit}")
    labels = labels.astype(np.min_scalar_type(largest), copy=False)
    colors = palette if labels.dtype == np.uint8 else None
    if suffix == ".png":
        image = Image.fromarray(labels)
        if colors is not None:
            image.putpalette(colors.tobytes())
        with atomic(path) as draft:
            image.save(draft, "PNG", compress_level=_ZLIB_LEVEL, **_dpi(source) if source else {})
        return

    import tifffile  # a photo should not wait for it

    tagging = _Tagging.of(source)
    stored = as_stored(labels, tagging.orientation)
    with atomic(path) as draft:
        tifffile.imwrite(draft, stored, **_label_layout(colors, tagging))
    tagging.write_sidecar(path)


def _check_palette(palette: np.ndarray) -> None:
    # With a shorter palette, Pillow would pack the labels into fewer bits and corrupt them.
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


def write_bitonal(path: PathLike, ink: np.ndarray, source: Source) -> None:
    """An (H, W) mask, black on white, as archives keep scans: a 1-bit TIFF in CCITT Group 4."""
    packed = BytesIO()  # libtiff would not say why a write failed
    Image.fromarray(~ink).save(packed, "TIFF", compression="group4", **_dpi(source))
    with atomic(path) as draft:
        draft.write_bytes(packed.getvalue())


_PER_INCH = {2: 1, 3: 2.54}  # by TIFF's code of a unit
_SCAN_SUFFIXES = (".png", ".jpg", ".jpeg", ".jp2", ".bmp")
_MOST_DPI = 1e8  # PNG holds pixels a metre in 32 bits


def _dpi(source: Source) -> dict[str, Any]:
    """Pillow's keyword for the size at which the source's file says that it prints."""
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
    return {"dpi": tuple(map(float, dpi))} if is_usable else {}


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
        The image whose shape, georeference and pixel size the labels have.
    palette : (256, 3) ndarray of uint8
        The colour of each label.
    """
    import tifffile

    if Path(path).suffix.lower() not in TIFF_SUFFIXES:
        raise InputError(f"{path}: tiled labels are written as .tif")
    _check_palette(palette)
    tagging = _Tagging.of(source)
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
        is_big = 1.5 * math.prod(shape) > _BIGTIFF_BYTES
        with tifffile.TiffWriter(draft, bigtiff=is_big) as writer:
            for level in levels:
                layout = _label_layout(palette, tagging if level.step == 1 else None)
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
            data = zlib.compress(labels[in_window].tobytes(), _ZLIB_LEVEL)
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
_HELD_BYTES = 2**21  # of compressed strips; more wait in a temporary file


def write_maps(path: PathLike, proba: np.ndarray | LazyMaps, source: Source | None = None) -> None:
    """Write soft maps as a float32 TIFF: (k, H, W) to tifffile.

    With a georeference they are k bands, for GDAL. Else they are k pages, since ImageJ opens no
    bands of floats.

    Parameters
    ----------
    path : path
        The file, which appears whole or not at all.
    proba : (H, W, k) float32
        The maps. Each strip of them is asked for once.
    source : Source, optional
        The image whose georeference and pixel size the file takes over.
    """
    import tifffile

    if len(proba.shape) != 3 or not all(proba.shape):
        raise InputError(f"proba must have the shape (H, W, k), not {proba.shape}")
    tagging, k = _maps_tagging(source), proba.shape[2]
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
        "bigtiff": 4 * k * height * width > _BIGTIFF_BYTES,
        "photometric": "minisblack",
        "planarconfig": "separate" if k > 1 and source and source.place else None,
        "compression": "zlib",  # with no predictor, which few readers have for floats
        "rowsperstrip": rows,
        "description": json.dumps(description),
    }
    with atomic(path) as draft, _strips(proba, tagging.orientation, rows, draft.parent) as strips:
        tifffile.imwrite(draft, strips, **tagging.arguments() | layout)
    tagging.write_sidecar(path)


def _maps_tagging(source: Source | None) -> _Tagging:
    tagging = _Tagging.of(source)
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
        packed = deflate_encode(np.ascontiguousarray(plane, "<f4").tobytes(), level=_ZLIB_LEVEL)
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
