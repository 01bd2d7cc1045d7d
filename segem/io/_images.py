"""Reading a still image from a file, an array or a PIL image."""

import math
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from segem._core import DEFAULT_OPTIONS, ReadOptions, Source
from segem._util import PathLike
from segem.errors import InputError
from segem.io import _pillow
from segem.io._all_bands import HELD_BYTES
from segem.io._arrays import computed, from_array
from segem.io._interpreting import to_source
from segem.io._opening import open_still
from segem.io._raster import open_raster
from segem.io._reading import reading
from segem.io._stored import Stored, both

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


def decode_file(path: Path, options: ReadOptions = DEFAULT_OPTIONS) -> Stored:
    """Decode a still's samples as the file stores them."""
    with reading(path), open_still(path, options) as still:
        return still.stored()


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
    return to_source(from_array(image, options), options)


def _from_file(path: Path, options: ReadOptions) -> Source:
    with reading(path), open_still(path, options) as still:
        is_large = math.prod(still.shape) * still.header.samples.nbytes > HELD_BYTES
        if not (options.bands and is_large and (raster := open_raster(path, options))):
            return to_source(still.stored(), options, path)
        with raster:
            return replace(still.source(options, path), all_bands=raster.all_bands)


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
