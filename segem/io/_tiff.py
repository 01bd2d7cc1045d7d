"""Opening TIFF: which pages are the image, which of them are bands or frames, and who decodes."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC, PLANARCONFIG

from segem._core import DEFAULT_OPTIONS, ReadOptions
from segem._ops import Window
from segem.errors import InputError
from segem.io import _microscopy
from segem.io._formats import check_frames, not_a_still, sidecars
from segem.io._geo_tags import has_gdal_tags, header_only
from segem.io._layout import ORIENTATION_TAG, extent
from segem.io._resolution import read_resolution
from segem.io._stored import Stored, plain_samples, take_channels
from segem.io._tiff_colors import JPEG, describe, is_subsampled
from segem.io._tiff_cut import CUT_OFF, broken_header, ends_early, series_if_cut
from segem.io._tiff_planes import Plane
from segem.io._undecoded import Undecoded

# tifffile's letters for axes: channel, wavelength and sample; and pages that the file leaves open.
_BAND_AXES = "CES"
_UNNAMED_AXES = "IQ"
# Pages no wider than this, and many, are the rows of an (H, W, C) array that was saved as it was.
_MAX_ROW_CHANNELS = 16
# What a scanner adds to a slide, and nobody would want segmented.
_ASSOCIATED_IMAGES = ("thumbnail", "label", "macro", "map", "overview", "probability")
# GDAL would convert these its own way, and without their profile.
_OUR_SPACES = ("cmyk", "lab", "icclab", "ycbcr")


def open_tiff(path: Path) -> tifffile.TiffFile:
    """Open a file by itself, though it may be one of a set that OME metadata ties together."""
    file = tifffile.TiffFile(path, _multifile=False)
    if end := broken_header(file):
        file.close()
        file = tifffile.TiffFile(path, size=end, _multifile=False)
    file.filehandle.set_lock(True)
    return file


@contextmanager
def opened(path: Path, options: ReadOptions) -> Iterator[Undecoded]:
    """Open a still."""
    with open_tiff(path) as file:
        frames = TiffFrames(file, options)
        if frames.is_cut:
            raise InputError(CUT_OFF)
        if len(frames) > 1:
            raise not_a_still(path, len(frames))
        with frames.opened(0) as still:
            yield still


class TiffFrames:
    """The frames of an open TIFF, of which a still has one. Making this reads only headers."""

    def __init__(self, file: tifffile.TiffFile, options: ReadOptions) -> None:
        check_frames(_microscopy.declared_pages(file))  # tifffile would make room for them all
        declared = series_if_cut(file)
        #: Whether the file is known to end early. The frames before that can still be read.
        self.is_cut = bool(declared) or ends_early(file)
        self._file, self._options = file, options
        self._path = Path(file.filehandle.path)
        alike = declared or _main_series(file)
        check_frames(sum(series.size // series.keyframe.size for series in alike))
        self._page = page = alike[0].keyframe
        if page.photometric in (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW):
            raise InputError("is a camera's raw file; develop it to a TIFF or a JPEG first")
        if page.imagedepth > 1:
            raise InputError("holds a volume in one page; save it with a page for each depth")
        if page.dtype is None:
            raise InputError(
                f"has samples of {page.bitspersample} bits, of a kind that is not read"
            )

        self._pages_are_rows = _pages_are_rows(alike[0])
        if self._pages_are_rows:
            self._frames = [[(series, 0)] for series in alike]
            self._shape = alike[0].shape
        else:
            self._frames = [frame for series in alike for frame in _frames(series, options)]
            if options.channels == "bands" and _are_loose_pages(alike):
                self._frames = [[plane for frame in self._frames for plane in frame]]
            channels = len(self._frames[0]) * page.samplesperpixel
            self._shape = page.imagelength, page.imagewidth, channels
        options.check_size(*self._shape)
        if page.is_tiled:  # a tile is decoded whole, however little of it the image fills
            DEFAULT_OPTIONS.check_size(page.tilelength, page.tilewidth)
        self._notes = () if declared else _left_out(file, alike)
        has_mask = any(series.keyframe.is_mask for series in file.series)
        self._has_companions = has_mask or sidecars(self._path)
        self._is_gdals = self._has_companions or has_gdal_tags(page)

    def __len__(self) -> int:
        return len(self._frames)

    def times(self) -> list[float] | None:
        """Each frame's seconds from the first, where the file is a time series and tells."""
        series = self._frames[0][0][0]
        if "T" not in series.axes or series.shape[series.axes.index("T")] != len(self):
            return None
        return _microscopy.times(self._file, series, len(self))

    def read(self, index: int) -> Stored:
        """Decode one frame."""
        with self.opened(index) as frame:
            return frame.stored()

    @contextmanager
    def opened(self, index: int) -> Iterator[Undecoded]:
        """Open one frame."""
        planes = self._frames[index]
        series, number = planes[0]
        # Each page of a stack may have a palette, or a place, of its own.
        is_listed = number < len(series) and (self._is_gdals or self._page.colormap is not None)
        page = series[number] if is_listed else None
        page = series.keyframe if page is None else page.aspage()
        header, shape = self._header(planes, page), self._shape[:2]
        if self._pages_are_rows:
            yield Undecoded(header, shape, shape, partial(_read_rows, series))
            return
        pages = [Plane(self._file, *plane) for plane in planes]
        frame = Undecoded(header, shape, pages[0].block, partial(_read_planes, pages, header))
        is_its_own = len(planes) == 1 and (number == 0 or page is not series.keyframe)
        with ExitStack() as stack:
            if self._is_gdals or _only_gdal_decodes(page):
                frame = self._through_gdal(frame, page, is_its_own, stack)
            yield frame

    def _header(self, planes: list[tuple[Any, int]], page: Any) -> Stored:
        pixel = np.zeros((1, 1, self._shape[2]), np.uint8 if page.dtype == bool else page.dtype)
        orientation = int(self._page.tags.valueof(ORIENTATION_TAG, 1))
        resolution = read_resolution(self._file, self._page, orientation)
        return replace(
            describe(page, plain_samples(pixel)),
            orientation=orientation,
            tiff=resolution,
            spacing=_microscopy.spacing(self._file, planes[0][0], resolution, orientation),
            band_names=_microscopy.band_names(self._file, planes),
            notes=self._notes,
        )

    def _through_gdal(
        self, frame: Undecoded, page: Any, is_its_own: bool, stack: ExitStack
    ) -> Undecoded:
        """`is_its_own` says whether the page holds all of the frame, as GDAL takes pages to."""
        from segem.io import _gdal  # a plain TIFF should not wait for it to load

        def dataset_of(page: Any) -> _gdal.Dataset:
            directory = None if page.offset == self._file.pages.first.offset else page.offset
            try:
                return stack.enter_context(_gdal.Dataset(self._path, "GTiff", directory))
            except _gdal.CANNOT_OPEN:  # it lacks a codec, or cannot spell the file's name
                return stack.enter_context(_gdal.Dataset(header_only(page), "GTiff"))

        dataset = dataset_of(page)
        if is_its_own and dataset.has_pixels and frame.header.space not in _OUR_SPACES:
            frame = _gdal.decoded_by(dataset, frame)
        if self._has_companions and not dataset.has_pixels:
            note = "GDAL cannot open it, so its mask and the files beside it were not read"
            frame = replace(frame, header=replace(frame.header, notes=(*self._notes, note)))
        if not has_gdal_tags(page) and page.offset != self._page.offset:
            dataset = dataset_of(self._page)  # a stack often says it only once
        return _gdal.described_by(dataset, frame, self._options)


def _read_planes(
    planes: list[Plane], header: Stored, window: Window, channels: list[int]
) -> np.ndarray:
    out = np.zeros((*extent(window), len(channels)), header.samples.dtype)
    each = header.samples.shape[2] // len(planes)
    for number in {channel // each for channel in channels}:
        sample_at = {at: c % each for at, c in enumerate(channels) if c // each == number}
        planes[number].read(window, sample_at, out)
    return out


def _read_rows(series: Any, window: Window, channels: list[int]) -> np.ndarray:
    with series.parent.filehandle.lock:
        samples = series.asarray(maxworkers=1)[window]
    return take_channels(
        samples.view("u1") if samples.dtype == bool else plain_samples(samples), channels
    )


def _only_gdal_decodes(page: Any) -> bool:
    is_planar_jpeg = page.compression in JPEG and page.planarconfig == PLANARCONFIG.SEPARATE
    return (
        is_subsampled(page)
        or (is_planar_jpeg and page.photometric != PHOTOMETRIC.YCBCR)
        or page.compression == COMPRESSION.LERC  # tifffile drops its mask
        or page.compression not in tifffile.TIFF.DECOMPRESSORS
    )


def _images(file: tifffile.TiffFile) -> list[Any]:
    images = [series for series in file.series if not series.keyframe.is_mask] or file.series
    return [series for series in images if not series.keyframe.is_reduced] or images


def _main_series(file: tifffile.TiffFile) -> list[Any]:
    """The image at full size, and any others whose frames are like its, as in a stack that grew."""
    images = _images(file)
    main = max(images, key=lambda series: series.keyframe.imagelength * series.keyframe.imagewidth)
    return [series for series in images if _frame_layout(series) == _frame_layout(main)]


def _frame_layout(series: Any) -> tuple[Any, ...]:
    if _pages_are_rows(series):
        return series.dtype, series.shape
    pages, sizes = series.keyframe.shape, zip(series.axes, series.shape, strict=True)
    return series.dtype, pages, math.prod(size for axis, size in sizes if axis in _BAND_AXES)


def _left_out(file: tifffile.TiffFile, alike: list[Any]) -> tuple[str, ...]:
    """A note on the pages that are not read, and are not marked as copies of those that are."""
    images, read = _images(file), set(map(id, alike))
    others = [s for s in images if id(s) not in read]
    if alike[0].kind not in ("generic", "shaped", "ome"):
        others = [series for series in others if series.name.lower() not in _ASSOCIATED_IMAGES]
    # tifffile takes any page of half the size for a level of a pyramid.
    others += [
        level
        for series in images
        for level in series.levels[1:]
        if not (level.keyframe.is_reduced or level.keyframe.is_tiled or level.keyframe.is_subifd)
    ]
    if not (count := sum(series.size // series.keyframe.size for series in others)):
        return ()
    page = alike[0].keyframe
    return (
        f"only its largest image, of {page.imagewidth} x {page.imagelength}, was read, and not "
        f"{count} other page(s) of another size or type; save those as files of their own",
    )


def _pages_are_rows(series: Any) -> bool:
    if series.kind != "shaped" or series.ndim != 3 or series.keyframe.shape != series.shape[1:]:
        return False
    height, width, channels = series.shape
    looks_so = series.axes == "QYX" and channels <= _MAX_ROW_CHANNELS < min(height, width)
    return looks_so or series.axes[:2] == "YX"


def _are_loose_pages(alike: list[Any]) -> bool:
    return all(series.size == series.keyframe.size and series.kind != "ome" for series in alike)


def _frames(series: Any, options: ReadOptions) -> Iterator[list[tuple[Any, int]]]:
    """For each frame of a series, the pages that hold its bands."""
    pages = series.size // series.keyframe.size
    leading = next(n for n in range(series.ndim + 1) if math.prod(series.shape[:n]) == pages)
    band_axes = _BAND_AXES + (_UNNAMED_AXES if options.channels == "bands" else "")
    bands = [n for n in range(leading) if series.axes[n] in band_axes]
    others = [n for n in range(leading) if n not in bands]
    numbers = np.arange(pages).reshape(series.shape[:leading]).transpose(others + bands)
    for frame in numbers.reshape(-1, math.prod(series.shape[n] for n in bands)):
        yield [(series, int(number)) for number in frame]
