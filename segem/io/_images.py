"""Reading a still image from a file, an array or a PIL image."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from segem._core import DEFAULT_OPTIONS, MAX_BANDS, ReadOptions, Source
from segem._util import PathLike
from segem.errors import InputError
from segem.io import _pillow
from segem.io._all_bands import HELD_BYTES
from segem.io._interpreting import decode_source, to_source
from segem.io._raster import open_raster
from segem.io._reading import open_still, reading
from segem.io._stored import Space, Stored, both, plain_samples

ImageLike = PathLike | ArrayLike | Image.Image | Source


def read_image(
    image: ImageLike,
    options: ReadOptions = DEFAULT_OPTIONS,
    valid: PathLike | ArrayLike | None = None,
) -> Source:
    """Read a still image: upright, at full depth, and with colours in sRGB.

    A pixel is void if it is fully transparent, masked, not `valid`, or nodata or non-finite in
    all its bands.

    Parameters
    ----------
    image : path, array, PIL image or Source
        It is never changed. A Source comes back as it is, but for `valid`.
    options : ReadOptions
        How to take the channels.
    valid : (H, W) array or path to a mask image, optional
        Nonzero on the pixels to use.

    Returns
    -------
    Source

    Raises
    ------
    FileError
        If a file cannot be read; NotAStillError if it holds several frames.
    InputError
        If an array or the mask cannot be used.
    """
    source = _read(image, options)
    if valid is None:
        return source
    mask = read_mask(valid, options, source)
    return source if mask.all() else replace(source, valid=both(source.valid, mask))


def read_mask(valid: PathLike | ArrayLike, options: ReadOptions, source: Source) -> np.ndarray:
    """(H, W) bool: the pixels of `source` that the user wants."""
    mask = _as_mask(valid, options)
    if mask.shape != source.shape:
        name = f"the mask {valid}" if isinstance(valid, str | os.PathLike) else "valid"
        raise InputError(f"{name} has the shape {mask.shape}, but {source.name} has {source.shape}")
    return mask


def _read(image: ImageLike, options: ReadOptions) -> Source:
    if isinstance(image, Source):
        return image
    if isinstance(image, str | os.PathLike):
        return _from_file(Path(image), options)
    if isinstance(image, Image.Image):
        options.check_size(image.height, image.width)
        with reading(getattr(image, "filename", "") or "the PIL image"):
            stored = _pillow.from_pillow(image)
        return to_source(stored, options)
    return to_source(_from_array(image, options), options)


def _from_file(path: Path, options: ReadOptions) -> Source:
    with reading(path), open_still(path, options) as still:
        is_large = math.prod(still.shape) * still.header.samples.nbytes > HELD_BYTES
        if not (options.bands and is_large and (raster := open_raster(path, options))):
            return to_source(still.stored(), options, path)
        with raster:
            return replace(decode_source(still, options, path), all_bands=raster.all_bands)


def _as_mask(valid: PathLike | ArrayLike, options: ReadOptions) -> np.ndarray:
    if isinstance(valid, str | os.PathLike | Image.Image):
        picture = _read(valid, ReadOptions(max_pixels=options.max_pixels, unscale=False))
        mask = np.asarray(picture.pixels.any(axis=2))
        if picture.valid is None:
            return mask
        mask &= picture.valid
        # Black paint on a transparent layer is nonzero in its alpha alone.
        return mask if mask.any() else picture.valid
    array = np.ma.filled(computed(valid), 0)
    if array.dtype.kind not in "buif":
        raise InputError(f"valid must be an (H, W) array or a path, not {type(valid).__name__}")
    return np.ascontiguousarray((array != 0) & ~np.isnan(array))


# With no more rows than this, but more columns and channels, the rows are likely the channels.
_FEW_CHANNELS = 16


def _from_array(source: ArrayLike, options: ReadOptions) -> Stored:
    """Describe a 2-D or 3-D array, masked or not, without changing it."""
    source = computed(source)
    try:
        array = np.asarray(source)
    except (TypeError, ValueError) as error:
        raise InputError(f"the image is not an array of numbers: {error}") from error
    if array.ndim == 0:
        raise InputError(
            f"an image must be a path, an array or a PIL image, not {type(source).__name__}"
        )
    if array.ndim not in (2, 3):
        raise InputError(f"an image must have the shape (H, W) or (H, W, C), not {array.shape}")
    samples = _channels_last(array, options)
    _check_axis(samples.shape, options)
    options.check_size(*samples.shape)
    space = _space(samples.shape[2], options)
    mask = np.asarray(np.ma.getmask(source) if isinstance(source, np.ndarray) else False)
    gaps = _channels_last(mask, options) if mask.ndim else None
    if options.bands and samples.nbytes <= HELD_BYTES:
        # The other bands are measured later, and by then a camera may have reused the array.
        samples, gaps = samples.copy(), None if gaps is None else gaps.copy()
    return Stored(
        plain_samples(samples),
        space,
        alpha=3 if space != "bands" and samples.shape[2] == 4 else None,
        valid=None if gaps is None else _unmasked(gaps, options),
        gaps=gaps,
    )


def computed(array: Any) -> Any:
    """A Dask array in memory, with its mask, which `np.asarray` drops. Anything else as it is."""
    return array.compute() if hasattr(array, "__dask_graph__") else array


def _channels_last(array: np.ndarray, options: ReadOptions) -> np.ndarray:
    return array[..., None] if array.ndim == 2 else np.moveaxis(array, options.channel_axis, -1)


def _check_axis(shape: tuple[int, ...], options: ReadOptions) -> None:
    rows, columns, channels = shape
    if options.channel_axis not in (-1, 2):
        return
    too_many = channels > MAX_BANDS and options.bands is None and rows < min(columns, channels)
    too_flat = 0 < rows <= _FEW_CHANNELS < min(columns, channels) and options.channels != "bands"
    if too_many or too_flat:
        raise InputError(
            f"an array of shape {shape} has {channels} bands. If its channels come first, pass "
            f'channel_axis=0; if these are bands (at most {MAX_BANDS}), pass channels="bands"'
        )


def _space(channels: int, options: ReadOptions) -> Space:
    if channels in (3, 4) and options.channels != "bands":
        return "bgr" if options.channels == "bgr" else "rgb"
    if options.channels in ("rgb", "bgr") and channels != 1 and options.bands is None:
        raise InputError(f'channels="{options.channels}" needs 3 or 4 channels, not {channels}')
    return "bands"


def _unmasked(mask: np.ndarray, options: ReadOptions) -> np.ndarray:
    """False where any band in use is masked, since a value under a mask means nothing."""
    if options.bands is not None:
        mask = mask.take([band - 1 for band in options.bands], axis=2, mode="clip")
    return np.logical_not(mask.any(axis=2))
