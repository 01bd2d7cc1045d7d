"""Finding the pens in a painting of strokes, and the pixels that each of them marked.

A brush leaves more colours than its own: a fringe that fades into the ground, and blends where
strokes cross. Colours are taken from the most used down, and each is a new pen unless the pens
that it touches explain it.
"""

from dataclasses import dataclass
from itertools import combinations

import cv2
import numpy as np

from segem.errors import InputError

# Distances between colours are Euclidean, in 8-bit levels. The thresholds were set on synthetic
# strokes: hard, anti-aliased and soft; opaque and translucent.
SAME_COLOR = 16.0
# Below this alpha, editors that premultiply have rounded a pixel's colour too coarsely.
_MIN_ALPHA = 64
# A ground covers at least this share; otherwise white and black are pens like any other.
_MIN_GROUND = 0.25
# What covers this share covers nearly all: white is then the ground, even in a mask with black.
MOSTLY = 0.8
# With this share of its pixels inside an even patch, a colour is no fringe.
_MIN_FLAT = 0.25
# A colour on fewer pixels than this, which touches a pen, is a speck from a crossing.
_MIN_PIXELS = 8
# Where strokes cross, the blend is smaller than this share of either stroke.
_MAX_CROSSING = 0.35
# Blends are sought among this many of the most used pens, which bounds the work on a photo.
_MAX_CROSSING_PENS = 10
# A translucent stroke hides part of those beneath, so their mean weight stays under this.
_MAX_COVER = 0.87
# The least weight that counts as part of a blend.
_MIN_WEIGHT = 0.05
# Editors blend either the stored values or linear light.
_GAMMAS = (1.0, 2.2)
# More colours than this come from soft edges, not from as many pens.
_MANY_COLORS = 32
_MAX_PENS = 64
_MAX_CANDIDATES = 1000
# When the candidates cover less of the paint's cores than this, the picture is a photo.
_MIN_EXPLAINED = 0.5

_SQUARE = np.ones((3, 3), np.uint8)


@dataclass(frozen=True)
class _Paint:
    """One exact colour, with the connected pieces of paint that it lies in, a pixel at a time."""

    color: np.ndarray
    pieces: np.ndarray
    is_solid: bool


class Strokes:
    """A painting of strokes on a transparent layer or on a plain ground.

    Parameters
    ----------
    rgb : (H, W, 3) ndarray of uint8
    alpha : (H, W) ndarray of uint8, or None if all is opaque
    """

    def __init__(self, rgb: np.ndarray, alpha: np.ndarray | None) -> None:
        codes = _pack(rgb)
        self._ground = _plain_ground(codes, rgb, alpha)
        strength = alpha
        if alpha is None:
            painted = np.ones(codes.shape, bool)
        else:
            painted = alpha >= min(_MIN_ALPHA, max(1, int(alpha.max()) // 2))
        if self._ground is not None:
            strength = cv2.absdiff(rgb, np.full_like(rgb, self._ground[0])).sum(2, dtype=np.uint16)
            painted &= strength > 2 * SAME_COLOR

        # 24 bits fit a float32, which OpenCV's morphology takes.
        levels = np.where(painted, codes, -1).astype(np.float32)
        flat = cv2.morphologyEx(levels, cv2.MORPH_GRADIENT, _SQUARE) == 0
        self._is_soft = len(np.unique(codes[painted])) > _MANY_COLORS
        if strength is not None and (self._is_soft or self._ground is None):
            # A fringe can have the very colour of a paler pen, so only a stroke's core counts.
            ridge = strength == cv2.dilate(strength, _SQUARE, iterations=2)
            core = ridge | cv2.dilate(flat.view(np.uint8), _SQUARE).view(bool)
        else:
            core = painted
        self._is_filled = painted.mean() >= MOSTLY
        self._marked = painted & core
        self._codes, self._index = np.unique(codes[self._marked], return_inverse=True)
        self._flat = flat[self._marked]
        self._pieces = cv2.connectedComponents(painted.view(np.uint8))[1][self._marked]

    def pens(self) -> np.ndarray:
        """The (n, 3) colours that were painted with, the most used first."""
        counts = np.bincount(self._index)
        candidates = np.argsort(-counts, kind="stable")[:_MAX_CANDIDATES]
        if counts[candidates].sum() < _MIN_EXPLAINED * counts.sum():
            raise _too_many_colors()
        pixels = np.argsort(self._index, kind="stable")
        ends = np.cumsum(counts)
        pens: list[_Paint] = []
        for number in candidates:
            own = pixels[ends[number] - counts[number] : ends[number]]
            is_solid = bool(self._flat[own].mean() >= _MIN_FLAT)
            paint = _Paint(_unpack(self._codes[number]), self._pieces[own], is_solid)
            if not self._is_explained(paint, pens):
                pens.append(paint)
            if len(pens) > _MAX_PENS:
                raise _too_many_colors()
        if self._is_filled and self._flat.mean() < _MIN_FLAT:
            raise _too_many_colors()
        return np.array([pen.color for pen in pens], np.uint8).reshape(-1, 3)

    def marks(self, pens: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """An (H, W) map with each pen's number on its pixels, and 0 on the ground and on blends."""
        marks = np.zeros(self._marked.shape, np.uint8)
        if len(pens):
            nearest, distance = nearest_color(_unpack(self._codes), pens)
            marks[self._marked] = np.where(distance <= SAME_COLOR, numbers[nearest], 0)[self._index]
        return marks

    def _is_explained(self, paint: _Paint, pens: list[_Paint]) -> bool:
        if any(np.linalg.norm(paint.color - pen.color) <= SAME_COLOR for pen in pens):
            return True
        touching = [pen for pen in pens if np.isin(paint.pieces, pen.pieces).mean() > 0.5]
        if touching and len(paint.pieces) < _MIN_PIXELS:
            return True
        if not paint.is_solid:
            # A thin anti-aliased line is paler than its pen along all of its length. Programs
            # that draw on each channel alike, as OpenCV does, fade to black on a clear layer.
            ground = np.zeros(3) if self._ground is None else self._ground
            faded = pens if self._is_soft else touching
            if any(_is_mixture(paint.color, ground, [pen.color], np.inf) for pen in faded):
                return True
        if paint.is_solid and self._is_filled:
            return False  # areas that were filled side by side, not strokes that cross
        return any(self._is_crossing(paint, touching, count) for count in (2, 3))

    def _is_crossing(self, paint: _Paint, pens: list[_Paint], count: int) -> bool:
        """Whether this is the blend where `count` of the pens cross."""
        share = _MAX_CROSSING ** (count - 1)
        larger = [pen.color for pen in pens if len(paint.pieces) < share * len(pen.pieces)]
        groups = combinations(larger[:_MAX_CROSSING_PENS], count)
        if self._ground is None:
            return any(_is_mixture(paint.color, first, others, 1.0) for first, *others in groups)
        cover = _MAX_COVER * count
        return any(_is_mixture(paint.color, self._ground, list(group), cover) for group in groups)


def nearest_color(colors: np.ndarray, choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of (n, 3) colours, the index of the nearest choice and the distance to it."""
    distances = np.array([np.linalg.norm(colors - c.astype(float), axis=1) for c in choices])
    return distances.argmin(axis=0), distances.min(axis=0)


def _is_mixture(color: np.ndarray, base: np.ndarray, pens: list[np.ndarray], cover: float) -> bool:
    """Whether `color` is `base` with some of each pen, their weights adding to at most `cover`."""
    for gamma in _GAMMAS:
        origin = base**gamma
        steps = (np.array(pens) ** gamma - origin).T
        # Pens in line with the base, such as greys, fit anything between them: not a crossing.
        weights, _, rank, _ = np.linalg.lstsq(steps, color**gamma - origin, rcond=0.02)
        mixed = np.clip(origin + steps @ weights, 0, None) ** (1 / gamma)
        fits = rank == len(pens) and np.linalg.norm(mixed - color) <= SAME_COLOR
        if fits and weights.min() >= _MIN_WEIGHT and weights.sum() <= cover:
            return True
    return False


def _plain_ground(
    codes: np.ndarray, rgb: np.ndarray, alpha: np.ndarray | None
) -> np.ndarray | None:
    """White or black, whichever covers more; None if the ground is transparent or absent."""
    if alpha is not None and (alpha == 0).mean() >= _MIN_GROUND:
        return None
    opaque = True if alpha is None else alpha > 0
    black, white = ((codes == 0) & opaque).mean(), ((codes == 0xFFFFFF) & opaque).mean()
    if max(black, white) < _MIN_GROUND:
        return None
    # In a mask of greys black means 0, even where white marks most of it.
    is_mask = black > 0 and white < MOSTLY and (rgb == rgb[..., :1]).all()
    return np.full(3, 0.0 if is_mask or black >= white else 255.0)


def _too_many_colors() -> InputError:
    return InputError(
        "has too many colours to be scribbles; paint on a transparent layer or on plain white or "
        "black, and save that alone as a PNG"
    )


def _pack(rgb: np.ndarray) -> np.ndarray:
    codes = rgb[..., 0].astype(np.int32)
    for channel in (1, 2):
        codes <<= 8
        codes |= rgb[..., channel]
    return codes


def _unpack(codes: np.ndarray) -> np.ndarray:
    return (codes[..., None] >> np.array([16, 8, 0]) & 255).astype(float)
