"""What every decoder gives: samples as they are stored, and what they mean."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from segem._core import Georeference, Resolution, Spacing
from segem._ops import Shape, Window
from segem.errors import InputError
from segem.io import _color

Space = Literal["bands", "inverted", "palette", "rgb", "bgr", "cmyk", "lab", "icclab", "ycbcr"]


@dataclass(frozen=True)
class Stored:
    """Samples as a file or an array holds them, with what is needed to understand them.

    Attributes
    ----------
    samples : (H, W, C) ndarray
        In native byte order, and not yet upright.
    space : str
        What the channels mean. Grey is one band; "inverted" is grey whose 0 is white.
    alpha : int or None
        The channel that is alpha.
    premultiplied : bool
        Whether the colours are multiplied by that alpha.
    palette : (n, 4) ndarray of uint8, or None
        For the space "palette", the RGBA colour of each index.
    white : int or None
        The value of full intensity, where that is not the largest of the type.
    valid : (H, W) ndarray of bool, or None
        A mask that comes apart from the samples.
    gaps : (H, W, C) ndarray of bool, or None
        The samples that a masked array hides.
    scaling : (2, C) ndarray or None
        Each channel's scale and offset, which take its samples to the values that they stand for.
    profile : bytes or None
        An ICC profile.
    cicp : (primaries, transfer) or None
        The colour tags of ITU-T H.273, for where there is no profile.
    is_narrow : bool
        Whether black and white are 16 and 235, as in video.
    band_names : tuple of str
        A name for each stored channel, or none at all.
    """

    samples: np.ndarray
    space: Space = "bands"
    alpha: int | None = None
    premultiplied: bool = False
    palette: np.ndarray | None = None
    white: int | None = None
    valid: np.ndarray | None = None
    gaps: np.ndarray | None = None
    scaling: np.ndarray | None = None
    nodata: float | None = None
    profile: bytes | None = None
    orientation: int = 1
    tiff: Resolution | None = None
    spacing: Spacing | None = None
    georeference: Georeference | None = None
    band_names: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    cicp: tuple[int, int] | None = None
    is_narrow: bool = False
    ycbcr: _color.YCbCr = _color.JPEG_YCBCR


#: A frame of a stack, its seconds from the first if the file tells, and how many frames there are.
StoredFrame = tuple[Stored, float | None, int]
#: Gives the (h, w, c) samples of some channels in a window, in any thread.
Decode = Callable[[Window, list[int]], np.ndarray]


@dataclass(frozen=True)
class Undecoded:
    """Shapes and windows here count the rows and columns as they are stored.

    Attributes
    ----------
    header : Stored
        All that the file says. Its samples are one pixel, there for the type and the channels.
    shape : (H, W)
    block : (h, w)
        The piece that is decoded as a whole.
    decode : Decode
    masks : tuple of functions
        Each gives a window's valid pixels, by a mask that comes apart from the samples.
    """

    header: Stored
    shape: Shape
    block: Shape
    decode: Decode
    masks: tuple[Callable[[Window], np.ndarray], ...] = ()

    @classmethod
    def in_memory(cls, stored: Stored) -> Self:
        """For a decoder that gives all or nothing."""
        samples, shape = stored.samples, stored.samples.shape[:2]
        return cls(
            replace(stored, samples=samples[:1, :1], valid=None),
            shape,
            shape,
            lambda window, channels: take_channels(samples[window], channels),
            () if stored.valid is None else (stored.valid.__getitem__,),
        )

    @property
    def channels(self) -> list[int]:
        return list(range(self.header.samples.shape[2]))

    def stored(self, window: Window | None = None, channels: list[int] | None = None) -> Stored:
        """Decode a window, or the whole, and some channels, or all."""
        window = window or (slice(0, self.shape[0]), slice(0, self.shape[1]))
        header, channels = self.header, channels or self.channels
        samples, valid = self.decode(window, channels), None
        for mask in self.masks:
            valid = both(valid, mask(window))
        names = header.band_names if len(header.band_names) == len(self.channels) else ()
        return replace(
            header,
            samples=samples,
            valid=valid,
            scaling=None if header.scaling is None else header.scaling[:, channels],
            alpha=channels.index(header.alpha) if header.alpha in channels else None,
            band_names=tuple(names[channel] for channel in channels) if names else (),
        )


def grey_palette(bits: int) -> np.ndarray:
    """The palette that spreads grey of under 8 bits over 0..255."""
    palette = np.full((2**bits, 4), 255, np.uint8)
    palette[:, :3] = np.rint(np.linspace(0, 255, 2**bits))[:, None]
    return palette


def plain_samples(samples: np.ndarray) -> np.ndarray:
    """Bring samples to a native integer type, float32 or float64, copying only if need be."""
    kind, size = samples.dtype.kind, samples.dtype.itemsize
    if kind == "b":
        return np.where(samples, np.uint8(255), np.uint8(0))
    if kind not in "uif":
        raise InputError(f"pixels must be integers or floats, not {samples.dtype}")
    if kind == "f":
        size = 4 if size <= 4 else 8
    return np.require(samples, f"{kind}{size}", "A")  # a view of a buffer may not be aligned


def both(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    """The pixels that are valid in both masks, where None stands for all."""
    if first is None or second is None:
        return second if first is None else first
    return first & second


def take_channels(samples: np.ndarray, channels: list[int]) -> np.ndarray:
    if channels == list(range(len(channels))):
        return samples[..., : len(channels)]
    return samples[..., channels]
