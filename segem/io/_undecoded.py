"""An open still, of which only the windows and channels that are asked for get decoded."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from segem._core import ReadOptions, Source
from segem._ops import Shape, Window
from segem.io._interpreting import picked_channels, to_source
from segem.io._stored import Stored, both, take_channels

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

    def source(self, options: ReadOptions, path: Path, window: Window | None = None) -> Source:
        """Read a window, or the whole, without decoding the bands that are not in use."""
        header, channels = self.header, None
        if options.bands is not None and header.palette is None:
            alpha = [] if header.alpha is None else [header.alpha]
            picked = picked_channels(header, options)
            channels = list(dict.fromkeys(picked + alpha))
            options = replace(options, bands=tuple(channels.index(c) + 1 for c in picked))
        return replace(to_source(self.stored(window, channels), options, path), all_bands=None)
