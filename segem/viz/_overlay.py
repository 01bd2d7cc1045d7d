"""The overlay: each segment tinted, and outlined on its own side of the border."""

import cv2
import numpy as np

from segem._core import Result, Source
from segem._util import PALETTE, over_strips
from segem.io import Display

_TINT = 0.42
_GREYING = 0.5  # of the photo, whose own colours would otherwise muddy the tints
_GREYED = (1 - _GREYING) * np.eye(3) + _GREYING * np.array([0.299, 0.587, 0.114])
# Outlines are one pixel wide for this many along the longer side, unless in a strip.
_PIXELS_PER_LINE = 900
_SOFT_EDGE = 0.7  # the most that an outline covers of the pixels beside it, against jaggies
_VOID, _OBJECT_LINE = (40, 40, 40), (255, 255, 255)
# Each colour is packed into one number, which is looked up in a third of the time.
_COLORS = np.pad(np.array([_VOID, *PALETTE[1:]], np.uint8), ((0, 0), (0, 1))).view(np.int32)


def overlay_of(seg: Result) -> np.ndarray:
    ids = None if seg._objects is None else seg._objects.labels
    return overlay(*seg._source.overview(seg.labels), ids=ids)


def overlay(
    source: Source,
    labels: np.ndarray,
    display: Display | None = None,
    ids: np.ndarray | None = None,
) -> np.ndarray:
    """(H, W, 3) uint8 RGB. Void is dark grey. Given their `ids`, it outlines objects instead."""
    show = display or Display.for_image(source)
    width = max(1, round(min(max(labels.shape), 2 * min(labels.shape)) / _PIXELS_PER_LINE))
    pen = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * width + 1, 2 * width + 1))
    picture = np.empty((*labels.shape, 3), np.uint8)

    def draw(rows: slice) -> None:
        top = max(0, rows.start - width - 1)
        near, own = slice(top, rows.stop + width + 1), labels[rows]
        around = labels[near] if ids is None else ids[near].astype(float)  # OpenCV takes no int32
        line = (cv2.morphologyEx(around, cv2.MORPH_GRADIENT, pen) > 0).view(np.uint8)
        beside = cv2.boxFilter(line, -1, (3, 3), normalize=False)
        line, beside = (part[rows.start - top :][: len(own)] for part in (line, beside))
        photo = cv2.transform(show(source.pixels[rows]), _GREYED)
        colors = cv2.cvtColor(cv2.LUT(own, _COLORS)[..., None].view(np.uint8), cv2.COLOR_RGBA2RGB)
        strip = cv2.addWeighted(colors, _TINT, photo, 1 - _TINT, 0, picture[rows])
        if not own.all():
            cv2.copyTo(colors, (own == 0).view(np.uint8), strip)
        if ids is not None:  # on an object's side of its border, and so twice between two
            colors[(line > 0) & (ids[rows] > 0)] = _OBJECT_LINE
        if len(edge := np.flatnonzero(beside > 0)):
            cover = np.maximum(line.take(edge), beside.take(edge) * np.float32(_SOFT_EDGE / 9))
            _blend(strip, colors, edge, cover)

    over_strips(draw, picture.shape)
    return picture


def _blend(picture: np.ndarray, ink: np.ndarray, indices: np.ndarray, cover: np.ndarray) -> None:
    """Let `ink` cover a share of the picture's pixels at some flat indices."""
    over, under = (layer.reshape(1, -1, 3).take(indices, axis=1) for layer in (ink, picture))
    blended = cv2.blendLinear(over, under, cover[None], 1 - cover[None])
    picture.view("V3").put(indices, blended.view("V3"))
