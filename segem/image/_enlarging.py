"""Bringing soft maps back to full size, so that their borders follow the full-size edges.

Each step is joint bilateral upsampling (Kopf, Cohen, Lischinski & Uyttendaele 2007): a pixel takes
after those of the 3 x 3 coarse cells around it that look most like it. Doubling the size at each
step keeps noise from fraying the borders.
"""

import math

import numpy as np

from segem._jit import kernel
from segem.features._filters import Shape, shape_within
from segem.image._scene import Scene

_LIKENESS = 6.0  # a cell this far from the pixel, in units of tone, counts a quarter
MOST_VALUES = 2**24  # in the maps that are kept, whatever the number of segments


class Enlarger:
    """Soft maps, from which any strip of the full-size ones can be made.

    Unless they are `guided` by the tone, they are only interpolated.
    """

    def __init__(self, scene: Scene, maps: np.ndarray, guided: bool) -> None:
        self._pixels, self._scaling, self._guided = scene.raster.pixels, scene.scaling, guided
        self._take(maps, scene)
        largest = min(
            math.prod(scene.base), math.prod(scene.shape) / 2, MOST_VALUES / maps.shape[2]
        )
        while 2 * self._winners.size <= largest:
            shape = shape_within(scene.base, min(4 * self._winners.size, largest))
            maps = self._enlarge(self._guide(scene.tone(shape)), shape, slice(0, shape[0]), True)[1]
            self._take(maps, scene)

    def strip(self, rows: slice, soft: bool) -> tuple[np.ndarray, np.ndarray]:
        """The winners, from 0, in some full-size rows; and their maps, if `soft`."""
        tone = self._scaling(self._pixels[rows]) if self._guided else self._pixels[rows]
        return self._enlarge(self._guide(tone), self._pixels.shape[:2], rows, soft)

    def _take(self, maps: np.ndarray, scene: Scene) -> None:
        self._maps = np.ascontiguousarray(maps, np.float32)
        self._winners = maps.argmax(2).astype(np.uint8)
        self._tone = self._guide(scene.tone(maps.shape[:2]))

    def _guide(self, tone: np.ndarray) -> np.ndarray:
        return tone if self._guided else np.empty((*tone.shape[:2], 0), np.float32)

    def _enlarge(
        self, tone: np.ndarray, shape: Shape, rows: slice, soft: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        ys, y_weights = _taps(np.arange(rows.start, rows.stop), shape[0], len(self._maps))
        xs, x_weights = _taps(np.arange(shape[1]), shape[1], self._maps.shape[1])
        winners = np.empty(tone.shape[:2], np.uint8)
        maps = np.empty((len(tone) if soft else 0, shape[1], self._maps.shape[2]), np.float32)
        coarse = self._maps, self._winners, self._tone
        _upsample(*coarse, tone, ys, y_weights, xs, x_weights, winners, maps)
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
    coarse_winners: np.ndarray,
    coarse_tone: np.ndarray,
    tone: np.ndarray,
    ys: np.ndarray,
    y_weights: np.ndarray,
    xs: np.ndarray,
    x_weights: np.ndarray,
    winners: np.ndarray,
    maps: np.ndarray,
) -> None:
    """Fill in `winners`, and `maps` unless it is empty."""
    k, one = coarse_maps.shape[2], np.float32(1)
    mixed = np.empty(k, np.float32)
    for y in range(len(ys)):
        agreed, winner = False, 0
        for x in range(len(xs)):
            if x == 0 or xs[x, 1] != xs[x - 1, 1]:
                agreed, winner = True, coarse_winners[ys[y, 1], xs[x, 1]]
                for i in range(3):
                    for j in range(3):
                        agreed &= coarse_winners[ys[y, i], xs[x, j]] == winner
            if agreed and len(maps) == 0:  # no mixture of these cells has another winner
                winners[y, x] = winner
                continue
            total = np.float32(0)
            mixed.fill(0)
            for i in range(3):
                for j in range(3):
                    v, u, squared = ys[y, i], xs[x, j], np.float32(0)
                    for c in range(tone.shape[2]):
                        squared += (tone[y, x, c] - coarse_tone[v, u, c]) ** 2
                    unlike = one + squared * np.float32(_LIKENESS**-2)
                    weight = y_weights[y, i] * x_weights[x, j] / (unlike * unlike)
                    total += weight
                    for label in range(k):
                        mixed[label] += weight * coarse_maps[v, u, label]
            best = 0
            for label in range(k):
                if mixed[label] > mixed[best]:
                    best = label
                if len(maps):
                    maps[y, x, label] = min(mixed[label] / total, one)
            winners[y, x] = best
