"""Telling what kind of file a path holds, and which other files belong to it."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from segem.errors import FileError, InputError
from segem.io._containers import PACKET_BYTES

TIFF_SUFFIXES = frozenset({".tif", ".tiff"})
IMAGE_SUFFIXES = TIFF_SUFFIXES | {
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".mpo", ".png", ".apng", ".gif", ".bmp", ".webp"),
    *(".avif", ".heic", ".heif", ".hif", ".jp2", ".j2k", ".btf", ".tga"),
    *(".pbm", ".pgm", ".ppm", ".pnm", ".jpx", ".jpf", ".j2c", ".vrt", ".tf2", ".tf8"),
    *(".svs", ".ndpi", ".scn", ".bif", ".qptiff", ".lsm", ".stk"),
}
VIDEO_SUFFIXES = frozenset(
    {".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".flv"}
    | {".3gp", ".mts", ".m2ts", ".ogv", ".y4m", ".ts", ".m2t", ".vob", ".mxf", ".m2v", ".dv"}
    | {".h264", ".264", ".h265", ".265", ".hevc", ".ivf", ".mjpeg", ".mjpg", ".asf", ".3g2"}
    | {".f4v", ".qt", ".nut"}
)
_VOLUME_ENDINGS = (".nii", ".nii.gz", ".nrrd", ".nhdr", ".dcm", ".ima")
_VECTOR_SUFFIXES = frozenset({".gpkg", ".shp", ".shx", ".dbf", ".kml", ".kmz", ".gml", ".fgb"})

_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
JPEG2000_CODESTREAM = b"\xff\x4f\xff\x51"
_JPEG2000_SIGNATURES = (b"\0\0\0\x0cjP  \r\n\x87\n", JPEG2000_CODESTREAM)
_VIDEO_SIGNATURES = (
    *(b"\x1a\x45\xdf\xa3", b"\0\0\x01\xba", b"\0\0\x01\xb3", b"FLV\x01", b"OggS"),
    *(b"YUV4MPEG2", b"DKIF", b"\x30\x26\xb2\x75", b"\x06\x0e\x2b\x34"),
)
_HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
_VIDEO_BRANDS = (b"iso", b"mp4", b"qt ", b"M4V", b"3gp", b"avc")
_HEAD_BYTES = 1024  # as far as GDAL looks for a VRT's first tag
# A stack's frames are listed before any is read, unlike a video's. This is 11 hours at 25 a second.
_MAX_FRAMES = 1_000_000


class NotAStillError(FileError):
    """The file is a video, an animation, or a stack of depths or times."""


def not_a_still(path: Path, frames: int) -> NotAStillError:
    """The error for a file that holds several frames."""
    depths = ", or `segem volume` if they are depths" * is_tiff(path)
    return NotAStillError(
        f"{path}: holds {frames} frames, not one image; use `segem video`{depths}"
    )


def check_frames(count: int) -> None:
    """Raise InputError if a stack or an animation declares more than the limit."""
    if count > _MAX_FRAMES:
        raise InputError(
            f"declares {count:,} frames or pages, which is over the limit of {_MAX_FRAMES:,}"
        )


def file_kind(path: Path) -> str:
    """Tell "tiff", "jpeg2000", "vrt", "heif" and "other" apart by content: suffixes often lie.

    Raises FileError for a folder, an empty file or a video.
    """
    if path.is_dir():
        raise FileError(f"{path}: is a folder, not an image")
    if not (head := _head(path)):
        raise FileError(f"{path}: the file is empty")
    if head.startswith(_TIFF_SIGNATURES):
        return "tiff"
    if head.startswith(_JPEG2000_SIGNATURES):
        return "jpeg2000"
    if head.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"<") and is_vrt(path):
        return "vrt"
    brands = head[8 : int.from_bytes(head[:4])] if head[4:8] == b"ftyp" else b""
    if b"avif" in brands or b"avis" in brands:
        return "other"
    if brands.startswith(_HEIF_BRANDS):
        return "heif"
    if (
        brands.startswith(_VIDEO_BRANDS)
        or head.startswith(_VIDEO_SIGNATURES)
        or head[8:12] == b"AVI "
        or (head[::PACKET_BYTES] == b"G" * 6 and not head.startswith(b"GIF8"))  # MPEG-TS
    ):
        raise not_an_image(path, is_video=True)
    return "other"


def is_tiff(path: Path) -> bool:
    return _head(path).startswith(_TIFF_SIGNATURES)


def is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))


def is_vrt(path: Path) -> bool:
    """Whether GDAL would take the file for a virtual raster."""
    return b"<VRTDataset" in _head(path).partition(b"\0")[0]


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def not_an_image(path: Path, *, is_video: bool = False) -> FileError:
    """The error for a file that no decoder of stills knows."""
    if is_video or path.suffix.lower() in VIDEO_SUFFIXES:
        return NotAStillError(f"{path}: is a video, not an image; use `segem video`")
    if path.name.lower().endswith(_VOLUME_ENDINGS) or _head(path)[128:132] == b"DICM":
        return FileError(f"{path}: is in a format for volumes; use `segem volume`")
    if (suffix := path.suffix.lower()) in _VECTOR_SUFFIXES:
        return FileError(
            f"{path}: segem does not read {suffix} files. Save training areas as GeoJSON: in QGIS "
            f"with Export > Save Features As, or with `ogr2ogr areas.geojson areas{suffix}`"
        )
    return FileError(f"{path}: not an image in a format that segem reads, or a damaged one")


def files_behind(path: Path) -> list[Path]:
    """Every file on which an input depends: itself or a folder's, sidecars, and those it names."""
    waiting = [path]
    if os.path.isdir(path):  # noqa: PTH112 (Path's may raise)
        with suppress(OSError):  # whoever reads the input says what is wrong with it
            if is_zarr(path):
                return sorted(filter(Path.is_file, path.rglob("*")))
            waiting = [file for file in path.iterdir() if file.name[0] != "."]
    found: dict[str, Path] = {}
    waiting.sort()
    for file in waiting:
        if os.path.isfile(file) and (real := os.path.realpath(file)) not in found:  # noqa: PTH113
            found[real] = file
            waiting += [*sidecars(file), *_drawn_on(file)]
    return list(found.values())


def _drawn_on(path: Path) -> list[Path]:
    with suppress(OSError, SyntaxError, ValueError, LookupError):  # unreadable, or no sound XML
        if is_vrt(path):
            return [source for _, source, _ in sources_of(path)]
        if path.suffix.lower() == ".nhdr":
            names = re.findall(rb"^data ?file: *(.*?)\s*$", path.read_bytes(), re.MULTILINE)
            return [path.parent / os.fsdecode(name) for name in names]
    return []


def sidecars(path: Path) -> list[Path]:
    """The world files, and the others that GDAL would read with this one, that lie beside it."""
    suffix = path.suffix.lower()
    worlds = (f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w")
    endings = (*worlds, ".wld", ".tab", ".aux", ".rpb", "_rpc.txt")
    names = [path.stem + case for ending in endings for case in (ending, ending.upper())]
    names += [f"{path.name}.aux.xml", f"{path.name}.msk"]
    return [path.parent / name for name in names if os.path.isfile(path.parent / name)]  # noqa: PTH113


# What names another file in a VRT. GDAL ignores case, and takes attributes as it does elements.
_SOURCES = ("sourcefilename", "sourcedataset", "dempath")
_SOURCE_KEYS = ("x_dataset", "y_dataset", "z_dataset", "rpc_dem")


def sources_of(vrt: Path) -> Iterator[tuple[str, Path, bool]]:
    """Each file that a VRT names: as written, as GDAL will find it, and if it is bare samples."""
    for parent in ElementTree.parse(vrt).iter():
        is_raw = _attributes(parent).get("subclass", "").lower() == "vrtrawrasterband"
        for key, value in _attributes(parent).items():
            if key in _SOURCES:
                yield value, Path(value), False
        for element in parent:
            tag, attributes = element.tag.rpartition("}")[2].lower(), _attributes(element)
            key = attributes.get("key", attributes.get("name", "")).lower()
            is_argument = tag == "argument" and "filename" in key
            if tag in _SOURCES or key in _SOURCE_KEYS or is_argument:
                name = (element.text or "").strip()
                is_relative = attributes.get("relativetovrt", "1" if is_raw else "0") != "0"
                yield name, vrt.parent / name if is_relative else Path(name), is_raw


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {key.lower(): value for key, value in element.attrib.items()}
