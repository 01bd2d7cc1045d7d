"""A layer for what starts to move, or comes into view, after a shot's opening."""

import cv2
import numpy as np

from segem._motion._affine import as_square, inverse, part_of
from segem._motion._layers._em import Layers
from segem._motion._layers._evidence import Evidence, View, compare
from segem._motion._layers._start import FARTHEST, Search, least_pixels
from segem._ops import square, warp

# A search costs about two frames' work, so after one that fails there is a pause of some frames,
# unless the area that no layer explains grows this many times over.
_PAUSE, _GROWTH = 6, 1.5
_SLOW_GAP = 8  # frames between two that are compared, for what is too slow to show in neighbours
# Tuned on the flower garden and on clips from `tests/video/layered.py` with seeds under 60.
_LEAST_SHIFT = 0.5  # in pixels, between the flow and every layer's motion
_CLEARLY, _LEAST_NOISE = 2.0, 4.0  # and how much better the flow must match the brightness


class Lookout:
    """Watches one shot. With `most` layers in use, a newcomer can only take an empty one's."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._pause, self._unexplained = 0, 0
        self._earlier: View | None = None
        self._since: list[np.ndarray] = []  # the motions from `_earlier` to the present frame

    def admit(self, view: View, ahead: Evidence | None, layers: Layers) -> Layers:
        """The frame's layers, with a newcomer's if there is one."""
        place = self._place(layers)
        found = None
        if place is not None and ahead:
            found = self._sudden(view, ahead, layers) or self._slow(view, layers)
        if place is not None and found:
            layers = layers.with_layer(place, found.maps[0], found.motions[0])
        if found or self._earlier is None or len(self._since) == _SLOW_GAP:
            self._earlier, self._since = view, []
        self._since.append(layers.motions)
        return layers

    def _place(self, layers: Layers) -> int | None:
        if len(layers) < self._most:
            return len(layers)
        areas = layers.masks().sum((1, 2))
        return int(areas.argmin()) if areas.min() < least_pixels(layers.maps[0].size) else None

    def _sudden(self, view: View, ahead: Evidence, layers: Layers) -> Layers | None:
        area = _unexplained(ahead, layers)
        self._pause -= 1
        if not area or (self._pause > 0 and area < _GROWTH * self._unexplained):
            return None
        found = Search(view, ahead).newcomer(layers)
        self._pause, self._unexplained = 0 if found else _PAUSE, area
        return found

    def _slow(self, view: View, layers: Layers) -> Layers | None:
        if self._earlier is None or len(self._since) < _SLOW_GAP:
            return None
        total = np.eye(3)
        for motions in self._since:
            total = np.array([as_square(motion) for motion in motions]) @ total
        back = Layers(layers.maps, total[:, :2]).backwards()
        if back.farthest() > FARTHEST:
            return None
        evidence = compare(view, self._earlier)[0]
        found = Search(view, evidence).newcomer(back) if _unexplained(evidence, back) else None
        return found and Layers(found.maps, part_of(inverse(found.motions[0])[None], _SLOW_GAP))


def _unexplained(evidence: Evidence, layers: Layers) -> int:
    """How many pixels the flow matches clearly better than any layer does; 0 if too few."""
    apart = evidence.flow_misfits(layers.motions).min(0) > _LEAST_SHIFT**2
    if np.count_nonzero(apart) < least_pixels(apart.size):
        return 0
    soft = evidence.softened
    by_flow = cv2.blur((warp(soft.there, soft.flow) - soft.here) ** 2, (7, 7))
    by_layers = soft.brightness_misfits(layers.motions, 7).min(0)
    better = apart & (by_layers > _CLEARLY * (by_flow + _LEAST_NOISE))
    area = int(cv2.morphologyEx(better.view(np.uint8), cv2.MORPH_OPEN, square(5)).sum())
    return area if area >= least_pixels(apart.size) else 0
