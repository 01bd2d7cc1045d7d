"""The options for reading an image, and the limits on its size."""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from segem.errors import InputError

# Two and a half times the largest phone photo.
MAX_PIXELS = 500_000_000
# Airborne spectrometers record up to about 430 bands.
MAX_BANDS = 512

_CHANNELS = (None, "rgb", "bgr", "bands")


@dataclass(frozen=True)
class ReadOptions:
    """How to take an image's channels.

    Attributes
    ----------
    channels : {"rgb", "bgr", "bands"} or None
        By default 3 channels of an array are RGB, 4 are RGBA, and others are bands. A file says
        for itself, unless this is "bands": then every stored channel is data, alpha too.
    channel_axis : int
        The axis of an array that holds the channels.
    nodata : float or None
        A pixel with this value in all bands is void. Overrides the file's value.
    bands : tuple of int, or None
        The bands to segment, counted from 1. They are RGB only if `channels` is "rgb" and there
        are three.
    max_pixels : int
        Larger images are refused before they are decoded.
    unscale : bool
        Whether a band's scale and offset are applied, as by `gdal_translate -unscale`.
        Models that were fitted without them keep this off.
    """

    channels: str | None = None
    channel_axis: int = -1
    nodata: float | None = None
    bands: tuple[int, ...] | None = None
    max_pixels: int = MAX_PIXELS
    unscale: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.channels, str | None) or self.channels not in _CHANNELS:
            raise InputError(f'channels must be "rgb", "bgr" or "bands", not {self.channels!r}')
        if not _is_integer(self.channel_axis) or not -3 <= self.channel_axis <= 2:
            raise InputError(f"channel_axis must be 0, 1, 2 or -1, not {self.channel_axis!r}")
        if self.nodata is not None and not isinstance(self.nodata, Real):
            raise InputError(f"nodata must be a number, not {self.nodata!r}")
        if not _is_integer(self.max_pixels) or self.max_pixels < 1:
            raise InputError(f"max_pixels must be a positive integer, not {self.max_pixels!r}")
        if not isinstance(self.unscale, bool):
            raise InputError(f"unscale must be True or False, not {self.unscale!r}")
        if self.bands is not None:
            # A list, as JSON gives back, would make the options unhashable.
            object.__setattr__(self, "bands", _band_numbers(self.bands))

    def check_size(self, height: int, width: int, channels: int = 1) -> None:
        """Raise InputError if an image of this shape is empty or past the limits."""
        if 0 in (height, width, channels):
            raise InputError(f"the image is empty: its shape is {(height, width, channels)}")
        if height * width > self.max_pixels:
            raise InputError(
                f"{width} x {height} pixels are over the limit of {self.max_pixels:,}; "
                "raise it with max_pixels or --max-pixels"
            )
        if self.bands is None and channels > MAX_BANDS:
            raise InputError(
                f"{channels} bands are over the limit of {MAX_BANDS}; "
                "pick some with bands or --bands"
            )


def _is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _band_numbers(bands: tuple[int, ...]) -> tuple[int, ...]:
    numbers = tuple(bands) if np.iterable(bands) else ()
    if not numbers or not all(_is_integer(number) and number >= 1 for number in numbers):
        raise InputError(f"bands must be band numbers counted from 1, like (1, 3), not {bands!r}")
    if len(numbers) > MAX_BANDS:
        raise InputError(f"{len(numbers)} bands are over the limit of {MAX_BANDS}")
    return tuple(int(number) for number in numbers)


DEFAULT_OPTIONS = ReadOptions()
