"""Bringing soft maps back to full size, so that their borders follow the full-size edges.

Each step is joint bilateral upsampling (Kopf, Cohen, Lischinski & Uyttendaele 2007): a pixel takes
after those of the 3 x 3 coarse cells around it that look most like it. Doubling the size at each
step keeps noise from fraying the borders.
"""

import math

import cv2
import numpy as np

from segem._jit import kernel
from segem.features._filters import Shape, shape_within, square
from segem.image._sampling import reduced
from segem.image._scene import Scene
from segem.io._raster import Raster

_LIKENESS = 6.0  # a cell this far from the pixel, in units of tone, counts a quarter
_BYTES_A_TONE = 0.02  # of the range of colours; about what one unit of tone comes to
_DISPUTED = 255  # stands for the winner of a cell whose neighbours have others
MOST_VALUES = 2**24  # in the maps that are kept, whatever the number of segments


class Enlarger:
    """Soft maps, from which any strip of the full-size ones can be made.

    Unless they are `guided` by the tone, they are only interpolated.
    """

    def __init__(self, scene: Scene, maps: np.ndarray, guided: bool) -> None:
        self._pixels, self._scaling, self._guided = scene.raster.pixels, scene.scaling, guided
        # Converting every pixel to tone would take a third of a video frame's time.
        self._by_bytes = scene.is_quick and scene.raster.is_rgb and self._pixels.dtype == np.uint8
        self._likeness = _LIKENESS * (
            scene.scaling.span.max() * _BYTES_A_TONE if self._by_bytes else 1.0
        )
        self._take(maps, scene)
        largest = min(
            math.prod(scene.base), math.prod(scene.shape) / 2, MOST_VALUES / maps.shape[2]
        )
        while 2 * self._agreed.size <= largest:
            shape = shape_within(scene.base, min(4 * self._agreed.size, largest))
            maps = self._enlarge(self._guide(scene.tone(shape)), shape, slice(0, shape[0]), True)[1]
            self._take(maps, scene)

    def strip(self, rows: slice, soft: bool) -> tuple[np.ndarray, np.ndarray]:
        """The winners, from 0, in some full-size rows; and their maps, if `soft`."""
        pixels = self._pixels[rows]
        tone = self._scaling(pixels) if self._guided and not self._by_bytes else pixels
        return self._enlarge(self._guide(tone), self._pixels.shape[:2], rows, soft)

    def _take(self, maps: np.ndarray, scene: Scene) -> None:
        self._maps = np.ascontiguousarray(maps, np.float32)
        winners = maps.argmax(2).astype(np.uint8)
        disputed = cv2.morphologyEx(winners, cv2.MORPH_GRADIENT, square(3)) > 0
        self._agreed = np.where(disputed, np.uint8(_DISPUTED), winners)
        if self._by_bytes:
            self._tone = self._guide(
                reduced(Raster(self._pixels, True, None), maps.shape[:2], roughly=True)
            )
        else:
            self._tone = self._guide(scene.tone(maps.shape[:2]))

    def _guide(self, tone: np.ndarray) -> np.ndarray:
        return (tone if self._guided else tone[..., :0]).astype(np.float32, "C", copy=False)

    def _enlarge(
        self, tone: np.ndarray, shape: Shape, rows: slice, soft: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        ys, y_weights = _taps(np.arange(rows.start, rows.stop), shape[0], len(self._maps))
        xs, x_weights = _taps(np.arange(shape[1]), shape[1], self._maps.shape[1])
        winners = np.empty(tone.shape[:2], np.uint8)
        maps = np.empty((len(tone) if soft else 0, shape[1], self._maps.shape[2]), np.float32)
        coarse = self._maps, self._agreed, self._tone
        _upsample(*coarse, tone, ys, y_weights, xs, x_weights, float(self._likeness), winners, maps)
        return winners, maps


def _taps(pixels: np.ndarray, size: int, coarse_size: int) -> tuple[np.ndarray, np.ndarray]:
    """Along one axis: each pixel's three nearest cells, and their quadratic B-spline weights."""
    position = (pixels + 0.5) * (coarse_size / size) - 0.5
    nearest = np.rint(position)
    off = position - nearest
    weights = np.column_stack([(0.5 - off) ** 2 / 2, 0.75 - off**2, (0.5 + off) ** 2 / 2])
    taps = (nearest[:, None] + [-1, 0, 1]).clip(0, coarse_size - 1)
    return taps.astype(np.uint32), weights.astype(np.float32)


@kernel(writes=("winners", "maps"))
def _upsample(
    coarse_maps: np.ndarray,
    agreed: np.ndarray,
    coarse_tone: np.ndarray,
    tone: np.ndarray,
    ys: np.ndarray,
    y_weights: np.ndarray,
    xs: np.ndarray,
    x_weights: np.ndarray,
    likeness: float,
    winners: np.ndarray,
    maps: np.ndarray,
) -> None:
    """Fill in `winners`, and `maps` unless it is empty."""
    k, one = coarse_maps.shape[2], np.float32(1)
    sharpness = np.float32(1 / (likeness * likeness))
    weights = np.empty(9, np.float32)
    for y in range(len(ys)):
        above, level, below = ys[y, 0], ys[y, 1], ys[y, 2]
        for x in range(len(xs)):
            winners[y, x] = agreed[level, xs[x, 1]]
        for x in range(len(xs)):
            if winners[y, x] != _DISPUTED and len(maps) == 0:  # no mixture has another winner
                continue
            total = np.float32(0)
            for i, v in enumerate((above, level, below)):
                for j in range(3):
                    squared = np.float32(0)
                    for c in range(tone.shape[2]):
                        gap = tone[y, x, c] - coarse_tone[v, xs[x, j], c]
                        squared += gap * gap
                    unlike = one + squared * sharpness
                    weights[3 * i + j] = y_weights[y, i] * x_weights[x, j] / (unlike * unlike)
                    total += weights[3 * i + j]
            best = np.float32(-1)
            for label in range(k):
                share = np.float32(0)
                for i, v in enumerate((above, level, below)):
                    for j in range(3):
                        share += weights[3 * i + j] * coarse_maps[v, xs[x, j], label]
                if share > best:
                    best, winners[y, x] = share, label
                if len(maps):
                    maps[y, x, label] = min(share / total, one)
