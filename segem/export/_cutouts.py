"""Cut-outs: a segment's own pixels, soft at its border, and nothing of the rest of the image."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import cv2
import numpy as np

from segem._core import Result, Source
from segem._util import beside, over_strips
from segem.export._clips import ClipFolder, Sink, for_each_label
from segem.export._pictures import write_png
from segem.io import ClipDisplay, Display

_ALPHA_BYTES = 2**28  # the most that is held at once


def cutouts(seg: Result, base: Path) -> list[Path]:
    return [write_png(beside(base, f".cutout-{n}.png"), picture) for n, picture in _each(seg)]


def cropped(seg: Result, base: Path) -> list[Path]:
    """An empty label has nothing to crop to."""
    paths = []
    for label, picture in _each(seg):
        x, y, width, height = cv2.boundingRect((picture[..., 3] > 0).view(np.uint8))
        if width:
            path = beside(base, f".cutout-{label}.cropped.png")
            paths.append(write_png(path, picture[y : y + height, x : x + width]))
    return paths


def white(seg: Result, base: Path) -> list[Path]:
    paths = []
    for label, picture in _each(seg):
        full, alpha = np.iinfo(picture.dtype).max, picture[..., [3] * 3]
        blend = full - cv2.multiply(full - picture[..., :3], alpha, scale=1 / full)
        paths.append(write_png(beside(base, f".cutout-{label}.white.png"), blend))
    return paths


@contextmanager
def clip_cutouts(folder: ClipFolder) -> Iterator[Sink]:
    from segem.io import prores  # PyAV takes a while to load

    display = ClipDisplay()

    def opened(label: int) -> Callable[..., None]:
        path = folder.entry("cutouts", f"cutout-{label}.mov")
        write = videos.enter_context(prores(path, folder.rate, pixel_aspect=folder.pixel_aspect))
        return lambda rgba, _, time: write(rgba, time)

    def pictures(seg: Result) -> Iterator[tuple[int, np.ndarray]]:
        return _cut_out(seg, display.for_frame(seg._source)(seg._source.pixels))

    with ExitStack() as videos:
        yield for_each_label(opened, pictures)


def _each(seg: Result) -> Iterator[tuple[int, np.ndarray]]:
    return _cut_out(seg, _colors(seg._source)[..., ::-1])


def _cut_out(seg: Result, colors: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each label in use, and the (H, W, 3) `colors` with its straight alpha; 0 where clear."""
    codes = np.sort(seg._codes)
    at_once = max(1, _ALPHA_BYTES // colors[..., 0].nbytes)
    for first in range(0, len(codes), at_once):
        some = slice(first, first + at_once)
        for label, alpha in zip(codes[some], _alphas(seg, some, colors.dtype), strict=True):
            picture = np.dstack([colors, alpha])
            picture *= alpha[..., None] > 0
            yield int(label), picture


def _colors(source: Source) -> np.ndarray:
    """(H, W, 3): 16-bit grey and colour as they are, and what PNG cannot hold as it is shown."""
    pixels = source.pixels
    if pixels.dtype == np.uint16 and (source.is_rgb or pixels.shape[2] == 1):
        return pixels if source.is_rgb else pixels.repeat(3, axis=2)
    return Display.for_image(source).in_strips(pixels)


def _alphas(seg: Result, some: slice, dtype: np.dtype) -> np.ndarray:
    """(n, H, W), over the whole range of an integer type.

    A soft map tells doubt, and not coverage, so it counts only in the pixels on either side of a
    border. There, alpha is a half plus the label's lead over its strongest rival.
    """
    codes, full = np.sort(seg._codes), np.iinfo(dtype).max
    alphas = np.empty((len(codes[some]), *seg.labels.shape), dtype)

    def fill(rows: slice) -> None:
        maps, top = seg._proba_of(rows), max(0, rows.start - 1)
        around, inner = seg.labels[top : rows.stop + 1], slice(rows.start - top, rows.stop - top)
        for alpha, plane in zip(alphas[:, rows], range(len(codes))[some], strict=True):
            mask = (around == codes[plane]).view(np.uint8)
            border = cv2.morphologyEx(mask, cv2.MORPH_GRADIENT, None)[inner] > 0
            border &= around[inner] > 0
            there = maps[border]
            lead = there[:, plane] - np.delete(there, plane, 1).max(1, initial=0)
            alpha[:] = mask[inner] * dtype.type(full)
            alpha[border] = np.rint(full * (0.5 + lead).clip(0, 1))

    over_strips(fill, (*seg.labels.shape, len(codes)), seg._soft.margin)
    return alphas
