"""Taking an array as an image."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from segem._core import MAX_BANDS, ReadOptions
from segem.errors import InputError
from segem.io._all_bands import HELD_BYTES
from segem.io._stored import Space, Stored, plain_samples

# With no more rows than this, but more columns and channels, the rows are likely the channels.
_FEW_CHANNELS = 16


def from_array(source: ArrayLike, options: ReadOptions) -> Stored:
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
