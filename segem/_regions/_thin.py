"""Finding thin structures: wires and legs, which stand out from a plain background at full size.

The grid is then solved without them, and each gets its label from its colour.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from segem._core import Source
from segem._ops import (
    Grid,
    Scaling,
    as_planes,
    by_channels,
    by_planes,
    filled_in,
    jittered_indices,
    length,
    nearest_indices,
    square,
)
from segem._util import kernel, over_strips

# Lengths are in grid pixels, and contrasts in colour units. Tuned on drawn cells and wires,
# against the specks that they bring to BSDS500 train. Stored models depend on them all.
# The background is a median over _MEDIAN_WINDOW, which ignores things up to about 10 across, or 6
# wide. The least contrast is this many times the spread of the whole background, within limits:
# on an empty sky a faint wire is plain to see, and in a busy photo it is not.
_TIMES_THE_SPREAD, _CONTRAST_LIMITS = 2.0, (12.0, 32.0)
_TIMES_THE_NOISE = 10.0
_CROWD_WINDOW, _CROWDED = 25, 0.3  # where more than this share stands out, it is a texture
_LEAST_PIXELS, _LEAST_SHARE = 10, 2e-6  # at full size; smaller specks are noise
_FAINTER = 0.55  # a structure goes on for as long as it has this share of the contrast to start one
_HANGS = 0.8  # a leg meets an edge of the background that has this share of its own contrast


@dataclass(frozen=True)
class ThinStructures:
    """Wires, legs and the like: too thin for the grid, but plain to see at full size.

    `contrast` is (H, W) uint8: how far one stands out, and 0 elsewhere. `background` is the
    (h, w, c) colour that they lie on.
    """

    contrast: np.ndarray
    background: np.ndarray

    def cores(self, indices: np.ndarray) -> np.ndarray:
        """For each flat index, the neighbour that stands out most.

        A rim is mixed with the background, and would pass for something of a third colour.
        """
        height, width = self.contrast.shape
        y, x = np.divmod(indices, width)
        rows = [(y + step).clip(0, height - 1) * width for step in (-1, 0, 1)]
        columns = [(x + step).clip(0, width - 1) for step in (-1, 0, 1)]
        best, most = indices.copy(), self.contrast.take(indices)
        for there in (row + column for row in rows for column in columns):
            contrast = self.contrast.take(there)
            best += (there - best) * (contrast > most)
            most = np.maximum(most, contrast)
        return best


def find_thin(source: Source, scaling: Scaling, grid: Grid, least: float) -> ThinStructures | None:
    """The image's thin structures, if it has any.

    One that is shorter than `least` grid pixels counts only where it hangs on something, as a leg.
    """
    indices = jittered_indices(source.shape, grid.shape)
    samples = scaling(source.at(indices))
    if source.valid is not None:
        samples = filled_in(samples, source.valid.ravel()[indices])
    samples = np.moveaxis(as_planes(samples), 0, 2)
    background = by_planes(_median, samples)
    sensitivity = _sensitivity(samples, background)
    background, sensitivity = map(np.ascontiguousarray, (background, sensitivity))
    contrast = _contrast(source, scaling, background, sensitivity)
    _sieve(contrast, background, least * grid.stride)
    return ThinStructures(contrast, background) if contrast.any() else None


def _median(plane: np.ndarray) -> np.ndarray:
    """The local median of (h, w) values, to 1/255 of their range."""
    low, step = plane.min(), max(np.ptp(plane) / 255, 1e-6)
    return _median_filter(np.rint((plane - low) / step).astype(np.uint8)) * np.float32(step) + low


def _sensitivity(samples: np.ndarray, background: np.ndarray) -> np.ndarray:
    """(h, w, c): one over the contrast that stands out."""
    deviations, spread = np.abs(samples - background), length(background.std((0, 1)))
    least = np.clip(_TIMES_THE_SPREAD * spread, *_CONTRAST_LIMITS)
    noise = by_planes(lambda plane: cv2.dilate(_median(plane), square(3)), deviations)
    sensitivity = 1 / np.maximum(least, _TIMES_THE_NOISE * noise)
    # The median flickers where two colours have half each, so judge by the keenest pixel around.
    keenest = by_planes(lambda plane: cv2.dilate(plane, square(_MEDIAN_WINDOW)), sensitivity)
    standing_out = (length(deviations * keenest) > 1).astype(np.float32)
    crowd = cv2.blur(standing_out, (_CROWD_WINDOW, _CROWD_WINDOW))
    return sensitivity * (crowd <= _CROWDED)[..., None]


def _contrast(
    source: Source, scaling: Scaling, background: np.ndarray, sensitivity: np.ndarray
) -> np.ndarray:
    # Measuring from the range of the nearby background leaves out the mixed pixels of a plain edge.
    low = by_channels(lambda part: cv2.erode(part, square(3)), background)
    high = by_channels(lambda part: cv2.dilate(part, square(3)), background)
    ys, xs = map(nearest_indices, source.shape, background.shape)
    contrast = np.empty(source.shape, np.uint8)

    def measure(rows: slice) -> None:
        color = scaling(source.pixels[rows])
        _measure(color, ys[rows], xs, low, high, sensitivity, contrast[rows])

    over_strips(measure, source.pixels.shape)
    if source.valid is not None:
        contrast *= source.valid
    # A blurred thing ends where it has half its contrast. Its area is then unbiased.
    contrast *= contrast > cv2.dilate(contrast, square(5)) // 2
    return contrast


@kernel(writes=("contrast",))
def _measure(
    color: np.ndarray,
    ys: np.ndarray,
    xs: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    sensitivity: np.ndarray,
    contrast: np.ndarray,
) -> None:
    """Each pixel's distance from the range of the background there, or 0 if it does not stand out.

    The lowest bit is set where it clearly does.
    """
    for y in range(len(ys)):
        for x in range(len(xs)):
            v, u = np.uint32(ys[y]), np.uint32(xs[x])
            squared = significance = np.float32(0)
            for c in range(color.shape[2]):
                over, under = color[y, x, c] - high[v, u, c], low[v, u, c] - color[y, x, c]
                beyond = max(max(over, under), np.float32(0))
                squared += beyond * beyond
                significance += (beyond * sensitivity[v, u, c]) ** 2
            contrast[y, x] = 0
            if significance > _FAINTER**2:
                level = np.uint8(np.sqrt(squared)) if squared < 255**2 else 255
                contrast[y, x] = level // 2 * 2 + (significance > 1)


def _sieve(contrast: np.ndarray, background: np.ndarray, least_length: float) -> None:
    """Keep a piece, with its fainter parts, if it is no speck and clearly stands out."""
    count, pieces = cv2.connectedComponents(contrast, connectivity=8)
    edges = length(
        by_channels(lambda part: cv2.morphologyEx(part, cv2.MORPH_GRADIENT, square(5)), background)
    )
    ys, xs = map(nearest_indices, contrast.shape, edges.shape)

    def in_strip(rows: slice) -> np.ndarray:
        return np.flatnonzero(contrast[rows] > 0) + rows.start * len(xs)

    # Of each piece: its clear pixels, whether one hangs on an edge, and the corners of its box.
    clear, hangs = np.zeros(count, np.int64), np.zeros(count, bool)
    firsts, lasts = np.full((2, count), contrast.size), np.zeros((2, count), np.int64)
    strips = over_strips(in_strip, contrast.shape)
    for indices in strips:
        own, level = pieces.take(indices), contrast.take(indices)
        (y, x), is_clear = np.divmod(indices, len(xs)), level % 2 == 1
        np.add.at(clear, own[is_clear], 1)
        hangs[own[is_clear & (edges[ys[y], xs[x]] > _HANGS * level)]] = True
        for first, last, place in zip(firsts, lasts, (y, x), strict=True):
            np.minimum.at(first, own, place)
            np.maximum.at(last, own, place)

    kept = hangs | (np.hypot(*(lasts - firsts + 1)) >= least_length)
    kept &= clear >= max(_LEAST_PIXELS, round(_LEAST_SHARE * contrast.size))
    for indices in strips:
        contrast.put(indices[~kept[pieces.take(indices)]], 0)


#: The window's side. It is fixed, so that the compiler can unroll it.
_MEDIAN_WINDOW = 13

_LOWER_HALF = _MEDIAN_WINDOW**2 // 2
_RUN = 2048  # pixels that are settled together, within the fastest cache


def _median_filter(levels: np.ndarray) -> np.ndarray:
    """The local median of (h, w) uint8. A repeated border would outvote, so it is mirrored."""
    (height, width), reach = levels.shape, _MEDIAN_WINDOW - 1
    # Processors compare signed bytes, and long runs of them best: so the rows are laid end to end.
    signed = (np.pad(levels, reach // 2, mode="symmetric") ^ 128).view(np.int8).ravel()
    medians = np.full((height, width + reach), -128, np.int8)
    scratch = np.empty(_RUN, np.int8), np.empty(_RUN, np.uint8)
    _bisect(signed, width + reach, medians.ravel()[:-reach], *scratch)
    return medians[:, :width].view(np.uint8) ^ 128


@kernel(writes=("medians", "trials", "below"))
def _bisect(
    levels: np.ndarray, width: int, medians: np.ndarray, trials: np.ndarray, below: np.ndarray
) -> None:
    """Raise each median, a bit at a time, while no more than half of its window lies below."""
    for start in range(0, len(medians), _RUN):
        run = medians[start : start + _RUN]
        for bit in range(8):
            step = 128 >> bit
            for i in range(len(run)):
                trials[i], below[i] = run[i] + step, 0
            for y in range(_MEDIAN_WINDOW):
                row = levels[start + y * width :]
                for i in range(len(run)):
                    count = below[i]
                    for x in range(_MEDIAN_WINDOW):
                        count = np.uint8(count + (row[i + x] < trials[i]))
                    below[i] = count
            for i in range(len(run)):
                run[i] += step * (below[i] <= _LOWER_HALF)
