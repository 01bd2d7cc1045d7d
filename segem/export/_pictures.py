"""The writers of label maps, masks, overlays and soft maps."""

from pathlib import Path

import cv2
import numpy as np

from segem._core import LazyMaps, Result
from segem._util import PALETTE, TILE_SIDE, atomic, beside, over_strips, thread_map, tiles
from segem.io import label_suffix, write_bitonal, write_labels, write_maps
from segem.viz import overlay_of

_LONGEST_JPEG_SIDE = 65500
_JPEG_OPTIONS = (
    *(cv2.IMWRITE_JPEG_QUALITY, 90),
    # Coloured lines one pixel wide need colour at full resolution.
    *(cv2.IMWRITE_JPEG_SAMPLING_FACTOR, cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444),
)


def labels(seg: Result, base: Path) -> list[Path]:
    path = beside(base, f".labels{label_suffix(seg._source)}")
    if isinstance(seg.labels, np.ndarray):
        write_labels(path, seg.labels, PALETTE, seg._source)
    else:
        from segem.io import tiled_labels

        path = path.with_suffix(".tif")
        with tiled_labels(path, seg._source, PALETTE) as write:
            thread_map(
                lambda window: write(window, seg.labels[window]),
                tiles(seg.labels.shape, (TILE_SIDE, TILE_SIDE)),
            )
    if seg._source.place:
        from segem.io import write_categories

        write_categories(path, seg._names, seg._source)
    return [path]


def proba(seg: Result, base: Path) -> list[Path]:
    path = beside(base, ".proba.tif")
    write_maps(path, LazyMaps(seg), seg._source)
    return [path]


def overlay(seg: Result, base: Path) -> list[Path]:
    path = beside(base, ".overlay.jpg")
    with atomic(path) as draft:
        draft.write_bytes(jpeg(overlay_of(seg)))
    return [path]


def masks(seg: Result, base: Path) -> list[Path]:
    paths = {label: beside(base, f".mask-{label}.png") for label in sorted(seg._codes.tolist())}
    for label, path in paths.items():
        write_labels(path, (seg.labels == label) * np.uint8(255), source=seg._source)
    return list(paths.values())


def bitonal(seg: Result, base: Path) -> list[Path]:
    """Black are the objects, or else the darkest label. A page of one label is blank."""
    from segem.measure import Query

    if seg._objects is not None:
        ink = seg._objects.labels > 0
    else:
        is_blank = sum(segment.pixels > 0 for segment in seg.segments) < 2
        ink = np.isin(seg.labels, [] if is_blank else Query(("darkest",), False, None).labels(seg))
    path = beside(base, ".bitonal.tif")
    write_bitonal(path, ink, seg._source)
    return [path]


def write_png(path: Path, bgr: np.ndarray) -> Path:
    """Colours in OpenCV's order, of 8 or 16 bits, perhaps with alpha."""
    with atomic(path) as draft:
        draft.write_bytes(cv2.imencode(".png", bgr)[1])
    return path


def jpeg(rgb: np.ndarray) -> bytes:
    """Encode a picture, using it up. One that is too long for the format is thinned out."""
    step = -(-max(rgb.shape) // _LONGEST_JPEG_SIDE)
    picture = np.ascontiguousarray(rgb[::step, ::step])
    # OpenCV copies what it converts in place, so it is given a strip at a time.
    over_strips(
        lambda rows: cv2.cvtColor(picture[rows], cv2.COLOR_RGB2BGR, picture[rows]), picture.shape
    )
    return cv2.imencode(".jpg", picture, _JPEG_OPTIONS)[1].tobytes()
