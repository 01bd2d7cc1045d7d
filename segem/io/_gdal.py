"""Reading through GDAL, which decides a raster's nodata, masks, compression and georeference.

It is kept off the network, where a file names others for it to open.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.env import get_gdal_config, set_gdal_config
from rasterio.session import DummySession

from segem._core import ReadOptions
from segem._ops import Window
from segem.errors import InputError
from segem.io import _pillow
from segem.io._containers import CUT_OFF, boxes
from segem.io._formats import JPEG2000_CODESTREAM, is_tiff, is_vrt, sources_of
from segem.io._georeference import read_georeference
from segem.io._layout import extent
from segem.io._reading import SharedSettings
from segem.io._stored import Decode, Space, Stored, Undecoded, grey_palette, plain_samples

CANNOT_OPEN = (rasterio.RasterioIOError, UnicodeEncodeError)

# By default GDAL keeps decoded blocks up to 5% of the machine's memory.
_CACHE_BYTES = 64 << 20
_OFFLINE = {"CPL_VSIL_CURL_ALLOWED_FILENAME": "none", "GDAL_VRT_ENABLE_PYTHON": "NO"}


def _cap_cache(restore: ExitStack) -> None:
    size = get_gdal_config("GDAL_CACHEMAX")
    restore.callback(set_gdal_config, "GDAL_CACHEMAX", size)
    set_gdal_config("GDAL_CACHEMAX", min(size, _CACHE_BYTES))


_small_cache = SharedSettings(_cap_cache)


class Dataset:
    """A file, or the bytes of one. GDAL's handles are not thread-safe, so each read borrows one.

    `directory` is the offset of a TIFF page, if that is not the first.
    """

    def __init__(self, file: Path | bytes, driver: str, directory: int | None = None) -> None:
        self._open, self._driver = ExitStack(), driver
        self._idle: list[Any] = []
        #: False for the bytes of a header.
        self.has_pixels = isinstance(file, Path)
        if isinstance(file, Path):
            _require_local_companions(file)
            prefix = "" if directory is None else f"GTIFF_DIR:off:{directory}:"
            self._name = f"{prefix}{file.absolute()}"
        else:
            self._name = self._open.enter_context(rasterio.MemoryFile(file)).name

    def __enter__(self) -> Self:
        with self.handle():
            return self

    def __exit__(self, *exception: object) -> None:
        self._open.close()

    @contextmanager
    def handle(self) -> Iterator[Any]:
        with _small_cache, rasterio.Env(session=DummySession(), **_OFFLINE):
            try:
                handle = self._idle.pop()
            except IndexError:
                handle = rasterio.open(self._name, driver=self._driver)
                self._open.callback(handle.close)
            try:
                yield handle
            except rasterio.RasterioIOError as error:
                raise OSError(str(_first_cause(error))) from error
            finally:
                self._idle.append(handle)

    def read(self, dtype: np.dtype, window: Window, channels: list[int]) -> np.ndarray:
        out = np.empty((*extent(window), len(channels)), dtype)
        with self.handle() as handle:
            is_mixed = len(set(handle.dtypes)) > 1  # rasterio reads only one type at a time
            step = 1 if is_mixed else len(channels)
            for start in range(0, len(channels), step):
                bands = [channel + 1 for channel in channels[start : start + step]]
                target = np.moveaxis(out[..., start : start + step], 2, 0)
                handle.read(bands, target, window=_ranges(window))
        return out

    def valid(self, channels: list[int], window: Window) -> np.ndarray:
        """Where any of these channels holds data."""
        with self.handle() as handle:
            return handle.read_masks([c + 1 for c in channels], window=_ranges(window)).any(0)


def _ranges(window: Window) -> tuple[tuple[int, int], ...]:
    return tuple((span.start, span.stop) for span in window)


def _first_cause(error: BaseException) -> BaseException:
    """rasterio's own message only points to those before it."""
    return _first_cause(error.__cause__) if error.__cause__ else error


def _require_local_companions(path: Path) -> None:
    """GDAL opens a mask or overviews beside a raster whatever they hold, a VRT included."""
    for ending in (".msk", ".ovr", ".MSK", ".OVR"):
        companion = path.with_name(path.name + ending)
        if os.path.isfile(companion) and not is_tiff(companion):  # noqa: PTH113
            raise InputError(f"{companion.name} beside it is not a TIFF; move that away")


@contextmanager
def opened_vrt(path: Path, options: ReadOptions) -> Iterator[Undecoded]:
    """Open a virtual raster."""
    _require_local_sources(path)
    with Dataset(path, "VRT") as dataset:
        yield described_by(dataset, _undecoded(dataset, options), options)


# Formats that hold their own pixels. Others may describe a web service, or a list of addresses.
_PLAIN_DRIVERS = (
    *("JP2OpenJPEG", "PNG", "JPEG", "GIF", "BMP", "WEBP", "PNM", "HFA", "ENVI", "EHdr"),
    *("AAIGrid", "DTED", "SRTMHGT", "USGSDEM", "NITF", "GRIB", "netCDF", "SAGA", "RST"),
)


def _require_local_sources(vrt: Path) -> None:
    """Raise InputError unless all that a VRT draws on is a raster file on this machine."""
    waiting, seen = [vrt.resolve()], set()
    while waiting:
        if (path := waiting.pop()) in seen:
            continue
        seen.add(path)
        for name, source, is_raw in sources_of(path):
            if "://" in name or name.startswith("/vsi"):
                raise InputError(
                    f"its source {name} is not a local file, and segem does not reach the network "
                    "or into archives; make a local copy with gdal_translate"
                )
            if not os.path.isfile(source):  # noqa: PTH113 (Path's may raise)
                raise InputError(f"its source {name} is missing, or is not a file")
            if is_raw:
                continue
            _require_local_companions(source)
            if is_vrt(source):
                waiting.append(source.resolve())
            elif not is_tiff(source) and not any(_opens(source, d) for d in _PLAIN_DRIVERS):
                raise InputError(
                    f"its source {name} is not a plain raster file; make one with gdal_translate"
                )


def _opens(path: Path, driver: str) -> bool:
    try:
        rasterio.open(path.absolute(), driver=driver).close()
    except rasterio.RasterioIOError:
        return False
    return True


_SPACES: dict[tuple[ColorInterp, ...], Space] = {
    (ColorInterp.red, ColorInterp.green, ColorInterp.blue): "rgb",
    (ColorInterp.blue, ColorInterp.green, ColorInterp.red): "bgr",
    (ColorInterp.palette,): "palette",
}


def _undecoded(dataset: Dataset, options: ReadOptions) -> Undecoded:
    """A raster of which GDAL alone says what its bands mean."""
    with dataset.handle() as handle:
        options.check_size(handle.height, handle.width, handle.count)
        if any(name.startswith("complex") for name in handle.dtypes):
            raise InputError("pixels must be integers or floats, not complex numbers")
        pixel = plain_samples(np.zeros((1, 1, handle.count), np.result_type(*handle.dtypes)))
        meanings = handle.colorinterp
        alpha = meanings.index(ColorInterp.alpha) if ColorInterp.alpha in meanings[1:] else None
        space = _SPACES.get(tuple(m for c, m in enumerate(meanings) if c != alpha), "bands")
        palette = _palette(handle) if space == "palette" and pixel.dtype.kind in "ui" else None
        if space == "palette" and palette is None:
            space = "bands"
        bits = handle.tags(1, ns="IMAGE_STRUCTURE").get("NBITS")
        white = 2 ** int(bits) - 1 if bits and pixel.dtype.kind == "u" else None
        header = Stored(pixel, space, alpha, palette=palette, white=white)
        decode = partial(dataset.read, pixel.dtype)
        return Undecoded(header, handle.shape, handle.block_shapes[0], decode)


def decoded_by(dataset: Dataset, still: Undecoded) -> Undecoded:
    """Let GDAL decode a still whose header another reader has understood."""
    with dataset.handle() as handle:
        block = handle.block_shapes[0]
    return replace(still, block=block, decode=partial(dataset.read, still.header.samples.dtype))


def described_by(dataset: Dataset, still: Undecoded, options: ReadOptions) -> Undecoded:
    """Add the georeference, the names and scales of the bands, and what is void."""
    header = still.header
    with dataset.handle() as handle:
        georeference = read_georeference(handle, still.shape, header.orientation)
        names = tuple(name or "" for name in handle.descriptions)
        flags, values = handle.mask_flag_enums[0], handle.nodatavals
        scaling = np.array([handle.scales, handle.offsets])
    # Indices and inks are no measurements.
    is_measured = header.space in ("bands", "rgb", "bgr") and len(values) == len(still.channels)
    if options.unscale and is_measured and np.isfinite(scaling).all() and scaling[0].all():
        header = replace(header, scaling=scaling)
    names = names if any(names) else header.band_names
    header = replace(header, georeference=georeference, band_names=names)
    still = replace(still, header=header)
    # A mask outranks nodata. Alpha is a channel, which `to_source` knows what to do with.
    if not {MaskFlags.all_valid, MaskFlags.alpha} & set(flags) and flags != [MaskFlags.nodata]:
        if MaskFlags.nodata in flags and options.nodata is not None:
            return still
        return replace(still, masks=(*still.masks, partial(dataset.valid, [0])))
    if options.nodata is not None or all(value is None for value in values):
        return still
    if len(values) != len(still.channels) or not dataset.has_pixels:
        return replace(still, header=replace(header, nodata=values[0]))
    return _with_nodata(dataset, still, options, values)


def _with_nodata(
    dataset: Dataset, still: Undecoded, options: ReadOptions, values: tuple[float | None, ...]
) -> Undecoded:
    """Make one value mark what is missing, though each band may have had its own."""
    header, dtype = still.header, still.header.samples.dtype
    wanted = None if header.space == "bands" else options.bands  # the others are still measured
    picked = [c for c in still.channels if wanted is None or c + 1 in wanted]
    picked = [c for c in picked if c != header.alpha] or still.channels
    nodata, decode = values[picked[0]], still.decode
    if len({str(values[channel]) for channel in picked}) > 1:  # as text, NaN equals NaN
        if header.space != "bands":
            return replace(still, masks=(*still.masks, partial(dataset.valid, picked)))
        nodata, dtype = np.nan, np.result_type(dtype, np.float32)
    elif nodata is None or dtype.kind != "f" or np.isnan(nodata):
        return replace(still, header=replace(header, nodata=nodata))
    # GDAL also takes floats for nodata that are merely within rounding of it.
    header = replace(header, samples=header.samples.astype(dtype), nodata=nodata)
    return replace(still, header=header, decode=partial(_blanked, dataset, decode, header))


def _blanked(
    dataset: Dataset, decode: Decode, header: Stored, window: Window, channels: list[int]
) -> np.ndarray:
    samples = decode(window, channels).astype(header.samples.dtype, copy=False)
    rows, columns = window
    # In pieces that stay in the cache, or each band's mask would decode all the bands again.
    step = max(1, _CACHE_BYTES // 4 // (samples.shape[1] * header.samples.nbytes))
    for top in range(0, len(samples), step):
        piece = samples[top : top + step]
        part = slice(rows.start + top, rows.start + top + len(piece)), columns
        for at, channel in enumerate(channels):
            piece[..., at][~dataset.valid([channel], part)] = header.nodata
    return samples


def _palette(handle: Any) -> np.ndarray | None:
    try:
        return np.array(list(handle.colormap(1).values()), np.uint8).reshape(-1, 4)
    except ValueError:  # the band only claims to have one
        return None


_ENUMERATED = 1  # JPEG 2000's other ways to give a colour space are profiles
_CMYK, _SRGB, _SYCC = (code.to_bytes(4) for code in (12, 16, 18))
#: By that code or by a profile's own: the space, and the channels that it needs.
_JPEG2000_SPACES: dict[bytes, tuple[Space, int]] = {
    **dict.fromkeys((_SRGB, b"RGB "), ("rgb", 3)),
    **dict.fromkeys((_CMYK, b"CMYK"), ("cmyk", 4)),
}


@contextmanager
def opened_jpeg2000(path: Path, options: ReadOptions) -> Iterator[Undecoded]:
    """Open a JP2 file or a bare codestream.

    GDAL takes sYCC for RGB, and opens only some kinds of subsampling. Pillow decodes those whole.
    """
    images, code, profile = _jpeg2000_header(path)
    with ExitStack() as stack:
        dataset = None
        with suppress(*CANNOT_OPEN):
            dataset = stack.enter_context(Dataset(path, "JP2OpenJPEG"))
        if dataset and code != _SYCC:
            still = _undecoded(dataset, options)
            header = _in_space(still.header, *_JPEG2000_SPACES.get(code, ("bands", 0)))
        else:
            still = Undecoded.in_memory(_pillow.decode(path, options))
            header = still.header
        notes = [f"only the first of its {images} images was read"] * (images > 1)
        notes += ["GDAL cannot open it, so any georeferencing is lost"] * (dataset is None)
        still = replace(still, header=replace(header, profile=profile, notes=tuple(notes)))
        yield described_by(dataset, still, options) if dataset else still


def _jpeg2000_header(path: Path) -> tuple[int, bytes, bytes | None]:
    """What no library reports: the number of images, the colour space's code, and the profile."""
    images, color = 0, b""
    with path.open("rb") as file:
        if file.read(len(JPEG2000_CODESTREAM)) == JPEG2000_CODESTREAM:
            return 1, _SRGB, None
        for name, _ in boxes(file):
            images += name == b"jp2c"
            if name == b"jp2h":
                inner = boxes(file, file.tell())
                color = next((file.read(length) for box, length in inner if box == b"colr"), b"")
    if not images:
        raise InputError(CUT_OFF)
    if not color or color[0] == _ENUMERATED:
        return images, color[3:7] or _SRGB, None
    return images, color[3:][16:20], color[3:]


def _in_space(header: Stored, space: Space, needed: int) -> Stored:
    count, bits = header.samples.shape[2], (header.white or 255).bit_length()
    if header.palette is not None:
        return header
    if count == 1 and bits < 8 and header.samples.dtype == np.uint8:
        return replace(header, space="palette", palette=grey_palette(bits))
    fits = count - (header.alpha is not None) == needed and header.space != "bgr"
    return replace(header, space=space) if fits else header
