"""Which layer is in front, and what follows from that for areas without texture."""

import cv2
import numpy as np

from segem._motion._affine import inverse, pulled
from segem._motion._layer_em import Evidence, GridFrame, Layers
from segem._ops import length, square

# Labels that waver count both ways. Tuned on clips from `tests/video/layered.py`.
_CLEARLY = 1.3


class Occlusions:
    """Counts, over a shot's frames in order, how much each layer has hidden of each other.

    Where two run into each other, the one that is still seen is in front.
    """

    def __init__(self) -> None:
        self._hidden = np.zeros((0, 0))  # [i, j]: pixels of layer j that went behind layer i
        # A clip's last frame is labelled from the other side, which shifts its borders. So the
        # latest pair counts only once another follows, or if it is all there is.
        self._latest = np.zeros((0, 0))
        self._before: tuple[np.ndarray, np.ndarray] | None = None

    def add(self, masks: np.ndarray, motions: np.ndarray) -> None:
        """The next frame's (k, h, w) masks, and their motions on that grid. k may grow."""
        self._hidden = np.pad(self._hidden + self._latest, (0, len(masks) - len(self._hidden)))
        self._latest = np.zeros_like(self._hidden)
        if self._before:
            before, forward = self._before
            k = len(before)
            self._latest[:k, :k] = _hidden(before, [inverse(way) for way in forward], masks[:k])
            # Uncovering is hiding, backwards.
            self._latest[:k, :k] += _hidden(masks[:k], list(forward), before)
        self._before = masks, motions

    def finish(self) -> None:
        """No frame follows the last, though another run over the same layers may."""
        self._before = None
        if self._hidden.any():
            self._latest[:] = 0

    def hides(self) -> np.ndarray:
        """(k, k) bool: whether layer i is clearly in front of layer j."""
        return self._hidden > _CLEARLY * self._hidden.T

    def order(self) -> list[int]:
        """Layers, counted from 0, from front to back. Without evidence, the smaller is in front."""
        hidden = self._hidden if self._hidden.any() else self._latest
        lead = np.maximum(hidden - hidden.T, 0)
        left, order = list(range(len(lead)))[::-1], []
        while left:
            least_hidden = lead[np.ix_(left, left)].sum(0).argmin()
            order.append(left.pop(least_hidden))
        return order


def _hidden(masks: np.ndarray, to_masks: list[np.ndarray], seen: np.ndarray) -> np.ndarray:
    """(k, k): move the `masks` into the frame of `seen`, and count who wins where they overlap."""
    moved = np.array([pulled(m, way, m.shape) for m, way in zip(masks, to_masks, strict=True)])
    overlap = moved.sum(0) - 1
    disputed = overlap > 0.05
    claims = moved[:, disputed]
    return (claims * seen[:, disputed] * overlap[disputed]) @ claims.T


# Tuned on the flower garden and on clips from `tests/video/layered.py` with seeds under 60.
_THIN = 9  # in pixels: a median this wide sees an area through the twigs and wires before it
_SMOOTH = 9  # in 8-bit Lab: the most that a blank area changes across three pixels
_SAME_COLOR = 12  # and how far one of its own pixels may be from the median
_REACH = 24  # in pixels: how far an area is taken to go on, beyond what cuts it off
_PLAIN = 0.6  # the share of an area that must be close to the median
# To be given an area, a layer must have this share of it. That is at least so many pixels, and in
# a large area need be no more than such a share of the frame.
_FOOTHOLD, _LEAST_PIXELS, _ENOUGH = 0.25, 200, 0.02
_AS_WELL = 60.0  # in squared grey levels: a motion that fits this little worse fits too,
_ON_AVERAGE = 8.0  # if it is no worse than this over the pixels around


def sent_back(view: GridFrame, evidence: Evidence, layers: Layers, hides: np.ndarray) -> Layers:
    """The layers, with blank areas given to those behind. `hides[i, j]` if i is before j.

    Every motion fits such an area, and EM gives it to whichever layer has edges nearby, so the sky
    goes with the twigs before it. But a layer ends at an edge, and an edge moves with its nearer
    side. So where layers share a blank area with no edge to part them, it belongs to the farthest.
    """
    if not hides.any():
        return layers
    median = cv2.medianBlur(view.lab, _THIN)
    areas, claims = _claimed_areas(view.lab, median, layers.labels, len(layers))
    labels, maps = layers.labels.copy(), layers.maps.copy()
    misfits = evidence.brightness_misfits(layers.motions)
    own = np.take_along_axis(misfits, labels[None], 0)[0]
    own[np.isnan(own)] = 0  # being out of view is no misfit
    for layer in np.flatnonzero(claims.any(0) & hides.any(0)):
        worse = misfits[layer] - own
        worse[np.isnan(worse)] = 0
        given = (worse < _AS_WELL) & _like(view.lab, median, claims[:, layer].take(areas))
        # Faint texture says little at any one pixel, but its pixels all say the same.
        given &= cv2.blur(given * (worse.clip(-_AS_WELL) - _ON_AVERAGE), (_THIN, _THIN)) < 0
        given &= hides[:, layer].take(labels)
        maps *= ~given
        maps[layer][given], labels[given] = 1, layer
    return Layers(maps, layers.motions)


def _claimed_areas(
    lab: np.ndarray, median: np.ndarray, labels: np.ndarray, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """The blank areas' (h, w) numbers, and (areas, k): whether a layer has a foothold in each."""
    changes = cv2.morphologyEx(median, cv2.MORPH_GRADIENT, square(3))
    smooth = cv2.inRange(changes, (0, 0, 0), (_SMOOTH,) * 3) > 0
    count, areas = cv2.connectedComponents(smooth.view(np.uint8), connectivity=4)
    counts = np.bincount((areas * k + labels)[smooth], minlength=count * k)
    counts = counts.reshape(count, k)
    foothold = np.minimum(_FOOTHOLD * counts.sum(1, keepdims=True), _ENOUGH * areas.size)
    claims = counts > np.maximum(foothold, _LEAST_PIXELS)
    # A median makes fine texture look blank too.
    plain = smooth & (_gaps(lab, median) < _SAME_COLOR / 2)
    claims[np.bincount(areas[plain], minlength=count) < _PLAIN * counts.sum(1)] = False
    return areas, claims


def _like(lab: np.ndarray, median: np.ndarray, area: np.ndarray) -> np.ndarray:
    """(h, w) bool: the pixels in and about an area that have the colour of its nearest part."""
    distance, nearest = cv2.distanceTransformWithLabels(
        (~area).view(np.uint8), cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL
    )
    colors = median.reshape(-1, 3).take(np.flatnonzero(area).take(nearest - 1), 0)
    return (distance <= _REACH) & (_gaps(lab, colors) < _SAME_COLOR)


def _gaps(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return length(cv2.absdiff(one, other).astype(np.float32))
