"""Volumes as TIFF stacks and as folders of slices. Both are written as TIFF."""

import math
import re
import uuid
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from segem._core import ReadOptions
from segem._ops import shape_of
from segem._util import METRES, atomic
from segem.errors import FileError, InputError
from segem.io import _calibration, _tiff, _volumes
from segem.io._containers import CUT_OFF
from segem.io._formats import TIFF_SUFFIXES, is_tiff
from segem.io._frames import stills_in
from segem.io._reading import is_still, open_still, reading
from segem.io._stored import Undecoded
from segem.io._volumes import Box, Output, Volume, Writer

#: Opens one 2-D image of a volume.
Opener = Callable[[], AbstractContextManager[Undecoded]]


@dataclass(frozen=True)
class _Geometry:
    """The steps along Z, Y and X, any of which a file may leave out."""

    steps: tuple[float | None, ...] = (None, None, None)
    unit: str | None = None
    is_ome: bool = False


def opened(path: Path, options: ReadOptions) -> Volume:
    # The bands are picked later, and pages are never bands here.
    plain = replace(options, channels=None, bands=options.bands and (1,))
    return (_from_folder if path.is_dir() else _from_tiff)(path, options, plain)


def _from_tiff(path: Path, options: ReadOptions, plain: ReadOptions) -> Volume:
    with ExitStack() as cleanup:
        file = cleanup.enter_context(_tiff._open_tiff(path))
        stack = _tiff._Stack(file, plain)
        if stack.is_cut:
            raise InputError(CUT_OFF)
        alike = _tiff._main_series(file)
        if _tiff._left_out(file, alike):
            raise InputError("its pages differ in size or type; save the stack in a file by itself")
        frames = _frames_by_depth(alike, len(stack), options)

        @contextmanager
        def open_frame(index: int) -> Iterator[Undecoded]:
            with ExitStack() as held:
                with file.filehandle.lock:  # tifffile reads headers as they are asked for
                    frame = held.enter_context(stack.opened(index))
                yield frame

        with open_frame(len(stack) - 1):
            pass  # it fails if the pixels end early
        planes: Any = [[partial(open_frame, int(index)) for index in row] for row in frames]
        volume = _stacked(path, planes, options, lambda still: _geometry(file, alike[0], still))
        weakref.finalize(volume.decode, cleanup.pop_all().close)
    return volume


def _frames_by_depth(alike: list[Any], count: int, options: ReadOptions) -> np.ndarray:
    """The numbers of the frames, with a row for each depth."""
    series = alike[0]
    if count == 1:
        raise InputError(_volumes.NOT_A_VOLUME)
    if count == len(alike) and series.kind != "ome":  # pages that were appended one by one
        return np.arange(count)[:, None]
    if len(alike) > 1 and series.kind in ("ome", "imagej", "lsm"):
        raise InputError(f"holds {len(alike)} images; save the one you want in a file by itself")
    axes = [(a, n) for a, n in zip(series.axes, series.shape, strict=True) if a not in "YXCES"]
    letters = "".join(letter for letter, _ in axes)
    if letters in ("Z", "I", "Q"):
        return np.arange(count)[:, None]
    if "T" in letters and "Z" not in letters:
        raise InputError(
            "is a time series of 2-D images; use `segem video`, or if its frames are depths, "
            "swap frames and slices in Fiji's Image > Properties"
        )
    if "Z" not in letters or len(alike) > 1:
        raise InputError(
            f"does not say which axis of {series.shape} is depth; save it as OME-TIFF or for ImageJ"
        )
    numbers = np.arange(count).reshape([size for _, size in axes])
    numbers = np.moveaxis(numbers, letters.index("Z"), 0)
    if numbers[0].size > 1 and not _volumes.takes_bands(options):
        raise _volumes.time_series(numbers[0].size)
    return numbers.reshape(len(numbers), -1)


def _geometry(file: Any, series: Any, still: Undecoded) -> _Geometry:
    pixels, depth = _calibration._ome_pixels(file, series), None
    if (flat := still.header.spacing) is None:
        if z := _calibration._positive((file.imagej_metadata or {}).get("spacing")):
            across, down = series.keyframe.resolution  # in ImageJ's "pixel", which is no length
            return _Geometry((z, 1 / down, 1 / across))
        return _Geometry(is_ome=pixels is not None)
    if pixels is not None:
        unit = pixels.get("PhysicalSizeZUnit", "µm")
        depth = _calibration._length(pixels.get("PhysicalSizeZ"), unit)
    elif file.is_lsm:
        depth = _calibration._length(file.lsm_metadata["VoxelSizeZ"], "m")
    elif imagej := file.imagej_metadata:  # it leaves out a spacing of 1
        unit = _calibration._unescaped(imagej.get("zunit") or imagej.get("unit", ""))
        depth = _calibration._length(abs(imagej.get("spacing", 1)), unit)
    z = depth and depth[0] * (METRES[depth[1]] / METRES[flat.unit])
    y, x = (flat.x, flat.y) if still.header.orientation > 4 else (flat.y, flat.x)
    return _Geometry((z or None, y, x), flat.unit, pixels is not None)


_NUMBER = re.compile(r"\d+(?:\.\d+)?")


def slices_in(folder: Path) -> list[list[Path]]:
    """The stills, in groups whose names differ only in numbers, or else as one group.

    A scanner leaves previews among its slices, under other names.
    """
    groups = defaultdict(list)
    for path in stills_in(folder):
        groups[_NUMBER.sub("#", path.stem), path.suffix.lower()].append(path)
    found = [
        paths
        for (_, suffix), paths in groups.items()
        if suffix not in (*TIFF_SUFFIXES, ".lsm", ".btf", ".stk")
        or any(map(is_still, (paths[0], paths[-1])))
    ]
    numbered = [paths for paths in found if len(paths) > 1]
    return numbered or [[paths[0] for paths in found]]


def _from_folder(folder: Path, options: ReadOptions, plain: ReadOptions) -> Volume:
    paths, *others = slices_in(folder)
    if others:
        raise InputError(_two_series(paths[0], others[0][0]))
    paths = _in_order(paths)
    planes: Any = [[partial(open_still, path, plain)] for path in paths]

    def geometry(still: Undecoded) -> _Geometry:
        flat = still.header.spacing
        return _Geometry((None, flat.y, flat.x), flat.unit) if flat else _Geometry()

    return replace(_stacked(folder, planes, options, geometry, paths), files=tuple(paths))


def _two_series(one: Path, other: Path) -> str:
    return (
        f"holds more than one series of slices, such as {one.name} and {other.name}; put each in "
        "a folder of its own, and if they are channels, give those folders as a list"
    )


def _in_order(paths: list[Path]) -> list[Path]:
    """By the number that counts the slices, which must have no gaps."""
    if len({_NUMBER.sub("#", path.stem) for path in paths}) > 1:
        return paths
    fields = np.array([[float(n) for n in _NUMBER.findall(path.stem)] for path in paths]).T
    varying = [field for field in fields if np.ptp(field)]
    counter = next((field for field in varying if len(set(field)) == len(paths)), None)
    if counter is None and len(varying) > 1:
        raise InputError(_two_series(paths[0], paths[int(np.argmax(varying[0] != varying[0][0]))]))
    counter = counter if counter is not None else [*varying, np.zeros(len(paths))][0]
    paths, gaps = [paths[n] for n in np.argsort(counter, kind="stable")], np.diff(np.sort(counter))
    if not gaps.all():
        one, other = paths[int(gaps.argmin()) :][:2]
        raise InputError(f"a slice is doubled: {one.name} and {other.name}; remove one")
    if gaps.max() > 1.5 * gaps.min():
        one, other = paths[int(gaps.argmax()) :][:2]
        raise InputError(
            f"a slice is missing between {one.name} and {other.name}; put it back, or if none "
            "is, number the files evenly"
        )
    return paths


def _stacked(
    path: Path,
    planes: list[list[Opener]],
    options: ReadOptions,
    geometry_of: Callable[[Undecoded], _Geometry],
    files: list[Path] | None = None,
) -> Volume:
    """`planes` has the images at each depth: one, or one for each time."""
    with reading(files[0] if files else path), planes[0][0]() as still:
        header, size, geometry, layout = still.header, still.shape, geometry_of(still), _form(still)
    is_last_alpha = header.alpha == header.samples.shape[2] - 1
    each = header.samples.shape[2] - (is_last_alpha and not _volumes.takes_bands(options))

    def decode(window: Box, channels: list[int]) -> np.ndarray:
        out = np.empty((*shape_of(window), len(channels)), header.samples.dtype)
        for z in range(window[0].start, window[0].stop):
            for time in {channel // each for channel in channels}:
                places = [at for at, channel in enumerate(channels) if channel // each == time]
                with reading(files[z] if files else path), planes[z][time]() as still:
                    if files and _form(still) != layout:
                        raise FileError(
                            f"{path}: its slices differ in size: {files[0].name} has {layout}, and "
                            f"{files[z].name} has {_form(still)}; move those that do not belong"
                        )
                    values = still.decode(window[1:], [channels[at] % each for at in places])
                    if files and not is_tiff(files[z]):
                        values = _greys(values, still.header.palette)
                out[z - window[0].start][..., _tiff._as_index(places)] = values
        return out

    steps = [step for step in geometry.steps if step]
    affine = _volumes.upright_affine(steps if len(steps) == 3 else (1, 1, 1))
    unit = geometry.unit if len(steps) == 3 else None
    return Volume(
        path,
        (len(planes), *size),
        each * len(planes[0]),
        header.samples.dtype,
        decode,
        partial(_write, geometry),
        affine,
        is_calibrated=len(steps) == 3,
        unit=unit,
        band_names=header.band_names,
        is_rgb=header.space == "rgb" and each * len(planes[0]) == 3,
        grids=(_volumes.in_mm(affine, unit),) if unit else (),
    )


def _form(still: Undecoded) -> str:
    (height, width), samples = still.shape, still.header.samples
    return f"{width} x {height} pixels of {samples.shape[2]} x {samples.dtype}"


def _greys(values: np.ndarray, palette: np.ndarray | None) -> np.ndarray:
    """An optimiser gives each grey PNG a palette of its own. A coloured one is only for show."""
    is_grey = palette is not None and (palette[:, :3] == palette[:, :1]).all()
    return palette[:, 0].take(values, mode="clip") if palette is not None and is_grey else values


def array_writer(volume: Volume) -> Writer:
    return partial(_write, _Geometry(volume.spacing or (None,) * 3, volume.unit))


_IMAGEJ_TYPES = ("uint8", "uint16", "float32")
_CLASSIC_BYTES = 2**32 - 2**28  # TIFF's offsets, less room for headers and data that does not pack


def _write(geometry: _Geometry, output: Output) -> Path:
    """For ImageJ, unless the source is OME-TIFF, or ImageJ's format cannot hold it."""
    depth, height, width, count = output.shape
    is_big = math.prod(output.shape) * output.dtype.itemsize > _CLASSIC_BYTES
    is_ome = geometry.is_ome or is_big or output.dtype.name not in _IMAGEJ_TYPES
    (z, y, x), unit = geometry.steps, geometry.unit
    metadata: dict[str, Any] = {"axes": "ZCYX"}
    tags: dict[str, Any] = {}
    if is_ome:
        metadata["UUID"] = str(uuid.uuid4())  # the default holds the computer's network address
        metadata |= {"Channel": {"Name": list(output.names)}} if output.names else {}
        for axis, step in zip("ZYX", geometry.steps, strict=True):
            if step and unit:
                metadata |= {f"PhysicalSize{axis}": step, f"PhysicalSize{axis}Unit": unit}
    else:
        metadata |= {"Labels": list(output.names) * depth} if output.names else {}
        if x and y:
            tags = {"resolution": (1 / x, 1 / y)}
            name = (unit or "pixel").replace("µ", "u").replace("Å", "\\u00C5")
            metadata |= {"unit": "inch" if name == "in" else name}
        metadata |= {"spacing": z} if z else {}
    planes = (plane[..., c] for slab in output.slabs for plane in slab for c in range(count))
    with (
        atomic(path := output.path(".ome.tif" if is_ome else ".tif")) as draft,
        tifffile.TiffWriter(draft, bigtiff=is_big, imagej=not is_ome, ome=is_ome) as file,
    ):
        file.write(
            planes,
            shape=(depth, count, height, width),
            dtype=output.dtype,
            photometric="minisblack",
            compression="zlib",
            compressionargs={"level": 1},
            metadata=metadata,
            **tags,
        )
    return path
