"""Any image as 8-bit RGB, for people to look at."""

from typing import Self

import numpy as np

from segem._core import Source
from segem._ops import as_float, white
from segem._util import over_strips

_SAMPLE = 2**16
_SAMPLE_VALUES = 2**20  # fewer pixels are sampled where there are very many bands
_TAILS = (0.001, 0.999)


class Display:
    """Shows colour and 8-bit grey as they are. Deep grey and bands are stretched."""

    def __init__(
        self,
        low: np.ndarray | float,
        high: np.ndarray | float,
        bands: slice = slice(None),
        nodata: float | None = None,
    ) -> None:
        self._low, self._gain = low, 255 / np.where(high > low, high - low, 1)
        self._bands, self._nodata = bands, nodata
        self._keeps_bytes = np.all(low == 0) and np.all(high == 255)

    @classmethod
    def for_image(cls, source: Source, band: int = 0) -> Self:
        """A `band`, counted from 1, is shown alone."""
        pixels, count = source.pixels, source.pixels.shape[2]
        is_color = source.is_rgb and not band
        if pixels.dtype == np.uint8 and (is_color or count == 1):
            return cls(0, 255)
        bands = slice(band - 1, band) if band else slice(None)
        rows = pixels.reshape(-1, count)
        size = min(_SAMPLE, _SAMPLE_VALUES // count)
        places = np.random.default_rng(0).integers(len(rows), size=size)
        if source.valid is not None:
            places = places[source.valid.ravel()[places]]
        sample = as_float(_as_three(rows[places, bands], source.nodata), source.nodata)
        sample = sample[~np.isnan(sample).any(1)]
        if len(sample) == 0:
            return cls(0, 1, bands)
        low, high = np.quantile(sample, _TAILS, axis=0)
        if not is_color:
            return cls(low, high, bands, source.nodata)
        full = white(sample.astype(pixels.dtype))
        # 12-bit colour in a 16-bit file would be nearly black.
        return cls(0, full if high.max() > full / 4 else high.max())

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        """(..., C) values to (..., 3) uint8."""
        shown = _as_three(pixels[..., self._bands], self._nodata)
        if shown.dtype == np.uint8 and self._keeps_bytes:
            return np.ascontiguousarray(shown)
        scaled = np.nan_to_num((as_float(shown) - self._low) * self._gain)
        return np.rint(scaled.clip(0, 255)).astype(np.uint8, order="C")

    def in_strips(self, pixels: np.ndarray) -> np.ndarray:
        """The same for a large (H, W, C) image, whose values as floats would fill the memory."""
        return np.concatenate(over_strips(lambda rows: self(pixels[rows]), pixels.shape))


class ClipDisplay:
    """Keeps the display of the first frame that is not blank, or deep frames would flicker."""

    def __init__(self) -> None:
        self._settled: Display | None = None

    def for_frame(self, source: Source) -> Display:
        if self._settled:
            return self._settled
        display = Display.for_image(source)
        if not source.is_void and (source.pixels != source.pixels[0, 0]).any():
            self._settled = display
        return display


def at_most_three(pixels: np.ndarray, nodata: float | None) -> np.ndarray:
    """Of more than three bands, the means of the last, the middle and the first third, as floats.

    A spectrum runs from blue to red. Means even out the noisy bands at its ends, and hide no stain.
    """
    if pixels.shape[-1] <= 3:
        return pixels
    means = []
    for third in reversed(np.array_split(pixels, 3, axis=-1)):
        values = as_float(third, nodata)
        with np.errstate(invalid="ignore"):  # NaN where the whole third is missing
            means.append(np.nansum(values, -1) / np.sum(~np.isnan(values), -1, values.dtype))
    return np.stack(means, -1)


def _as_three(pixels: np.ndarray, nodata: float | None) -> np.ndarray:
    few = at_most_three(pixels, nodata)
    return few if few.shape[-1] == 3 else few[..., [0, 0, -1]]
