"""The contact sheet: the query, then the hits, with the matching regions outlined."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import cv2
import numpy as np
from PIL import Image, ImageDraw

from segem._core import Source, Weights
from segem._util import atomic
from segem.errors import SegemError
from segem.retrieval._descriptors import distances, labels_in, photo_of, resized, shown

SHEET_SUFFIXES = (".jpg", ".jpeg", ".png")

_SIDE, _GAP, _CAPTION, _COLUMNS = 256, 8, 22, 4
_LONGEST_NAME = 30
_PAPER, _INK = (28, 28, 28), (235, 235, 235)
_PENS = ((255, 230, 0), (0, 240, 255), (255, 80, 255), (120, 255, 90))
_DIMMING = 0.45


def write_sheet(
    path: Path,
    query: Source,
    regions: Sequence[np.ndarray],
    scores: Mapping[Path, float],
    wanted: np.ndarray,
    weights: Weights | None,
) -> None:
    """`regions` are masks on the query, and `wanted` their descriptors. The hits have `scores`."""
    hits = (_hit_tile(hit, score, wanted, weights) for hit, score in scores.items())
    tiles = [(_thumbnail(query, regions), "query"), *hits]
    columns = min(len(tiles), max(_COLUMNS, round(len(tiles) ** 0.5)))
    rows = -(-len(tiles) // columns)
    across, down = _SIDE + _GAP, _SIDE + _CAPTION + _GAP
    sheet = Image.new("RGB", (columns * across + _GAP, rows * down + _GAP), _PAPER)
    draw = ImageDraw.Draw(sheet)
    for place, (picture, caption) in enumerate(tiles):
        left, bottom = _GAP + place % columns * across, _GAP + place // columns * down + _SIDE
        if picture is not None:
            sheet.paste(Image.fromarray(picture), (left, bottom - len(picture)))
        text = caption.encode("ascii", "replace").decode()  # the built-in font has little else
        draw.text((left, bottom + 3), text, _INK, font_size=13)
    with atomic(path) as draft:
        sheet.save(draft, quality=92)


def _hit_tile(
    path: Path, score: float, wanted: np.ndarray, weights: Weights | None
) -> tuple[np.ndarray | None, str]:
    """The index holds no outlines, so a hit is segmented again to find the `wanted` regions."""
    caption = f"{score:.3f}  {path.name[-_LONGEST_NAME:]}"
    try:
        photo = photo_of(path, weights if len(wanted) else None)
    except SegemError:
        return None, f"{caption} (unreadable)"
    regions = []
    if len(wanted):
        labels = photo.labels()
        numbers = labels_in(labels)
        found = photo.regions(labels, numbers)
        regions = [labels == numbers[distances(found, one).argmin()] for one in wanted]
    return _thumbnail(photo.source, regions), caption


def _thumbnail(source: Source, regions: Sequence[np.ndarray]) -> np.ndarray:
    """Dimmed outside the regions, each of which is outlined in its own colour."""
    full = shown(source)
    scale = _SIDE / max(full.shape[:2])
    picture = resized(full, scale)
    masks = [resized(region * np.uint8(255), scale) > 127 for region in regions]
    if masks:
        outside = ~np.any(masks, 0)
        picture[outside] = picture[outside] * _DIMMING
    for place, mask in enumerate(masks):
        inner = cv2.erode(mask.astype(np.uint8), None, iterations=2, borderValue=0)
        picture[mask & (inner == 0)] = _PENS[place % len(_PENS)]
    return picture
