"""What was learnt about turning images into feature vectors. A model keeps it unchanged."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from segem._core._deep import PATCHES, Weights
from segem._core._source import Source
from segem._ops import Projection, Scaling, Standard
from segem._util import counted
from segem.errors import InputError

_LUMA = np.array([[0.299], [0.587], [0.114]], np.float32)


@dataclass(frozen=True)
class Bands:
    """What images must have in common for one model to serve them."""

    bands: int
    is_rgb: bool
    bits: int  # of grey or bands that are stored as integers; else 0, which goes with any

    @classmethod
    def of(cls, source: Source) -> Self:
        dtype = source.pixels.dtype
        counted = dtype.kind in "ui" and dtype.itemsize <= 2 and not source.is_rgb
        return cls(source.pixels.shape[2], source.is_rgb, 8 * dtype.itemsize * counted)

    def require_of(self, source: Source) -> None:
        other = self.of(source)
        if (self.bands, self.is_rgb) != (other.bands, other.is_rgb):
            raise InputError(f"{source.name}: has {other}, but the model is made for {self}")

    def conformed(self, source: Source) -> Source:
        """A grey image as RGB or the reverse, if need be. Other bands must be the same."""
        pixels = source.pixels
        if isinstance(pixels, np.ndarray) and self.is_rgb and pixels.shape[2] == 1:
            source = replace(source, pixels=pixels.repeat(3, 2), is_rgb=True)
        elif isinstance(pixels, np.ndarray) and self.bands == 1 and source.is_rgb:
            grey = pixels @ _LUMA
            grey = grey if pixels.dtype.kind == "f" else grey.round()
            source = replace(source, pixels=grey.astype(pixels.dtype), is_rgb=False)
        self.require_of(source)
        return source

    def unit_of(self, source: Source) -> float:
        """What one unit of a scaling for these bands is in an image's own values.

        RGB means the same at any depth. Grey and bands are measurements, and stay as they are,
        unless they have another number of bits.
        """
        if source.is_rgb:
            return source.white
        bits = self.of(source).bits
        return (2**bits - 1) / (2**self.bits - 1) if bits and self.bits else 1.0

    def __str__(self) -> str:
        depth = f" of {self.bits} bits" if self.bits else ""
        return "3 bands (RGB)" if self.is_rgb else counted(self.bands, "band") + depth


@dataclass(frozen=True)
class Transform:
    """The feature transform.

    Attributes
    ----------
    by : "regions" or "pixels"
    features : the names of the blocks that the user asked for
    bands : Bands
    scaling : Scaling
        From stored values, with RGB white as 1, to colour.
    projections : dict
        For each block but colour, from what its extractor gives to a few dimensions.
    thin_length : float or None
        By regions: the shortest thin structure that is held apart, in grid pixels. None for none.
    is_live : bool
        For video, which trades a little quality for speed.
    noise : (c,) array
        By pixels: each colour channel's noise.
    denoises : bool
        By pixels: whether that noise is filtered out.
    unshading : float
        By pixels: the share of the shading that is removed.
    light_width : float
        By pixels: the deviation of the gain field, in pixels.
    standard : Standard or None
        By pixels: what each image's exposure is judged against. None leaves it as it is.
    trims_margins : bool
        By pixels: whether padding and a scanner's margin become void.
    is_blank, is_sparse : bool
        By pixels: whether the images that it was learnt from show nothing but noise; or things on
        a background, which count however rare they are.
    weights : Weights or None
        By regions: those of the pretrained network, if one is used.
    patches : int
        About how many it cuts an image into.
    """

    by: str
    features: tuple[str, ...]
    bands: Bands
    scaling: Scaling
    projections: dict[str, Projection] = field(default_factory=dict)
    thin_length: float | None = None
    is_live: bool = False
    noise: np.ndarray = field(default_factory=lambda: np.zeros(0))
    denoises: bool = False
    unshading: float = 0.0
    light_width: float = 28.0
    standard: Standard | None = None
    trims_margins: bool = False
    is_blank: bool = False
    is_sparse: bool = False
    weights: Weights | None = None
    patches: int = PATCHES

    def scaling_for(self, source: Source) -> Scaling:
        self.bands.require_of(source)
        return replace(self.scaling.times(self.bands.unit_of(source)), nodata=source.nodata)
