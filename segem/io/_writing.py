"""Writing label maps, with the place or the pixel size of their source."""

from contextlib import suppress
from dataclasses import dataclass, replace
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from PIL import Image

from segem._core import Resolution, Source
from segem._util import PathLike, atomic
from segem.errors import FileError, InputError
from segem.io._formats import TIFF_SUFFIXES
from segem.io._layout import ORIENTATION_TAG, as_stored, swaps_axes
from segem.io._reading import reading
from segem.io._resolution import imagej_description, resolution_for, stored_density

if TYPE_CHECKING:
    from segem.io._raster import Raster

# Labels come in long runs, which the fastest level of zlib packs well enough.
ZLIB_LEVEL = 1
# Classic TIFF ends at 4 GiB; this leaves room for the tags.
BIGTIFF_BYTES = 2**32 - 2**25
_VOID_IS_NODATA = (42113, "s", 0, "0", True)  # GDAL's tag
_PER_INCH = {2: 1, 3: 2.54}  # by TIFF's code of a unit
_SCAN_SUFFIXES = (".png", ".jpg", ".jpeg", ".jp2", ".bmp")
_MOST_DPI = 1e8  # PNG holds pixels a metre in 32 bits


@dataclass(frozen=True)
class Tagging:
    """What a TIFF takes over from its source, and the `orientation` to store its rows in."""

    resolution: Resolution
    orientation: int = 1
    tags: tuple[Any, ...] = ()
    sidecar: bytes | None = None

    @classmethod
    def of(cls, source: "Source | Raster | None") -> Self:
        resolution = resolution_for(source.spacing, source.tiff) if source else Resolution()
        if source is None or source.place is None:
            return cls(resolution)

        from segem.io._place import place_tags  # it loads GDAL

        (tags, sidecar), orientation = (
            place_tags(source.place, source.shape),
            source.place.orientation,
        )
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


def label_suffix(source: "Source | Raster") -> str:
    """The format for a source's labels: ".tif" if it is a TIFF or has a place, and else ".png"."""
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
        The image whose place and pixel size a TIFF takes over, and whose dpi a PNG does.
    """
    suffix = Path(path).suffix.lower()
    if suffix != ".png" and suffix not in TIFF_SUFFIXES:
        raise InputError(f"{path}: labels are written as .png or .tif")
    if labels.ndim != 2 or labels.dtype.kind not in "ui" or not labels.size:
        raise InputError(f"labels must be (H, W) integers, not {labels.shape} {labels.dtype}")
    if palette is not None:
        check_palette(palette)
    largest, limit = int(labels.max()), np.iinfo(np.uint16 if suffix == ".png" else np.uint32).max
    if labels.min() < 0 or largest > limit:
        raise InputError(f"{path}: labels must lie between 0 and {limit}")
    labels = labels.astype(np.min_scalar_type(largest), copy=False)
    colors = palette if labels.dtype == np.uint8 else None
    if suffix == ".png":
        _write_png(path, labels, colors, _dpi(source) if source else {})
    else:
        _write_tiff(path, labels, colors, Tagging.of(source))


def write_bitonal(path: PathLike, ink: np.ndarray, source: Source) -> None:
    """An (H, W) mask, black on white, as archives keep scans: a 1-bit TIFF in CCITT Group 4."""
    packed = BytesIO()  # libtiff would not say why a write failed
    Image.fromarray(~ink).save(packed, "TIFF", compression="group4", **_dpi(source))
    with atomic(path) as draft:
        draft.write_bytes(packed.getvalue())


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


def check_palette(palette: np.ndarray) -> None:
    # With a shorter palette, Pillow would pack the labels into fewer bits and corrupt them.
    if palette.shape != (256, 3) or palette.dtype != np.uint8:
        raise InputError(f"palette must be (256, 3) uint8, not {palette.shape} {palette.dtype}")


def label_layout(palette: np.ndarray | None, tagging: Tagging | None) -> dict[str, Any]:
    """The keywords for tifffile to write a page of labels. An overview takes no `tagging`."""
    tagging = tagging or Tagging(Resolution())
    return replace(tagging, tags=(*tagging.tags, _VOID_IS_NODATA)).arguments() | {
        "photometric": "minisblack" if palette is None else "palette",
        "colormap": None if palette is None else palette.T.astype(np.uint16) * 257,
        "compression": "zlib",
        "compressionargs": {"level": ZLIB_LEVEL},
        "description": imagej_description(tagging.resolution),
        "maxworkers": 1,
    }


def _write_png(
    path: PathLike, labels: np.ndarray, palette: np.ndarray | None, dpi: dict[str, Any]
) -> None:
    image = Image.fromarray(labels)
    if palette is not None:
        image.putpalette(palette.tobytes())
    with atomic(path) as draft:
        image.save(draft, "PNG", compress_level=ZLIB_LEVEL, **dpi)


def _write_tiff(
    path: PathLike, labels: np.ndarray, palette: np.ndarray | None, tagging: Tagging
) -> None:
    import tifffile

    stored = as_stored(labels, tagging.orientation)
    with atomic(path) as draft:
        tifffile.imwrite(draft, stored, **label_layout(palette, tagging))
    tagging.write_sidecar(path)
