"""Writing label maps, with the place or the pixel size of their source."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from PIL import Image

from segem._core import Resolution, Source
from segem._util import PathLike, atomic
from segem.errors import InputError
from segem.io._formats import TIFF_SUFFIXES
from segem.io._layout import ORIENTATION_TAG, as_stored
from segem.io._resolution import imagej_description, resolution_for, stored_density

if TYPE_CHECKING:
    from segem.io._raster import Raster

# Labels come in long runs, which the fastest level of zlib packs well enough.
ZLIB_LEVEL = 1
# Classic TIFF ends at 4 GiB; this leaves room for the tags.
BIGTIFF_BYTES = 2**32 - 2**25
_VOID_IS_NODATA = (42113, "s", 0, "0", True)  # GDAL's tag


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
        The image whose place and pixel size a TIFF takes over.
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
        _write_png(path, labels, colors)
    else:
        _write_tiff(path, labels, colors, Tagging.of(source))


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


def _write_png(path: PathLike, labels: np.ndarray, palette: np.ndarray | None) -> None:
    image = Image.fromarray(labels)
    if palette is not None:
        image.putpalette(palette.tobytes())
    with atomic(path) as draft:
        image.save(draft, "PNG", compress_level=ZLIB_LEVEL)


def _write_tiff(
    path: PathLike, labels: np.ndarray, palette: np.ndarray | None, tagging: Tagging
) -> None:
    import tifffile

    stored = as_stored(labels, tagging.orientation)
    with atomic(path) as draft:
        tifffile.imwrite(draft, stored, **label_layout(palette, tagging))
    tagging.write_sidecar(path)
