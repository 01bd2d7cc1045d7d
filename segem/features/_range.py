"""The range of values that a specimen's classes take, whatever else has fallen on it.

No quantile can give it: a field may hold a thousandth of nuclei, or a hundredth of debris. So the
things that stand out of the background are found, and they vote. One speck is outvoted by twenty
nuclei, and so is a speck on a section that has structure everywhere. A lone nucleus is not.
"""

import math

import cv2
import numpy as np

from segem._core import Source
from segem._ops import (
    Range,
    Window,
    as_float,
    blur,
    by_channels,
    filled_in,
    median,
    otsu,
    padded,
    resize,
)
from segem._util import tiles

# Tuned on the even-numbered specimens, with and without debris.
_CELL, _MOST_VALUES = 4, 2**20  # pixels along a cell, unless the cells would hold more values
_BLOCK = 16  # cells; the background is the median of 3 x 3 such blocks
_STANDS_OUT, _PLAIN_TO_SEE = 6.0, 15.0  # deviations of the background
_FULL_VOTE = 8.0  # cells; a smaller thing's vote is smaller
_BULK = 0.02  # the quantile at which the background's own range ends
_BULK_VOTES, _MOST_VOTES = 0.2, 40  # of a background with structure, for each cell along it
# Over three cells, the background varies so many times as much as over one: as noise, and as structure.
_GRAIN = 1.4, 2.0
_NOISY = 0.15  # the share of cells that vary, from which a picture has noise
# One hump is the grain of paper, if nine tenths of it lie within this share of its brightness.
_PAPER, _ONE_HUMP = 0.05, 0.55
_FEWEST_CELLS = 64
_TWO_PEAKS = 0.18  # of the variance, left within them; one Gaussian's halves leave 0.36
_SPOT, _FAINTEST = (
    8.0,
    5.0,
)  # a spot exceeds the usual peak by so many spreads of peaks, and of noise
_EDGE, _LONG_EDGE = 4.0, 2.0  # deviations; the cells of an edge, for each along the picture
_RIVALS = 0.5  # how much dark things count against bright ones, and the reverse
# The power of a thing's height in its vote, and the part of the ranking that is averaged. Ink hides
# what shows through the paper, but a bright nucleus says nothing against a dim one.
_DARK, _BRIGHT = (0.5, (0.35, 0.65)), (0.25, (0.25, 0.55))

_NEIGHBOURS = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], np.uint8)


def typical_range(source: Source, origin: np.ndarray, unit: np.ndarray) -> Range:
    """The (C,) `origin` and `unit` need only bring the values near 1, for float32's sake."""
    cells, valid = _cells(source, origin, unit)
    # Only in a picture that is made for the eye is there a brightness to judge a grain against.
    is_shown = source.is_rgb or source.pixels.dtype == np.uint8
    blacks = -origin / unit if is_shown else np.full(len(unit), np.inf)
    bands = [_Band(cells[..., c], valid, black) for c, black in enumerate(blacks)]
    low, high, centre = origin + unit * np.transpose([(*b.ends(), b.centre) for b in bands])
    noise = unit * [band.noise for band in bands]
    steps = (source.pixels.dtype.kind in "ui") / unit
    return Range(low, high, centre, noise, all(map(_Band.is_blank, bands, steps)))


def _cells(source: Source, origin: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(5, h, w, C): each cell's least, mean and most, its roughness, and a pixel. Which are valid."""
    side = max(_CELL, math.ceil(math.sqrt(math.prod(source.pixels.shape) / _MOST_VALUES)))
    block = np.ones((side, side), np.uint8)

    def summarise(window: Window) -> tuple[np.ndarray, np.ndarray]:
        around, inner = padded(window, 2, source.shape)
        pixels, valid = source.read(around)
        values = as_float(pixels, source.nodata).reshape(len(pixels), -1)
        values -= np.tile(origin, pixels.shape[1]).astype(values.dtype)
        values /= np.tile(unit, pixels.shape[1]).astype(values.dtype)
        values = values.astype(np.float32, copy=False).reshape(pixels.shape)
        if pixels.dtype.kind == "f" or source.nodata is not None:
            values[np.isnan(values)] = 0
        if valid is not None:
            values = filled_in(values, valid)
        calm = by_channels(_despeckled, values)
        least, most = (
            by_channels(lambda x, f=f: f(x, block, anchor=(0, 0)), calm[inner])[::side, ::side]
            for f in (cv2.erode, cv2.dilate)
        )
        mean, rough = (
            resize(x, least.shape[:2]) for x in (calm[inner], np.abs(values - calm)[inner])
        )
        known = np.ones(least.shape[:2], bool) if valid is None else valid[inner][::side, ::side]
        return np.stack([least, mean, most, rough, values[inner][::side, ::side]]), known

    windows = tiles(
        source.shape, (-(-source.tile[0] // side) * side, -(-source.tile[1] // side) * side)
    )
    shape = -(-source.shape[0] // side), -(-source.shape[1] // side)
    cells, valid = np.empty((5, *shape, len(origin)), np.float32), np.empty(shape, bool)
    for window, parts in zip(windows, source._over(summarise, windows, "surveying"), strict=True):
        rows, columns = (slice(part.start // side, -(-part.stop // side)) for part in window)
        cells[:, rows, columns], valid[rows, columns] = parts
    return cells, valid if valid.any() else ~valid


def _despeckled(values: np.ndarray) -> np.ndarray:
    """Without hot pixels, which come alone, and with less noise."""
    lone = cv2.min(cv2.max(values, cv2.erode(values, _NEIGHBOURS)), cv2.dilate(values, _NEIGHBOURS))
    return cv2.GaussianBlur(lone, (3, 3), 0)


class _Band:
    """One band's (h, w) cells."""

    def __init__(self, cells: np.ndarray, valid: np.ndarray, black: float) -> None:
        self._least, mean, self._most, rough, self._pixels = cells
        self._mean, self._valid = filled_in(np.ascontiguousarray(mean), valid), valid
        self._background, self.centre = _background(self._mean), median(mean[valid])
        offsets = (self._mean - self._background)[valid]
        self._quantiles = np.quantile(offsets, [0.05, 0.16, 0.25, 0.5, 0.75, 0.84, 0.95])
        varies = valid & (rough > 0)  # what is clipped shows no noise
        is_noisy = np.count_nonzero(varies) > _NOISY * np.count_nonzero(valid)
        self.noise = 1.5 * float(np.quantile(rough[varies], 0.3)) if is_noisy else 0.0
        self._floor = max(self.noise, 1e-6)
        near, far = (_deviation(_curvature(self._mean, lag)[valid]) for lag in (1, 3))
        self._structure = float(np.interp(far / max(near, self._floor / 2), _GRAIN, (0, 1)))
        outer, inner = (self._quantiles[-1 - n] - self._quantiles[n] for n in (0, 2))
        skew = abs(self._quantiles[0] + self._quantiles[-1] - 2 * self._quantiles[3])
        if max(inner, skew) < _ONE_HUMP * outer and outer < _PAPER * (self.centre - black):
            self._structure, self._floor = 0.0, max(self._floor, outer)
        (self._dark, of_dark), (self._bright, of_bright) = self._things(-1), self._things(1)
        self._bulk = self._mean[valid & ~of_dark & ~of_bright] - self.centre

    def ends(self) -> tuple[float, float]:
        low, high = np.quantile(self._bulk, [_BULK, 1 - _BULK]) if len(self._bulk) else (0, 0)
        votes = self._structure * min(_BULK_VOTES * math.sqrt(self._valid.sum()), _MOST_VOTES)
        return (
            self.centre - _elected(self._dark, self._bright, -low, votes, *_DARK),
            self.centre + _elected(self._bright, self._dark, high, votes, *_BRIGHT),
        )

    def is_blank(self, step: float) -> bool:
        """Whether it has no structure, no thing, and no long edge. Its values lie `step` apart."""
        if self._structure or self._mean.size < _FEWEST_CELLS:
            return False
        pixels = self._pixels[
            self._valid
        ]  # a fine pattern has two peaks; so has noise of two levels
        if (
            otsu(pixels, 2)[0] < _TWO_PEAKS
            and np.diff(np.quantile(pixels, [0.02, 0.98])) > 3 * step
        ):
            return False
        bends = np.abs(_curvature(blur(self._mean, 1.5), 5))[self._valid]
        edges = np.mean(bends > max(_EDGE * _deviation(bends), self._floor / 4))
        if edges > _LONG_EDGE / math.sqrt(bends.size):
            return False
        for peaks in self._most - self._background, self._background - self._least:
            usual, high = np.quantile(peaks[self._valid], [0.5, 0.9])
            least = usual + max(_SPOT * (high - usual), _FAINTEST * self._floor)
            if np.count_nonzero(peaks[self._valid] > least) > 1 - bool(self.noise == 0):
                return False
        return True

    def _things(self, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """(2, n): the height and the say of each thing on one side of the background; their cells."""
        peaks = sign * (self._most if sign > 0 else self._least)
        excess = peaks - sign * self._background
        calm = abs(self._quantiles[3] - self._quantiles[3 - 2 * sign])  # on the other side
        deviation = max(calm, self._floor / 2)
        inside = self._valid & (excess > _STANDS_OUT * deviation)
        ids = cv2.connectedComponents(inside.view(np.uint8))[1][inside] - 1
        excess = excess[inside].astype(float)
        mass, squares = np.bincount(ids, excess), np.bincount(ids, excess**2)
        heights = np.bincount(ids, excess * peaks[inside]) / mass - sign * self.centre
        sizes = mass**2 / squares / _FULL_VOTE
        says = np.minimum(sizes, sizes**0.25) * np.interp(
            squares / mass / deviation, (_STANDS_OUT, _PLAIN_TO_SEE), (0.01, 1)
        )
        return np.array([heights, says])[:, heights > 0], inside


def _elected(
    things: np.ndarray,
    rivals: np.ndarray,
    bulk: float,
    votes: float,
    power: float,
    part: tuple[float, float],
) -> float:
    """How far the range reaches on one side: as far as the typical thing, or else the `bulk`."""
    bulk = max(bulk, 0)
    against = votes * bulk**power + _RIVALS * rivals[1] @ rivals[0] ** power
    heights, votes_for = np.r_[bulk, things[0]], np.r_[against, things[1] * things[0] ** power]
    order = np.argsort(heights)
    ranks = np.r_[0, votes_for[order].cumsum()] / (votes_for.sum() or 1)
    shares = np.diff(ranks.clip(*part))
    return max(bulk, float(shares @ np.sqrt(heights[order]) / (shares.sum() or 1)) ** 2)


def _background(mean: np.ndarray) -> np.ndarray:
    """A wide median, which follows uneven light and ignores what is smaller than it."""
    height, width = mean.shape
    rows, columns = -(-height // _BLOCK), -(-width // _BLOCK)
    some = cv2.resize(mean, (5 * columns, 5 * rows), interpolation=cv2.INTER_NEAREST_EXACT)
    blocks = np.median(some.reshape(rows, 5, columns, 5), (1, 3))
    return resize(cv2.medianBlur(blocks, 3), (height, width))


def _curvature(values: np.ndarray, lag: int) -> np.ndarray:
    """A Laplacian over `lag` cells, scaled so that white noise keeps its deviation."""
    wide = np.pad(values, lag, "reflect", reflect_type="odd")
    near, far, inner = slice(-2 * lag), slice(2 * lag, None), slice(lag, -lag)
    around = wide[near, inner] + wide[far, inner] + wide[inner, near] + wide[inner, far]
    return (around - 4 * values) / np.float32(20**0.5)


def _deviation(values: np.ndarray) -> float:
    """Of values about 0, whatever their tails."""
    return 1.48 * median(np.abs(values))
