"""Reading the masks of objects, and finding which frame of a clip each is for."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from segem._core import DEFAULT_OPTIONS, Result, Source
from segem._ops import border, square
from segem._util import MAX_K, PALETTE, whole_number
from segem.errors import FileError, InputError
from segem.io._frames import Clip, stills_in
from segem.io._interpreting import to_source
from segem.io._labels import VISIBLE, opacity, packed, single_band
from segem.io._layout import upright
from segem.io._reading import decode_file
from segem.io._scribbles import SAME_COLOR

_FEW = 4  # values; so few are all meant, however thin their parts are
_SEAM = 0.9  # of a shade's pixels touch another shade; an object has an inside, or stands alone
_PATCH = 0.25  # of a plain colour's pixels are flat; a soft edge has the odd flat spot too
_MOSTLY_FLAT = 0.7  # of a noisy mask, once its grain is filtered out
_MOST_COLORS = 32
_EXPLAINED = 0.6  # of the pixels; a picture whose plain colours cover less is no mask


class Masks(Mapping[int | None, np.ndarray]):
    """(H, W) uint8 labels by frame index, or by None for the first frame that is taken.

    0 becomes label 1 and the other values, in order over all the masks, 2, 3 and so on. A mask with
    no 0 keeps its numbers. Files are read again when they are due, so only one is held.
    """

    def __init__(self, mask: Any, clip: Clip, first: Source) -> None:
        self._given, self._first = _by_frame(mask, clip), first
        values = [np.unique(self._values(index)).tolist() for index in self._given]
        self._numbers = _numbering([some for some in values if 0 in some])
        self.has_zero = 0 in values[0]
        kept = {value for some in values if 0 not in some for value in some}
        self.labels = sorted({*self._numbers.values(), *kept})
        if self.labels[-1] > MAX_K:
            raise InputError(
                f"{self.name(next(iter(self)))} would give labels above {MAX_K}; "
                "mark the background with 0, and fewer objects"
            )

    def name(self, index: int | None) -> str:
        if isinstance(given := self._given[index], str | os.PathLike):
            return f"the mask {given}"
        return "the mask" if index is None else f"the mask for frame {index}"

    def __getitem__(self, index: int | None) -> np.ndarray:
        values = self._values(index)
        if values.all():
            return values.astype(np.uint8)
        present, inverse = np.unique(values, return_inverse=True)
        return np.array([self._numbers[value] for value in present.tolist()], np.uint8)[inverse]

    def __iter__(self) -> Iterator[int | None]:
        return iter(self._given)

    def __len__(self) -> int:
        return len(self._given)

    def _values(self, index: int | None) -> np.ndarray:
        try:
            values = _read(self._given[index])
        except InputError as error:
            raise InputError(f"{self.name(index)} {error}") from error
        if values.shape != self._first.shape:
            sizes = (f"{shape[1]} x {shape[0]}" for shape in (values.shape, self._first.shape))
            raise InputError(
                f"{self.name(index)} has another size than the frames: "
                + " pixels, and not ".join(sizes)
            )
        # A result's void pixels are 0, and are not its background.
        if (valid := self._first.valid) is not None and values[valid].all():
            return np.where(values > 0, values, values[valid].min())
        return values


def _numbering(values: list[list[int]]) -> dict[int, int]:
    every = sorted({value for some in values for value in some})
    if every == [0, 1, 255] and max(map(len, values)) == 2:  # True here, and white there
        return {0: 1, 1: 2, 255: 2}
    return {value: label for label, value in enumerate(every, 1)}


def _by_frame(mask: Any, clip: Clip) -> dict[int | None, Any]:
    if isinstance(mask, str | os.PathLike) and Path(mask).is_dir():
        mask = _in_folder(Path(mask), clip)
    if not isinstance(mask, Mapping):
        return {None: mask}
    if not mask:
        raise InputError("mask is an empty dictionary; give a mask for at least one frame")
    by_index = {whole_number("a mask's frame", index, 0): one for index, one in mask.items()}
    return {index: by_index[index] for index in sorted(by_index)}


def _in_folder(folder: Path, clip: Clip) -> dict[int, Path]:
    """A mask has the name of its frame's file, or else ends with its frame's index."""
    frames = stills_in(clip.path) if clip.path and clip.path.is_dir() else []
    by_stem = {path.stem: index for index, path in enumerate(frames)}
    found: dict[int, Path] = {}
    for path in stills_in(folder):
        number = re.search(r"\d+$", path.stem)
        if (index := by_stem.get(path.stem, number and int(number[0]))) is None:
            raise FileError(
                f"{path}: its name does not say which frame it is for; name it as that frame's "
                "file is, or by the frame's number from 0, such as 000012.png"
            )
        if found.setdefault(index, path) != path:
            raise FileError(f"{path}: is a second mask for frame {index}, after {found[index]}")
    if not found:
        raise FileError(f"{folder}: holds no masks")
    return found


def _read(mask: Any) -> np.ndarray:
    """(H, W) whole numbers from 0."""
    if isinstance(mask, str | os.PathLike):
        return _from_file(Path(mask))
    array = np.asarray(mask.labels if isinstance(mask, Result) else mask)
    if array.ndim == 3 and array.shape[2] == 1:
        array = array[..., 0]
    is_rgb = array.shape[2:] == (3,) and array.dtype == np.uint8
    if not is_rgb and (array.ndim != 2 or array.dtype.kind not in "buif"):
        raise InputError(f"must be an (H, W) array of numbers; got {array.dtype} {array.shape}")
    return _from_picture(array)


def _from_file(path: Path) -> np.ndarray:
    stored = decode_file(path)
    band, alpha = single_band(stored), opacity(stored)
    if band is not None and stored.palette is not None:  # an editor may have reordered it
        labels = _by_our_colors(stored.palette[:, :3].take(band, axis=0, mode="clip"))
        band = band if labels is None else labels
    if band is not None and alpha is None:
        return _from_picture(
            band if stored.valid is None else band * upright(stored.valid, stored.orientation)
        )
    pixels = to_source(stored, DEFAULT_OPTIONS).pixels
    if pixels.shape[2] not in (1, 3):
        raise InputError(f"has {pixels.shape[2]} bands, and a mask has one")
    return _from_picture(pixels if pixels.shape[2] == 3 else pixels[..., 0], alpha)


def _from_picture(values: np.ndarray, alpha: np.ndarray | None = None) -> np.ndarray:
    """From (H, W) values or (H, W, 3) colours, and perhaps their (H, W) uint8 opacity."""
    if alpha is not None:  # strokes of paint on a clear layer, or a cut-out
        shown = alpha > alpha.max() // 2
        painted = _snapped(values, shown)
        return shown.astype(np.uint8) if painted is None else (painted + 1) * shown
    if values.ndim == 2:
        if not (np.isfinite(values).all() and values.min() >= 0):
            raise InputError("holds values that are negative or not finite")
        if values.dtype.kind == "f" and (values % 1).any():  # probabilities
            return (values > values.max() / 2).astype(np.uint8)
        if values.max() < VISIBLE or values.dtype != np.uint8:
            if not _has_shades(values):
                return values.astype(np.int64)
            values = np.rint(values * min(1, 255 / values.max())).astype(np.uint8)
    elif (labels := _by_our_colors(values)) is not None:
        return labels
    if (snapped := _snapped(values, np.ones(values.shape[:2], bool))) is None:
        raise InputError("has too many shades to be a mask; use one plain colour for each object")
    if values.ndim == 3 and snapped.all():  # on a ground that is not black
        colors, counts = np.unique(border(snapped), return_counts=True)
        return snapped * (snapped != colors[counts.argmax()])
    return snapped


def _has_shades(values: np.ndarray) -> bool:
    """Whether most values lie only in seams and specks among others, as no objects' numbers do."""
    every, codes = np.unique(values, return_inverse=True)
    if len(every) <= _FEW:
        return False
    counted, own = values > 0, codes.astype(np.float32)
    lowest = cv2.erode(np.where(counted, own, np.float32(len(every))), square(3))
    is_mixed = cv2.dilate(own, square(3)) > lowest
    shares = np.bincount(codes[counted & is_mixed], minlength=len(every)) / np.bincount(codes.flat)
    return bool(np.median(shares) > _SEAM)


def _by_our_colors(rgb: np.ndarray) -> np.ndarray | None:
    """The labels of a picture that has only the colours in which segem saves them."""
    colors, inverse = np.unique(packed(rgb.astype(np.int64)), return_inverse=True)
    labels = {color: label for label, color in reversed(list(enumerate(packed(PALETTE).tolist())))}
    found = [labels.get(color, -1) for color in colors.tolist()]
    return np.array(found)[inverse] if min(found) >= 0 else None


def _snapped(values: np.ndarray, counted: np.ndarray) -> np.ndarray | None:
    """Each pixel's nearest plain colour, as a number; None if the picture is a photo.

    Soft edges and JPEG leave shades that fill no patch of their own, or that are nearly another.
    """
    colors = np.atleast_3d(values).astype(np.int64)
    codes = packed(colors)
    every = np.unique(codes[counted])
    fills = cv2.morphologyEx(codes.astype(np.float32), cv2.MORPH_GRADIENT, square(3)) == 0
    if len(every) <= _FEW or np.isin(codes[counted], codes[fills & counted]).all():
        return codes
    same = min(SAME_COLOR, colors.max() / 6)  # a dark mask has all its colours close together
    _, where, inverse = np.unique(codes, return_index=True, return_inverse=True)
    shades = colors.reshape(codes.size, -1)[where]
    if counted.all():  # or else it may be a cut-out, of a thing that is smooth
        fills |= _is_flat(colors, same)
    flat, total = (
        np.bincount(inverse[x], minlength=len(shades)) for x in (fills & counted, counted)
    )
    plain: list[np.ndarray] = []
    is_open = flat > 0
    while is_open.any() and len(plain) <= _MOST_COLORS:
        color = shades[(flat * is_open).argmax()]
        gaps = np.linalg.norm(shades - color, axis=1)
        is_patch = flat[gaps <= same].sum() >= _PATCH * total[gaps <= same].sum()
        plain += [color] * bool(is_patch)
        is_open &= gaps > same * (1 + is_patch)
    if not 0 < len(plain) <= _MOST_COLORS:
        return None
    gaps = np.linalg.norm(shades[:, None] - plain, axis=2)
    is_plain = gaps.min(1)[inverse] <= SAME_COLOR
    painted = counted & (np.ptp(colors, axis=2) > SAME_COLOR)  # a photo on black is mostly black
    if any(part.any() and is_plain[part].mean() < _EXPLAINED for part in (counted, painted)):
        return None
    numbers = packed(np.array(plain))
    is_black = np.max(plain, 1) <= same
    return np.where(is_black, 0, numbers)[gaps.argmin(1)][inverse]


def _is_flat(colors: np.ndarray, same: float) -> np.ndarray:
    """(H, W): the pixels that are plain but for noise, if most are, as in few photos."""
    smooth = cv2.medianBlur(cv2.medianBlur(colors.astype(np.float32), 5), 5)
    ranges = cv2.morphologyEx(smooth, cv2.MORPH_GRADIENT, square(3)).reshape(colors.shape)
    is_flat = (ranges.max(2) <= same / 4) & (np.abs(np.atleast_3d(smooth) - colors).max(2) <= same)
    return is_flat & (is_flat.mean() >= _MOSTLY_FLAT)
