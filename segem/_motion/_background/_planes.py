"""A frame of any size and depth as the model sees it: a few planes of about 256 levels."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import cv2
import numpy as np

from segem._core import Source
from segem._motion._grids import LONGEST_WARP
from segem._ops import Shape, as_float, square
from segem._util import thread_count, thread_map

_MOST_PIXELS = 960 * 540  # a larger frame is reduced by a whole factor, which also calms its noise
_MOST_PLANES = 4  # further bands are averaged with their neighbours
_SAMPLE, _TAILS = 20_000, (0.001, 0.999)
_FARTHEST = 1e6  # levels, whose squares float32 must hold
_THREAD_WORTHY = 50_000  # pixels: for fewer, starting a thread takes as long as it saves


@dataclass(frozen=True)
class Levels:
    """`step` is one level in the frames' own units. At `white` levels, a pixel is burnt out."""

    grid: Shape
    step: float
    white: float

    @classmethod
    def of(cls, source: Source) -> Self:
        (height, width), dtype = source.shape, source.pixels.dtype
        factor = math.ceil(math.sqrt(height * width / _MOST_PIXELS))
        grid = min(-(-height // factor), LONGEST_WARP), min(-(-width // factor), LONGEST_WARP)
        step = 1.0 if dtype == np.uint8 else _span(source) / 255
        is_whole = dtype.kind in "iu"
        white = 0.98 * np.iinfo(dtype).max / step if is_whole else math.inf
        return cls(grid, step, white)

    def planes(self, source: Source) -> np.ndarray:
        """(C, h, w) float32, all finite."""
        bands = np.moveaxis(source.reduced(self.grid), 2, 0)
        if bands.dtype != np.uint8:
            bands = np.nan_to_num(as_float(bands) / self.step).clip(-_FARTHEST, _FARTHEST)
        if len(bands) > _MOST_PLANES:
            bands = np.array([some.mean(0) for some in np.array_split(bands, _MOST_PLANES)])
        return bands.astype(np.float32, order="C")


def _span(source: Source) -> float:
    """The range of a frame's values, without its outliers; never 0."""
    at = source.sample_indices(_SAMPLE, np.random.default_rng(0))
    values = as_float(source.at(at), source.nodata)
    values = values[~np.isnan(values)]
    low, high = np.quantile(values, _TAILS) if values.size else (0, 0)
    return float(high - low or abs(high) or 1)


def by_rows(work: Callable[..., None], grid: tuple[int, ...], *arguments: Any) -> None:
    """Call `work(top, bottom, *arguments)` on bands of a grid's rows, one for each thread."""
    height, width = grid
    bands = max(1, min(thread_count(), height * width // _THREAD_WORTHY))
    thread_map(
        lambda n: work(n * height // bands, (n + 1) * height // bands, *arguments), range(bands)
    )


def values_at(planes: np.ndarray, at: np.ndarray) -> np.ndarray:
    """(C, ...): the values at flat indices."""
    return planes.reshape(len(planes), -1).take(at, 1)


def marked(at: np.ndarray, shape: tuple[int, ...], reach: int = 0) -> np.ndarray:
    """(h, w) bool: true at flat indices, and within `reach` of them."""
    mask = np.zeros(shape, bool)
    mask.ravel()[at] = True
    return grown(mask, reach) if reach and len(at) else mask


def grown(mask: np.ndarray, reach: int) -> np.ndarray:
    return cv2.dilate(mask.view(np.uint8), square(2 * reach + 1)).view(bool)
