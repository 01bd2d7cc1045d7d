"""Cutouts: the image's own pixels, with a segment's soft map as straight alpha."""

from pathlib import Path

import cv2
import numpy as np

from segem._core import Result, Source
from segem._util import atomic, beside, over_strips
from segem.io import Display

_ALPHA_BYTES = 2**28  # the most that is held at once


def cutouts(seg: Result, base: Path) -> list[Path]:
    # Colour stays under clear pixels too: black there would bleed in when a program resizes.
    picture = cv2.cvtColor(_colors(seg._source), cv2.COLOR_RGB2BGRA)
    paths = [beside(base, f".cutout-{label}.png") for label in np.sort(seg._codes)]
    at_once = max(1, _ALPHA_BYTES // picture[..., 3].nbytes)
    for first in range(0, len(paths), at_once):
        some = slice(first, first + at_once)
        for path, alpha in zip(paths[some], _alphas(seg, some, picture.dtype), strict=True):
            picture[..., 3] = alpha
            with atomic(path) as draft:
                draft.write_bytes(cv2.imencode(".png", picture)[1])
    return paths


def _colors(source: Source) -> np.ndarray:
    """(H, W, 3): 16-bit grey and colour as they are, and what PNG cannot hold as it is shown."""
    pixels = source.pixels
    if pixels.dtype == np.uint16 and (source.is_rgb or pixels.shape[2] == 1):
        return pixels if source.is_rgb else pixels.repeat(3, axis=2)
    return Display.for_image(source).in_strips(pixels)


def _alphas(seg: Result, some: slice, dtype: np.dtype) -> np.ndarray:
    """(n, H, W): some of the soft maps, over the whole range of an integer type."""
    alphas = np.empty((len(seg._codes[some]), *seg.labels.shape), dtype)

    def fill(rows: slice) -> None:
        maps = seg._proba_of(rows)[..., some].clip(0, 1)
        alphas[:, rows] = np.moveaxis(np.rint(maps * np.iinfo(dtype).max), 2, 0)

    over_strips(fill, (*seg.labels.shape, len(seg._codes)), seg._soft.margin)
    return alphas
