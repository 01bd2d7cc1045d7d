"""The one way from stored samples to a Source."""

from dataclasses import replace
from functools import partial, reduce
from pathlib import Path

import numpy as np

from segem._core import ReadOptions, Source
from segem._ops import Window, as_float
from segem.errors import InputError
from segem.io import _color
from segem.io._all_bands import AllBands
from segem.io._layout import as_upright, strips, upright
from segem.io._stored import Space, Stored, Undecoded, both, take_channels

_TO_RGB: dict[Space, _color.Conversion] = {
    "bgr": _color.from_bgr,
    "cmyk": _color.from_cmyk,
    "lab": _color.from_lab,
    "icclab": _color.from_icc_lab,
}


def to_source(stored: Stored, options: ReadOptions, path: Path | None = None) -> Source:
    """Pick the bands, find the void pixels, convert colours to sRGB and turn it all upright."""
    nodata = stored.nodata if options.nodata is None else options.nodata
    if (palette := stored.palette) is not None:
        # A file's nodata is an index; so is the user's, as in GDAL.
        valid = both(stored.valid, _holds_data(stored.samples[..., :1], nodata))
        if not palette[:, 3].all():
            opaque = _rows_of(palette[:, 3:] != 0, stored.samples[..., 0])
            valid = both(valid, opaque[..., 0])
        stored, nodata = replace(stored, valid=valid), None
        if not _wants_indices(stored, options):
            stored = _look_up(stored, palette)

    picked = _picked_channels(stored, options)
    pixels, valid = take_channels(stored.samples, picked), stored.valid
    if stored.alpha is not None and stored.alpha not in picked:
        valid = both(valid, stored.samples[..., stored.alpha] != 0)
    # Before any change of colour, which would move the nodata value.
    valid = both(valid, _holds_data(pixels, nodata))

    all_bands = None if options.bands is None else _all_bands(stored, picked, nodata)
    if stored.scaling is not None and is_scaled(stored, options):
        pixels = _in_strips(partial(_values, nodata, stored.scaling[:, picked]), pixels)
        stored, nodata = replace(stored, white=None, premultiplied=False), None

    stored_values = pixels
    if options.bands is not None or options.channels == "bands":
        is_rgb = options.channels == "rgb" and len(picked) == 3
    else:
        pixels = _true_colors(pixels, stored)
        is_rgb = stored.space not in ("bands", "inverted")
    if not _is_missing_somewhere(stored_values, pixels, valid, nodata):
        nodata = None
    valid = None if valid is None or valid.all() else upright(valid, stored.orientation)
    return Source(
        upright(pixels, stored.orientation),
        is_rgb,
        valid,
        path,
        stored.tiff,
        nodata,
        spacing=None if stored.georeference else stored.spacing,
        place=stored.georeference,
        band_names=_picked_names(stored, picked) if pixels.shape[2] == len(picked) else (),
        notes=stored.notes,
        all_bands=all_bands,
    )


def decode_source(
    still: Undecoded, options: ReadOptions, path: Path, window: Window | None = None
) -> Source:
    """Read a window, or the whole, without decoding the bands that are not in use."""
    header, channels = still.header, None
    if options.bands is not None and header.palette is None:
        alpha = [] if header.alpha is None else [header.alpha]
        picked = _picked_channels(header, options)
        channels = list(dict.fromkeys(picked + alpha))
        options = replace(options, bands=tuple(channels.index(c) + 1 for c in picked))
    return replace(to_source(still.stored(window, channels), options, path), all_bands=None)


def is_scaled(stored: Stored, options: ReadOptions) -> bool:
    """Whether a band in use has a scale or an offset, so that all are read as floats."""
    if stored.scaling is None:
        return False
    return bool((stored.scaling[:, _picked_channels(stored, options)].T != (1, 0)).any())


def _values(nodata: float | None, scaling: np.ndarray | None, samples: np.ndarray) -> np.ndarray:
    """The floats that samples stand for, with NaN for nodata."""
    values = as_float(samples, nodata)
    return values if scaling is None else (values * scaling[0] + scaling[1]).astype(values.dtype)


def _all_bands(stored: Stored, picked: list[int], nodata: float | None) -> AllBands:
    count = stored.samples.shape[2]
    if stored.alpha == count - 1 and stored.alpha not in picked:
        count -= 1
    names = _picked_names(stored, list(range(count)))
    titles = Source(stored.samples[..., :count], False, None, band_names=names).band_titles
    return AllBands(titles, picked, partial(_values_in, stored, count, nodata))


def _values_in(stored: Stored, count: int, nodata: float | None, window: Window) -> np.ndarray:
    values = _values(nodata, stored.scaling, as_upright(stored.samples, stored.orientation)[window])
    if stored.gaps is not None:
        values[stored.gaps[window]] = np.nan
    return values[..., :count]


def _wants_indices(stored: Stored, options: ReadOptions) -> bool:
    """Bands are what is stored. Only bands that a palette image lacks can mean its colours."""
    if options.bands is None:
        return options.channels == "bands"
    return max(options.bands) <= stored.samples.shape[2]


def _look_up(stored: Stored, palette: np.ndarray) -> Stored:
    """Replace indices with their colours, which are grey if the whole palette is."""
    indices, valid = stored.samples[..., 0], stored.valid
    if stored.alpha is not None:
        valid = both(valid, stored.samples[..., stored.alpha] != 0)
    is_grey = (palette[:, :3] == palette[:, :1]).all()
    samples = _rows_of(palette[:, : 1 if is_grey else 3], indices)
    space: Space = "bands" if is_grey else "rgb"
    return replace(
        stored, samples=samples, space=space, valid=valid, alpha=None, palette=None, white=None
    )


def _rows_of(table: np.ndarray, indices: np.ndarray) -> np.ndarray:
    # In strips, because NumPy first widens the indices to eight bytes each.
    return _in_strips(lambda strip: table.take(strip, axis=0, mode="clip"), indices)


def _picked_channels(stored: Stored, options: ReadOptions) -> list[int]:
    """The channels that are in use, counted from 0."""
    count = stored.samples.shape[2]
    if options.bands is None:
        return [c for c in range(count) if c != stored.alpha or options.channels == "bands"]
    if max(options.bands) > count:
        raise InputError(f"there is no band {max(options.bands)}: the image has {count}")
    return [band - 1 for band in options.bands]


def _picked_names(stored: Stored, picked: list[int]) -> tuple[str, ...]:
    if len(stored.band_names) != stored.samples.shape[2]:
        return ()
    names = tuple(stored.band_names[channel] for channel in picked)
    return names if any(names) else ()


def _holds_data(pixels: np.ndarray, nodata: float | None) -> np.ndarray | None:
    """True where some band is finite and not nodata; None if that is so everywhere."""
    is_float = pixels.dtype.kind == "f"
    if nodata is None and not is_float:
        return None
    holds = np.zeros(pixels.shape[:2], bool)
    blank = None if nodata is None else _as_sample(nodata, pixels.dtype)
    for band in np.moveaxis(pixels, 2, 0):
        usable = np.isfinite(band)
        holds |= usable if blank is None else usable & (band != blank)
        if holds.all():
            return None
    return holds


def _as_sample(nodata: float, dtype: np.dtype) -> np.floating:
    # A float32 file may give its nodata as a double that only rounds to the stored value.
    # Older NumPy crashes if it compares integers with a Python integer beyond their range.
    with np.errstate(over="ignore"):
        return (dtype.type if dtype.kind == "f" else np.float64)(nodata)


def _is_missing_somewhere(
    stored: np.ndarray, pixels: np.ndarray, valid: np.ndarray | None, nodata: float | None
) -> bool:
    """Whether a valid pixel holds nodata in some bands, and still does once it is in sRGB."""
    if nodata is None or pixels.shape[2] == 1 or not np.isfinite(_as_sample(nodata, pixels.dtype)):
        return False
    for rows in strips(*pixels.shape[:2]):
        before, after = (has_value(a[rows], nodata) for a in (stored, pixels))
        if (before & after & (True if valid is None else valid[rows])).any():
            return True
    return False


def has_value(pixels: np.ndarray, value: float) -> np.ndarray:
    """(h, w): whether any band holds it. NumPy's `any` is slow along so short an axis."""
    found = pixels == _as_sample(value, pixels.dtype)
    return reduce(np.logical_or, np.moveaxis(found, 2, 0)) if found.any() else found[..., 0]


def _true_colors(pixels: np.ndarray, stored: Stored) -> np.ndarray:
    """Give sRGB over the full range of the type for colour, and 0 as black for grey."""
    full = _color.white_level(pixels.dtype)
    if stored.premultiplied:
        pixels = _in_strips(_color.unpremultiply, stored.samples)
    if stored.space == "bands":
        return pixels
    if stored.space == "inverted":
        return pixels.dtype.type(stored.white) - pixels if stored.white else _negative(pixels)
    if stored.white is not None and stored.white != full:
        gain, dtype = full / stored.white, pixels.dtype
        pixels = _in_strips(lambda strip: np.rint(strip * gain).clip(0, full).astype(dtype), pixels)

    for convert in _conversions(stored, pixels.dtype):
        pixels = _in_strips(convert, pixels)
    return pixels


def _conversions(stored: Stored, dtype: np.dtype) -> list[_color.Conversion]:
    """The steps from the stored colours to sRGB."""
    to_rgb = stored.ycbcr.to_rgb if stored.space == "ycbcr" else _TO_RGB.get(stored.space)
    if stored.space == "cmyk":
        steps = [_color.profile_conversion(stored.profile, "CMYK", dtype) or to_rgb]
    elif stored.space in ("lab", "icclab"):
        steps = [to_rgb]
    else:
        to_srgb = _color.profile_conversion(stored.profile, "RGB", dtype)
        if stored.cicp and not stored.profile:
            to_srgb = _color.cicp_conversion(*stored.cicp, dtype)
        steps = [_color.from_narrow_range if stored.is_narrow else None, to_rgb, to_srgb]
    return [step for step in steps if step]


def _negative(pixels: np.ndarray) -> np.ndarray:
    return 1 - pixels if pixels.dtype.kind == "f" else ~pixels


def _in_strips(convert: _color.Conversion, array: np.ndarray) -> np.ndarray:
    sample = convert(array[:1])
    result = np.empty((len(array), *sample.shape[1:]), sample.dtype)
    for rows in strips(*array.shape[:2]):
        result[rows] = convert(array[rows])
    return result
