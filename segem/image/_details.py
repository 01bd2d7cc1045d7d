"""Details: things too thin or small for the reduced image, but plain to see on a plain ground.

They are found at full size. The reduced image is then segmented without them, and each gets its
label from its colour.
"""

from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from segem._jit import kernel
from segem._strips import over_strips
from segem.features._filters import Shape, by_channels, cells, filled_in, length, square
from segem.features._scaling import Scaling
from segem.image._sampling import pixels_at, scattered_grid
from segem.io._raster import Raster

# Lengths are in cells of the reduced image, and contrasts in units of tone. Tuned on drawn cells
# and wires, against the specks that they bring to BSDS500 train.
_GROUND_WINDOW = 13  # a median over it ignores things up to about 10 cells across, or 6 wide
# The least contrast is this many times the spread of the whole ground, within limits: on an empty
# slide a faint cell is plain to see, and in a busy photo it is not.
_TIMES_THE_SPREAD, _CONTRAST_LIMITS = 2.0, (12.0, 32.0)
_TIMES_THE_NOISE = 10.0
_CROWD_WINDOW, _CROWDED = 25, 0.3  # where more than this share stands out, it is a texture
_LEAST_PIXELS, _LEAST_SHARE = 10, 2e-6  # smaller specks are noise
_FAINTER = 0.55  # a detail goes on for as long as it has this share of the contrast that starts one
_LARGEST_CONTRAST = 255


@dataclass(frozen=True)
class Details:
    """`contrast` is (H, W) uint8: how far a detail stands out, and 0 elsewhere.

    `ground` is the (h, w, c) tone that they lie on.
    """

    contrast: np.ndarray
    ground: np.ndarray

    @classmethod
    def find(cls, raster: Raster, scaling: Scaling, grid: Shape, specks: bool) -> Self | None:
        """The image's details, if it has any. With `specks`, none is too small."""
        places = scattered_grid(raster.pixels.shape, grid)
        samples = scaling(pixels_at(raster, places))
        if raster.valid is not None:
            samples = filled_in(samples, raster.valid.ravel()[places])
        ground = _median(samples)
        contrast = _contrast(raster, scaling, ground, _sensitivity(samples, ground))
        _keep_anchored(contrast, 1 if specks else _least_area(contrast.shape))
        return cls(contrast, ground) if contrast.any() else None

    def cores(self, places: np.ndarray) -> np.ndarray:
        """For each flat index, the neighbour that stands out most.

        A detail's rim is mixed with the ground, and would pass for something of a third colour.
        """
        height, width = self.contrast.shape
        y, x = np.divmod(places, width)
        flat, best = self.contrast.ravel(), places
        for dy in (-1, 0, 1):
            for dx in (-1, 0, 1):
                there = (y + dy).clip(0, height - 1) * width + (x + dx).clip(0, width - 1)
                best = np.where(flat[there] > flat[best], there, best)
        return best


def _least_area(shape: tuple[int, ...]) -> int:
    """The fewest pixels that make a thing in an image of this shape."""
    return max(_LEAST_PIXELS, round(_LEAST_SHARE * shape[0] * shape[1]))


def _median(values: np.ndarray) -> np.ndarray:
    """The local median of (h, w, c) values. OpenCV's wide one takes bytes, so it is to 1/255."""
    channels, half = [], _GROUND_WINDOW // 2
    for channel in np.moveaxis(values, 2, 0):
        low, step = channel.min(), max(np.ptp(channel) / 255, 1e-6)
        levels = np.rint((channel - low) / step).astype(np.uint8)
        # OpenCV would repeat the border, which then outvotes what lies beside it.
        median = cv2.medianBlur(np.pad(levels, half, mode="symmetric"), _GROUND_WINDOW)
        channels.append(median[half:-half, half:-half] * np.float32(step) + low)
    return np.dstack(channels)


def _sensitivity(samples: np.ndarray, ground: np.ndarray) -> np.ndarray:
    """(h, w, c): one over the contrast that stands out."""
    deviations, spread = np.abs(samples - ground), length(ground.std((0, 1)))
    least = np.clip(_TIMES_THE_SPREAD * spread, *_CONTRAST_LIMITS)
    noise = by_channels(lambda part: cv2.dilate(part, square(3)), _median(deviations))
    sensitivity = 1 / np.maximum(least, _TIMES_THE_NOISE * noise)
    # The median flickers where two tones have half each, so judge by the keenest cell around.
    keenest = by_channels(lambda part: cv2.dilate(part, square(_GROUND_WINDOW)), sensitivity)
    standing_out = (length(deviations * keenest) > 1).astype(np.float32)
    crowd = cv2.blur(standing_out, (_CROWD_WINDOW, _CROWD_WINDOW))
    return sensitivity * (crowd <= _CROWDED)[..., None]


def _contrast(
    raster: Raster, scaling: Scaling, ground: np.ndarray, sensitivity: np.ndarray
) -> np.ndarray:
    # Measuring from the range of the nearby ground leaves out the mixed pixels of a plain edge.
    low = by_channels(lambda part: cv2.erode(part, square(3)), ground)
    high = by_channels(lambda part: cv2.dilate(part, square(3)), ground)
    height, width = raster.pixels.shape[:2]
    ys, xs = cells(height, len(ground)), cells(width, ground.shape[1])
    contrast = np.empty((height, width), np.uint8)

    def measure(rows: slice) -> None:
        tone = scaling(raster.pixels[rows])
        _measure(tone, ys[rows], xs, low, high, sensitivity, contrast[rows])

    over_strips(measure, raster.pixels.shape)
    if raster.valid is not None:
        contrast *= raster.valid
    # A blurred thing ends where it has half its contrast. Its area is then unbiased.
    contrast *= contrast > cv2.dilate(contrast, square(5)) // 2
    return contrast


@kernel(writes=("contrast",))
def _measure(
    tone: np.ndarray,
    ys: np.ndarray,
    xs: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    sensitivity: np.ndarray,
    contrast: np.ndarray,
) -> None:
    """Each pixel's distance from its cell's range of tones, or 0 if it does not stand out.

    The lowest bit is set where it clearly does.
    """
    for y, v in enumerate(ys):
        for x, u in enumerate(xs):
            squared = significance = np.float32(0)
            for c in range(tone.shape[2]):
                beyond = tone[y, x, c] - min(max(tone[y, x, c], low[v, u, c]), high[v, u, c])
                squared += beyond * beyond
                significance += (beyond * sensitivity[v, u, c]) ** 2
            level = min(int(np.sqrt(squared)), _LARGEST_CONTRAST) // 2 * 2
            contrast[y, x] = (level + (significance > 1)) * (significance > _FAINTER**2)


def _keep_anchored(contrast: np.ndarray, least: int) -> None:
    """Keep each piece, with its fainter parts, only if `least` of its pixels clearly stand out."""
    count, pieces = cv2.connectedComponents(contrast, connectivity=8)
    clear = np.zeros(count, np.int64)
    for ids, counts in over_strips(
        lambda rows: np.unique(pieces[rows][contrast[rows] % 2 == 1], return_counts=True),
        pieces.shape,
    ):
        clear[ids] += counts
    kept = clear >= least
    over_strips(
        lambda rows: np.multiply(contrast[rows], kept[pieces[rows]], out=contrast[rows]),
        pieces.shape,
    )
