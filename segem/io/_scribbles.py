"""Reading scribbles: a label map, or strokes painted in colours.

A brush leaves more colours than its own: a fringe that fades into the ground, and blends where
strokes cross. Colours are taken from the most used down, and each is a new pen unless the pens
that it touches explain it.
"""

import colorsys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import cv2
import numpy as np

from segem._core import DEFAULT_OPTIONS
from segem._util import MAX_K, PathLike
from segem.errors import FileError, InputError
from segem.io._interpreting import to_source
from segem.io._labels import VISIBLE, opacity, packed, single_band, to_8_bits, whole_numbers
from segem.io._reading import decode_file
from segem.io._stored import Stored


def read_scribbles(path: PathLike, colors: np.ndarray | None = None) -> np.ndarray:
    """Read the classes that a user has marked.

    Parameters
    ----------
    path : path
        A label map, which keeps its numbers; or strokes in any colours or greys, on a transparent
        layer or on plain white or black.
    colors : (n, 3) ndarray, optional
        The colours of classes 1..n, from `stroke_colors`; by default, those of this file alone.
        A label map does not use them.

    Returns
    -------
    (H, W) ndarray of uint8
        0 where nothing is marked, and on blends of strokes.
    """
    with _naming(path):
        found = _read(Path(path))
        if isinstance(found, np.ndarray):
            return found
        pens = found.pens()
        if not len(pens):
            return found.marks(pens, pens)
        colors = _in_order(pens) if colors is None else np.asarray(colors).reshape(-1, 3)
        return found.marks(pens, _class_numbers(pens, colors))


def stroke_colors(paths: Iterable[PathLike]) -> np.ndarray:
    """Find the colours that some scribble files are painted in, so that all agree on the classes.

    Returns
    -------
    (n, 3) ndarray of uint8
        Row i is class i + 1. Greys come first, from dark to light; then colours by hue: red,
        yellow, green, cyan, blue, magenta. The order of `paths` does not matter, and label maps
        add no colours.
    """
    pens = [np.empty((0, 3), np.uint8)]
    for path in paths:
        with _naming(path):
            found = _read(Path(path))
            if isinstance(found, _Strokes):
                pens.append(found.pens())
    distinct: list[np.ndarray] = []
    for color in _in_order(np.concatenate(pens)).astype(float):
        if all(np.linalg.norm(color - other) > SAME_COLOR for other in distinct):
            distinct.append(color)
    return np.array(distinct, np.uint8).reshape(-1, 3)


@contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise FileError(f"{path}: {error}") from error


def _read(path: Path) -> "np.ndarray | _Strokes":
    """The class numbers, if the file holds numbers; else its strokes."""
    stored = decode_file(path)
    alpha = opacity(stored)
    band = single_band(stored) if alpha is None else None
    if band is not None:
        band = whole_numbers(band, stored, path)
        if stored.nodata is not None:
            band = np.where(band == stored.nodata, 0, band)
        if _holds_numbers(band, stored):
            if band.min() < 0 or band.max() > MAX_K:
                raise InputError(f"classes must be numbered from 1 to {MAX_K}; 0 is unmarked")
            return band.astype(np.uint8)
        if stored.palette is None and band.max() <= MAX_K:
            return _Strokes(np.dstack([band.astype(np.uint8)] * 3), None)
    pixels = to_source(stored, DEFAULT_OPTIONS).pixels
    if pixels.shape[2] not in (1, 3):
        raise InputError(f"has {pixels.shape[2]} bands, so is neither a label map nor a painting")
    rgb = np.broadcast_to(to_8_bits(pixels), (*pixels.shape[:2], 3))
    return _Strokes(np.ascontiguousarray(rgb), alpha)


# A few values, of which one is too dark to see, are class numbers whatever the others are.
_FEW_VALUES = 16
_INVISIBLE = 16


def _holds_numbers(band: np.ndarray, stored: Stored) -> bool:
    values, counts = np.unique(band, return_counts=True)
    if stored.palette is not None:
        # An editor that saves a painting with a palette may give the ground any index.
        commonest = values[counts.argmax()]
        is_plain = set(stored.palette[commonest, :3].tolist()) in ({0}, {255})
        if commonest != 0 and is_plain and counts.max() >= _MOSTLY * band.size:
            return False
    marks = values[values != 0]
    if not len(marks) or marks[-1] < VISIBLE:
        return True
    if marks[-1] > MAX_K:
        # Shades of a 16-bit mask; or numbers, which are then too large.
        return band.dtype != np.uint16 or bool(marks[-1] < VISIBLE << 8)
    return len(marks) <= _FEW_VALUES and bool(marks[0] < _INVISIBLE)


# Hues this far short of a full turn are still red, and so come first.
_RED_MARGIN = 1 / 24


def _in_order(colors: np.ndarray) -> np.ndarray:
    def rank(color: list[int]) -> tuple[float, ...]:
        if max(color) - min(color) <= SAME_COLOR:
            return (-1, sum(color), *color)
        return ((colorsys.rgb_to_hsv(*color)[0] + _RED_MARGIN) % 1, sum(color), *color)

    return np.array(sorted(colors.tolist(), key=rank), np.uint8).reshape(-1, 3)


def _class_numbers(pens: np.ndarray, colors: np.ndarray) -> np.ndarray:
    if not 0 < len(colors) <= MAX_K:
        raise InputError(f"is painted in colours, so needs 1 to {MAX_K} colours of classes")
    nearest, distance = _nearest_color(pens, colors)
    if distance.max() > SAME_COLOR:
        stray = pens[distance.argmax()].tobytes().hex()
        raise InputError(f"has strokes in #{stray}, which is not the colour of any class")
    return nearest + 1


# Distances between colours are Euclidean, in 8-bit levels. The thresholds were set on synthetic
# strokes: hard, anti-aliased and soft; opaque and translucent.
SAME_COLOR = 16.0
# Below this alpha, editors that premultiply have rounded a pixel's colour too coarsely.
_MIN_ALPHA = 64
# A ground covers at least this share; otherwise white and black are pens like any other.
_MIN_GROUND = 0.25
# What covers this share covers nearly all: white is then the ground, even in a mask with black.
_MOSTLY = 0.8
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


class _Strokes:
    """A painting of strokes on a transparent layer or on a plain ground.

    Parameters
    ----------
    rgb : (H, W, 3) ndarray of uint8
    alpha : (H, W) ndarray of uint8, or None if all is opaque
    """

    def __init__(self, rgb: np.ndarray, alpha: np.ndarray | None) -> None:
        codes = packed(rgb)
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
        self._is_filled = painted.mean() >= _MOSTLY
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
            nearest, distance = _nearest_color(_unpack(self._codes), pens)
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


def _nearest_color(colors: np.ndarray, choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
    is_mask = black > 0 and white < _MOSTLY and (rgb == rgb[..., :1]).all()
    return np.full(3, 0.0 if is_mask or black >= white else 255.0)


def _too_many_colors() -> InputError:
    return InputError(
        "has too many colours to be scribbles; paint on a transparent layer or on plain white or "
        "black, and save that alone as a PNG"
    )


def _unpack(codes: np.ndarray) -> np.ndarray:
    return (codes[..., None] >> np.array([16, 8, 0]) & 255).astype(float)
