"""From a volume, its mask and its marks to what the method by pixels takes."""

import math
import os
import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from segem._core import Prompts, ReadOptions
from segem._ops import as_float, extremes, white
from segem._util import MAX_K, METRES, Scratch, length_unit, tiles
from segem.errors import InputError
from segem.io._volumes import MAX_VOXELS, Volume, aligned, open_volume, volume_of, with_spacing
from segem.io._windowed import Passes, PassingSource

# A volume of more voxels or bytes is copied to a working file, where any block is quick to read.
_HELD_VOXELS, _HELD_BYTES = 2**27, 2**28
# Slabs are thick, since one that lies across the working file's planes rewrites them all.
_SLAB_BYTES, _STRIP_VALUES = 2**28, 2**22
_LENGTH = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d_]*)")


@dataclass(frozen=True, kw_only=True)
class VolumeSource(PassingSource):
    """Its `geometry` is the `volume` that it was read from. On disk, it keeps its `ends`."""

    volume: Volume
    ends: np.ndarray | None
    has_voxels: bool

    @property
    def name(self) -> str:
        return self.volume.name

    @property
    def is_void(self) -> bool:
        return not self.has_voxels

    @property
    def white(self) -> float:
        return super().white if self.ends is None else white(self.ends.astype(self.pixels.dtype))

    def at(self, indices: np.ndarray) -> np.ndarray:
        return self.pixels.take(indices[..., None] * self.channels + np.arange(self.channels))

    def extremes(self) -> np.ndarray:
        return super().extremes() if self.ends is None else self.ends


def read_volume(
    given: Any, options: ReadOptions, spacing: Any, mask: Any, passes: Passes
) -> VolumeSource:
    """From a path, several that are bands, an array or a Volume. NaN in all bands is void."""
    volume = _opened(given, options)
    if spacing is not None:
        volume = with_spacing(volume, *parsed_spacing(spacing, volume.unit))
    inside = None if mask is None else _on_grid_of(volume, mask, "mask")
    shape, size = (*volume.shape, volume.channels), math.prod(volume.shape)
    is_held = type(given) is np.ndarray or (
        size <= _HELD_VOXELS and size * volume.channels * volume.dtype.itemsize <= _HELD_BYTES
    )
    blank: Any = np.zeros if is_held else partial(Scratch, place=passes.folder)
    slabs = _slabs(volume)
    is_shared = is_held and volume.path is None  # an array that needs no change is not copied
    pixels = np.ascontiguousarray(volume.read()) if is_shared else blank(shape, volume.dtype)
    valid, ends, count, has_gaps = blank(volume.shape, bool), [], 0, False
    for done, slab in enumerate(slabs, 1):
        stored, wanted = (
            pixels[slab] if is_shared else volume.read(slab),
            inside.read(slab) if inside else None,
        )
        rows = max(2, _STRIP_VALUES // stored[0].size)
        for part in tiles(stored.shape[:1], (rows,)):
            window = slice(slab[0].start + part[0].start, slab[0].start + part[0].stop), *slab[1:]
            values = np.ascontiguousarray(stored[part])
            if not is_shared:
                pixels[window] = values
            missing = _missing(values, options.nodata)
            usable: Any = ~missing.all(-1)
            if wanted is not None:
                usable &= np.nan_to_num(wanted[part][..., 0]) != 0
            if (found := int(np.count_nonzero(usable))) > 0:
                valid[window], count = usable, count + found
                has_gaps |= volume.channels > 1 and bool(missing[usable].any())
                if not is_held:
                    ends.append(extremes(values, None if usable.all() else usable, options.nodata))
        del stored, wanted
        if passes.progress:
            passes.progress(Path(volume.name), "reading", done, len(slabs))
    return VolumeSource(
        *(pixels, volume.is_rgb, None if count == size else valid, volume.path),
        nodata=options.nodata if has_gaps else None,
        band_names=volume.band_names,
        geometry=volume,
        passes=passes,
        volume=volume,
        ends=np.array([np.fmin.reduce(ends)[0], np.fmax.reduce(ends)[1]]) if ends else None,
        has_voxels=count > 0,
    )


def read_volume_marks(source: VolumeSource, scribbles: Any) -> Prompts | None:
    """From an array or a file on the volume's grid, which is 0 where nothing is marked."""
    if scribbles is None:
        return None
    drawn = _on_grid_of(source.volume, scribbles, "scribbles")
    marks = np.zeros(source.shape, np.uint8)  # pages that are never written take no memory
    for slab in _slabs(drawn):
        if (values := np.nan_to_num(drawn.read(slab)[..., 0])).any():
            if values.min() < 0 or values.max() > MAX_K or (values % 1).any():
                raise InputError(
                    f"{drawn.name}: scribbles must be whole numbers from 0 (unmarked) to {MAX_K}"
                )
            marks[slab][values > 0] = values[values > 0]
    source.clear_void(marks)
    return Prompts(marks)


def parsed_spacing(spacing: Any, unit: str | None) -> tuple[Any, str | None]:
    """Three numbers in the file's `unit`; or a text, whose last unit serves those without."""
    if not isinstance(spacing, str):
        return spacing, unit
    found = [
        _LENGTH.fullmatch(part.strip()) for part in re.split("[,x\N{MULTIPLICATION SIGN}]", spacing)
    ]
    lengths = [(float(match[1]), match[2]) for match in found if match]
    units = [length_unit(name) for _, name in lengths if name]
    if not len(found) == len(lengths) == 3 or None in units:
        raise InputError(
            "spacing must be a length for each of the three axes, like 2um,0.5um,0.5um; "
            f"got {spacing!r}"
        )
    if not (last := units[-1] if units else None):
        return [length for length, _ in lengths], unit
    scales = (METRES[length_unit(name) or last] / METRES[last] for _, name in lengths)
    return [length * scale for (length, _), scale in zip(lengths, scales, strict=True)], last


def _opened(given: Any, options: ReadOptions) -> Volume:
    if isinstance(given, Volume):
        return given
    paths = given if isinstance(given, list | tuple) else [given]
    if all(isinstance(path, str | os.PathLike) for path in paths):
        return open_volume(paths, options)
    if all(getattr(part, "ndim", 0) == 3 for part in paths) and paths is given:  # contrasts
        if len(shapes := {part.shape for part in paths}) > 1:
            raise InputError(
                f"the contrasts must lie on one grid, but have the shapes {sorted(shapes)}"
            )
        return volume_of(np.stack(paths, -1), replace(options, channel_axis=-1))
    return volume_of(given, options)


def _on_grid_of(volume: Volume, given: Any, what: str) -> Volume:
    other = _opened(given, ReadOptions(max_pixels=max(MAX_VOXELS, math.prod(volume.shape))))
    if other.path is None and other.shape != volume.shape:
        raise InputError(
            f"the {what} is on another grid: it has the shape {other.shape}, and {volume.name} has "
            f"{volume.shape}; resample it onto that volume first"
        )
    if other.channels > 1:
        raise InputError(f"the {what} in {other.name} has {other.channels} channels; give it one")
    return aligned(other, volume)


def _slabs(volume: Volume) -> list[Any]:
    plane = math.prod(volume.shape) // volume.shape[volume.slow_axis] * volume.channels
    tile = list(volume.shape)
    tile[volume.slow_axis] = max(2, _SLAB_BYTES // (plane * volume.dtype.itemsize))
    return tiles(volume.shape, tuple(tile))


def _missing(values: np.ndarray, nodata: float | None) -> np.ndarray:
    if values.dtype.kind != "f" and nodata is None:
        return np.zeros(values.shape, bool)
    return np.isnan(as_float(values, nodata))
