"""Reading scribbles: a label map, or strokes painted in colours."""

import colorsys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from segem._core import DEFAULT_OPTIONS
from segem._util import MAX_K, PathLike
from segem.errors import FileError, InputError
from segem.io._color import white_level
from segem.io._images import decode_file
from segem.io._interpreting import to_source
from segem.io._labels import single_band, whole_numbers
from segem.io._layout import upright
from segem.io._stored import Stored
from segem.io._strokes import MOSTLY, SAME_COLOR, Strokes, nearest_color

# Values under this are class numbers. Larger ones were chosen to be seen, as 128 and 255 are.
_VISIBLE = 64
# A few values, of which one is too dark to see, are class numbers whatever the others are.
_FEW_VALUES = 16
_INVISIBLE = 16
# Hues this far short of a full turn are still red, and so come first.
_RED_MARGIN = 1 / 24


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
            if isinstance(found, Strokes):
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


def _read(path: Path) -> np.ndarray | Strokes:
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
            return Strokes(np.dstack([band.astype(np.uint8)] * 3), None)
    pixels = to_source(stored, DEFAULT_OPTIONS).pixels
    if pixels.shape[2] not in (1, 3):
        raise InputError(f"has {pixels.shape[2]} bands, so is neither a label map nor a painting")
    rgb = np.broadcast_to(_to_8_bits(pixels), (*pixels.shape[:2], 3))
    return Strokes(np.ascontiguousarray(rgb), alpha)


def opacity(stored: Stored) -> np.ndarray | None:
    """The upright 8-bit opacity; None if all is opaque."""
    if stored.alpha is not None:
        alpha = _to_8_bits(stored.samples[..., stored.alpha])
    elif stored.palette is not None:
        alpha = stored.palette[:, 3].take(stored.samples[..., 0], mode="clip")
    elif stored.valid is not None and stored.tiff is None:  # a colour key
        alpha = stored.valid * np.uint8(255)
    else:
        return None
    return None if alpha.min() == 255 else upright(alpha, stored.orientation)


def _holds_numbers(band: np.ndarray, stored: Stored) -> bool:
    values, counts = np.unique(band, return_counts=True)
    if stored.palette is not None:
        # An editor that saves a painting with a palette may give the ground any index.
        commonest = values[counts.argmax()]
        is_plain = set(stored.palette[commonest, :3].tolist()) in ({0}, {255})
        if commonest != 0 and is_plain and counts.max() >= MOSTLY * band.size:
            return False
    marks = values[values != 0]
    if not len(marks) or marks[-1] < _VISIBLE:
        return True
    if marks[-1] > MAX_K:
        # Shades of a 16-bit mask; or numbers, which are then too large.
        return band.dtype != np.uint16 or bool(marks[-1] < _VISIBLE << 8)
    return len(marks) <= _FEW_VALUES and bool(marks[0] < _INVISIBLE)


def _to_8_bits(samples: np.ndarray) -> np.ndarray:
    if samples.dtype == np.uint8:
        return samples
    scaled = np.nan_to_num(samples * np.float32(255 / white_level(samples.dtype)))
    return np.rint(scaled).clip(0, 255).astype(np.uint8)


def _in_order(colors: np.ndarray) -> np.ndarray:
    def rank(color: list[int]) -> tuple[float, ...]:
        if max(color) - min(color) <= SAME_COLOR:
            return (-1, sum(color), *color)
        return ((colorsys.rgb_to_hsv(*color)[0] + _RED_MARGIN) % 1, sum(color), *color)

    return np.array(sorted(colors.tolist(), key=rank), np.uint8).reshape(-1, 3)


def _class_numbers(pens: np.ndarray, colors: np.ndarray) -> np.ndarray:
    if not 0 < len(colors) <= MAX_K:
        raise InputError(f"is painted in colours, so needs 1 to {MAX_K} colours of classes")
    nearest, distance = nearest_color(pens, colors)
    if distance.max() > SAME_COLOR:
        stray = pens[distance.argmax()].tobytes().hex()
        raise InputError(f"has strokes in #{stray}, which is not the colour of any class")
    return nearest + 1
