"""Padding, and a scanner's margin: straight, plain areas at the edge that are no part of a specimen."""

import math
from dataclasses import replace

import cv2
import numpy as np

from segem._core import Source
from segem._ops import blur, square

_PIXELS = 2**22  # a larger image is thinned out
_LEAST_SIDE = 32
_BLACK, _WHITE = 0.12, 0.94  # of full intensity
_LEAST_RIM = 0.08  # the share of the picture's outline that a margin takes
_LEAST_REST = 0.25  # the share of the picture that it leaves
_OPENING = 0.03  # of the shorter side: what reaches in further than this is narrower is no margin
# A piece of its border is straight if it is this long, and strays this little. A circle has none.
_LONG, _STRAYING, _STRAIGHT = 0.22, 0.005, 0.6
_DRAWING = 0.9  # the share of flat pixels from which a picture has no noise
_DETAIL = 2.0  # how many times as long as a margin's border those in the specimen are


def without_margins(source: Source) -> Source:
    """With its margins void. An image that has void pixels has been told where it ends."""
    if source.valid is not None or min(source.shape) < _LEAST_SIDE:
        return source
    step = math.ceil(math.sqrt(math.prod(source.shape) / _PIXELS))
    pixels, white = source.pixels[::step, ::step], source.white
    margin = _margin(pixels, white)
    if margin is None:
        return source
    if step > 1:
        margin = cv2.dilate(margin.view(np.uint8), square(3)).view(bool)
        margin = margin.repeat(step, 0).repeat(step, 1)[: source.shape[0], : source.shape[1]]
    return replace(source, valid=~margin)


def _margin(pixels: np.ndarray, white: float) -> np.ndarray | None:
    rim = np.vstack([pixels[0], pixels[-1], pixels[:, 0], pixels[:, -1]])
    fills = np.unique(pixels[[0, 0, -1, -1], [0, -1, 0, -1]], axis=0)
    margin = np.zeros(pixels.shape[:2], bool)
    grey = None
    for fill in fills:
        if (rim == fill).all(1).mean() > _LEAST_RIM:
            grey = _grey(pixels, white) if grey is None else grey
            found = _straight_part(same := (pixels == fill).all(2))
            is_extreme = not 0 < fill.mean() < white
            if (
                found.any()
                and _steps(grey, found)
                and (
                    _is_noisy(grey, ~found)
                    if is_extreme
                    else same[~found].mean() < 0.1 and _has_detail(grey, found)
                )
            ):
                margin |= found
    level = rim.mean(1) / white
    for sign, limit in (-1, _BLACK), (1, _WHITE):
        if (is_extreme := sign * level > sign * limit).mean() > _LEAST_RIM:
            grey = _grey(pixels, white) if grey is None else grey
            own = np.median(level[is_extreme])
            middle = np.median(
                grey[len(grey) // 4 : -len(grey) // 4, grey.shape[1] // 4 : -grey.shape[1] // 4]
            )
            if sign * (own - middle) < 0.2:
                continue
            found = _straight_part(
                sign * grey > sign * (own + np.clip((middle - own) / 3, -0.15, 0.15))
            )
            if (found & ~margin).sum() > 0.2 * found.sum() and _has_detail(grey, found):
                margin |= cv2.dilate(found.view(np.uint8), square(5)).view(bool)
    return margin if margin.any() and margin.mean() < 1 - _LEAST_REST else None


def _grey(pixels: np.ndarray, white: float) -> np.ndarray:
    return np.nan_to_num(pixels.mean(2, np.float32) / np.float32(white))


def _straight_part(mask: np.ndarray) -> np.ndarray:
    """The pieces of a mask that lie along the picture's edge, and end in straight lines."""
    (height, width), side = mask.shape, min(mask.shape)
    reach = max(2, int(_OPENING * side / 2))
    wide = np.pad(mask.view(np.uint8), 2 * reach, constant_values=1)
    inner = np.s_[2 * reach : -2 * reach]
    opened = cv2.morphologyEx(wide, cv2.MORPH_OPEN, square(2 * reach + 1))[inner, inner]
    _, pieces = cv2.connectedComponents(np.ascontiguousarray(opened), connectivity=4)
    rim = np.r_[pieces[0], pieces[-1], pieces[:, 0], pieces[:, -1]]
    found = np.zeros(mask.shape, bool)
    for piece in np.flatnonzero(np.bincount(rim)[1:] > _LONG * side) + 1:
        own = pieces == piece
        outlines = cv2.findContours((~own).view(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)[
            0
        ]
        lengths = []
        for outline in outlines:
            corners = cv2.approxPolyDP(outline, max(1.5, _STRAYING * side), True)[:, 0]
            ends = np.array([corners, np.roll(corners, 1, 0)])
            on_edge = ((ends == 0).all(0) | (ends == (width - 1, height - 1)).all(0)).any(1)
            lengths += np.hypot(*(ends[0] - ends[1])[~on_edge].T).tolist()
        if sum(x for x in lengths if x > _LONG * side) > _STRAIGHT * sum(lengths):
            found |= own
    return found


def _steps(grey: np.ndarray, fill: np.ndarray) -> bool:
    """A background that was clipped to black is met gently, and goes on inside."""
    beside = cv2.dilate(fill.view(np.uint8), square(3)).view(bool) & ~fill
    gaps = np.abs(grey - grey[fill][0])
    return bool(beside.any() and gaps[beside].mean() > 0.025 * np.quantile(gaps[~fill][::7], 0.99))


def _is_noisy(grey: np.ndarray, where: np.ndarray) -> bool:
    """In a drawing, a plain area is one more ink."""
    is_flat = (grey[1:, 1:] == grey[:-1, 1:]) & (grey[1:, 1:] == grey[1:, :-1])
    return bool(is_flat[where[1:, 1:]].sum() < _DRAWING * where[1:, 1:].sum())


def _has_detail(grey: np.ndarray, margin: np.ndarray) -> bool:
    """Whether the rest shows things of its own. If not, the plain area is one of its layers."""
    rest = cv2.erode((~margin).view(np.uint8), square(9)).view(bool)
    if not rest.any() or not _is_noisy(grey, rest):
        return False
    calm = blur(grey, 1.5)
    low, high = np.quantile(calm[rest], [0.005, 0.995])
    if high - low < 3 * np.median(np.abs(grey - calm)[rest]):
        return False
    return _border(calm > (low + high) / 2, rest) > _DETAIL * _border(margin, np.ones_like(rest))


def _border(mask: np.ndarray, where: np.ndarray) -> int:
    changes = (mask[1:, 1:] != mask[:-1, 1:]) | (mask[1:, 1:] != mask[1:, :-1])
    return np.count_nonzero(changes & where[1:, 1:])
