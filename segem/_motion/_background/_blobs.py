"""What a connected area of change is: a thing, the place that one has left, or swaying scenery."""

from itertools import compress

import cv2
import numpy as np

from segem._motion._background._planes import values_at
from segem._ops import square
from segem._util import kernel

# Set on highway and on generated scenes.
_HOLE = 0.6  # of a blob's area: a smaller hole is a part that looks like the ground
_CRACK = 5  # pixels
_GHOSTLY = 0.3  # a ghost has less than this share of its outline's contrast in the frame
_STILL = 0.8  # the share of a ghost that is as it was a frame ago
_SETTLED = 8  # frames
# The share of its outline that must border on the ground: in traffic, most is on things.
_FREE = 0.25
_PROBE_STEP, _MOST_PROBES = 3, 300  # so few of a blob's pixels give its shares well enough
_SWAY = 3  # pixels
_FAMILIAR = 0.75  # the share of swaying scenery whose values the background has within that reach


def without_holes(mask: np.ndarray) -> np.ndarray:
    """Also without the cracks that would let a hole out."""
    filled = cv2.morphologyEx(mask.view(np.uint8), cv2.MORPH_CLOSE, square(_CRACK))
    rings, tree = cv2.findContours(filled, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    for ring, outer in zip(rings, tree[0, :, 3] if rings else (), strict=True):
        if outer >= 0 and cv2.contourArea(ring) < _HOLE * cv2.contourArea(rings[outer]):
            cv2.fillPoly(filled, [ring], 1)
    return filled.view(bool)


class Blobs:
    """The connected areas of an (h, w) mask of `things`. Its methods give flat indices."""

    def __init__(self, things: np.ndarray) -> None:
        self._things, self._at = things, np.flatnonzero(things)
        self._count, ids = cv2.connectedComponents(things.view(np.uint8))
        self._ids = ids.take(self._at)
        some = self._ids[::_PROBE_STEP].astype(np.intp)
        steps = 1 + np.bincount(some, minlength=self._count) // _MOST_PROBES
        chosen = np.arange(len(some)) % steps[some] == 0
        self._probes, self._probed = self._at[::_PROBE_STEP][chosen], some[chosen]

    def ghosts(self, calm: np.ndarray, planes: np.ndarray, background: np.ndarray) -> np.ndarray:
        """The areas that keep still, and whose outline is in the background alone.

        `calm` says for how many frames each pixel of the things has been as it is.
        """
        # A ghost that a thing still touches has to keep still for longer.
        still = cv2.morphologyEx((calm >= _SETTLED).view(np.uint8), cv2.MORPH_OPEN, square(5))
        still.put(self._pixels(self._shares(calm.take(self._probes) > 0) > _STILL), 1)
        outlines = cv2.findContours(still, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0]
        if not outlines:
            return self._at[:0]
        sides = _sides(np.vstack(outlines)[:, 0], still.shape)
        inside, now = self._things.take(sides), values_at(planes, sides)
        # Outside the things some mode fits the frame, though perhaps not the heaviest.
        change = np.where(inside, now - values_at(background, sides), 0)
        seen, new = (ends[:, :2] - ends[:, 2:] for ends in (now, change))
        is_free = ~inside.all(0)
        lengths = np.array([len(outline) for outline in outlines])
        free, in_frame, whole = (
            np.add.reduceat(is_free * values, lengths.cumsum() - lengths)
            for values in (1, (new * seen).sum((0, 1)), (new**2).sum((0, 1)))
        )
        is_ghost = (free > _FREE * lengths) & (in_frame < _GHOSTLY * whole)
        within = cv2.fillPoly(np.zeros_like(still), list(compress(outlines, is_ghost)), 1)
        return np.flatnonzero((within & still).view(bool))

    def swaying(
        self, planes: np.ndarray, background: np.ndarray, noise: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The blobs that show nothing but what the background has close by.

        Also those of them that are nowhere wider than a sway.
        """
        sways = self._shares(_is_familiar(self._probes, planes, background, noise)) > _FAMILIAR
        solid = cv2.erode(self._things.view(np.uint8), square(2 * _SWAY + 1)).take(self._probes)
        return self._pixels(sways), self._pixels(sways & (self._shares(solid) == 0))

    def _shares(self, is_so: np.ndarray) -> np.ndarray:
        """For each blob, the share of its probes of which something is true."""
        so, probes = (np.bincount(self._probed, values, self._count) for values in (is_so, None))
        return so / np.maximum(probes, 1)

    def _pixels(self, is_chosen: np.ndarray) -> np.ndarray:
        return self._at[is_chosen.take(self._ids)] if is_chosen.any() else self._at[:0]


@kernel()
def _is_familiar(
    at: np.ndarray, planes: np.ndarray, background: np.ndarray, noise: float
) -> np.ndarray:
    """Whether each pixel lies within the range of the background about it, in every channel."""
    channels, height, width = planes.shape
    is_familiar = np.ones(len(at), np.bool_)
    for i in range(len(at)):
        y, x = divmod(at[i], width)
        for c in range(channels):
            low = high = background[c, y, x]
            for row in range(max(0, y - _SWAY), min(y + _SWAY + 1, height)):
                for column in range(max(0, x - _SWAY), min(x + _SWAY + 1, width)):
                    value = background[c, row, column]
                    low, high = min(low, value), max(high, value)
            if not low - noise < planes[c, y, x] < high + noise:
                is_familiar[i] = False
                break
    return is_familiar


def _sides(points: np.ndarray, shape: tuple[int, ...], reach: int = 2) -> np.ndarray:
    """(4, n): the flat indices to the right of (n, 2) points, below, to the left and above."""
    x, y = points.T
    steps = (0, reach), (reach, 0), (0, -reach), (-reach, 0)
    return np.array([np.ravel_multi_index((y + dy, x + dx), shape, "clip") for dy, dx in steps])
