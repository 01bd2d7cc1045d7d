"""A mixture of round Gaussians for each pixel.

The kernels go along a row once for each mode, in loops without branches, which become SIMD code.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from segem._util import helper, kernel, thread_count, thread_map

MODES = 4
#: A mode with this share of a pixel's recent past is part of the background.
ESTABLISHED = 0.1
#: In deviations: a value nearer than this to a mode belongs to it.
GATE = 3.0
#: A new mode's variance, over the noise's.
NEW_VARIANCE = 4.0

_THREAD_WORTHY = 50_000  # pixels: for fewer, starting a thread takes as long as it saves
_FAR = np.float32(1e30)
_TINY = np.float32(1e-12)  # under this, weights would decay into the slow denormal numbers


class Match(NamedTuple):
    """How a frame's `planes` fit the mixtures, whose variances count as `least` or more.

    The rest is (h, w). `distances` are to the nearest established mode, in its deviations. `owners`
    are the heaviest modes that fit, and `gaps` the mean squared distances to them. Where no mode
    fits, the owner is the lightest and the gap is negative.
    """

    planes: np.ndarray
    least: np.float32
    distances: np.ndarray
    owners: np.ndarray
    gaps: np.ndarray


class PixelMixtures:
    """`means` is (h, MODES, C, w); `variances` and `weights` are (h, MODES, w)."""

    def __init__(self, first: np.ndarray) -> None:
        channels, height, width = first.shape
        self.means = np.zeros((height, MODES, channels, width), np.float32)
        self.variances, self.weights = np.zeros((2, height, MODES, width), np.float32)
        self.means[:, 0], self.weights[:, 0] = first.transpose(1, 0, 2), 1
        #: (C, h, w): the mean of each pixel's heaviest mode.
        self.picture = first.copy()

    def match(self, planes: np.ndarray, noise: float) -> Match:
        grid = planes.shape[1:]
        maps = (np.empty(grid, kind) for kind in (np.float32, np.uint8, np.float32))
        match = Match(planes, np.float32(noise**2), *maps)
        by_rows(_match, grid, *match, self.means, self.variances, self.weights)
        return match

    def learn(self, match: Match, rates: np.ndarray) -> None:
        """A step of online EM at (h, w) rates. A value that fits no mode replaces the lightest."""
        planes, least, _, owners, gaps = match
        model = self.means, self.variances, self.weights, self.picture
        by_rows(_learn, rates.shape, planes, least, owners, gaps, rates, *model)


def by_rows(work: Callable[..., None], grid: tuple[int, ...], *arguments: Any) -> None:
    """Call `work(top, bottom, *arguments)` on bands of a grid's rows, one for each thread."""
    height, width = grid
    bands = max(1, min(thread_count(), height * width // _THREAD_WORTHY))
    thread_map(
        lambda n: work(n * height // bands, (n + 1) * height // bands, *arguments), range(bands)
    )


@helper
def _squared_gaps(planes, means, y, mode, gaps):  # type: ignore[no-untyped-def]
    """Along a row, the mean over the channels."""
    channels, _, width = planes.shape
    share = np.float32(1 / channels)
    gaps[:] = 0
    for c in range(channels):
        values, centres = planes[c, y], means[y, mode, c]
        for x in range(width):
            gap = values[x] - centres[x]
            gaps[x] += share * gap * gap


@kernel(writes=("distances", "owners", "owners_gaps"))
def _match(
    top: int,
    bottom: int,
    planes: np.ndarray,
    least: np.float32,
    distances: np.ndarray,
    owners: np.ndarray,
    owners_gaps: np.ndarray,
    means: np.ndarray,
    variances: np.ndarray,
    weights: np.ndarray,
) -> None:
    width = planes.shape[2]
    one, gate, established = np.float32(1), np.float32(GATE**2), np.float32(ESTABLISHED)
    gaps = np.empty((MODES, width), np.float32)
    for y in range(top, bottom):
        for mode in range(MODES):
            _squared_gaps(planes, means, y, mode, gaps[mode])
        variance, weight = variances[y], weights[y]
        for x in range(width):
            nearest, best, owner, owners_gap = _FAR, -_FAR, 0, -one
            for mode in range(MODES):
                gap, share = gaps[mode, x], weight[mode, x]
                square = gap / max(variance[mode, x], least)
                nearest = min(nearest, square if share >= established else _FAR)
                claim = share if square < gate else -share
                if claim > best:
                    best, owner, owners_gap = claim, mode, gap
            distances[y, x], owners[y, x] = np.sqrt(nearest), owner
            owners_gaps[y, x] = owners_gap if best > 0 else -one


@kernel(writes=("means", "variances", "weights", "picture"))
def _learn(
    top: int,
    bottom: int,
    planes: np.ndarray,
    least: np.float32,
    owners: np.ndarray,
    gaps: np.ndarray,
    rates: np.ndarray,
    means: np.ndarray,
    variances: np.ndarray,
    weights: np.ndarray,
    picture: np.ndarray,
) -> None:
    channels, _, width = planes.shape
    zero, one, new_variance = np.float32(0), np.float32(1), np.float32(NEW_VARIANCE) * least
    steps = np.empty(width, np.float32)
    for y in range(top, bottom):
        owner, gap, rate = owners[y], gaps[y], rates[y]
        for mode in range(MODES):
            variance, weight = variances[y, mode], weights[y, mode]
            for x in range(width):
                owns = (owner[x] == np.uint8(mode)) & (rate[x] > zero)
                is_new = owns & (gap[x] < zero)
                kept = zero if is_new | (weight[x] < _TINY) else weight[x] * (one - rate[x])
                gained = rate[x] if owns else zero
                step = gained / max(kept + gained, _TINY)
                variance[x] += step * ((new_variance if is_new else gap[x]) - variance[x])
                weight[x], steps[x] = kept + gained, step
            for c in range(channels):
                values, centres = planes[c, y], means[y, mode, c]
                for x in range(width):
                    centres[x] += steps[x] * (values[x] - centres[x])
        for c in range(channels):
            for x in range(width):
                heaviest, shown = weights[y, 0, x], means[y, 0, c, x]
                for mode in range(1, MODES):
                    share, centre = weights[y, mode, x], means[y, mode, c, x]
                    heaviest, shown = max(share, heaviest), centre if share > heaviest else shown
                picture[c, y, x] = shown
