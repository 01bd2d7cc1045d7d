"""The earlier frames as a prior.

A part of the picture that looks as it did in the shot's first frame, or else in the last one, has
the labels that it had there. One that has moved leans to those that the flow brings along.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from segem._ops import Shape, length, median, quick_flow, square, warper

# Tuned on still scenes with noise, on drawn objects that move, leave and return, and on DAVIS.
# A pixel has changed if it differs by this many times what most do, within some colour units.
_TIMES_THE_NOISE, _CHANGE_LIMITS, _FINE_CHANGE_LIMITS = 2.5, (4.0, 10.0), (1.5, 10.0)
_HELD, _CARRIED = np.float32(30), np.float32(8)  # log priors
_NEARLY_ALL = 0.998  # if this share is unchanged, nothing has moved
_PAN, _PANNED = 0.2, 0.1  # the camera has moved by so many grid pixels, if this share has changed
_MOST_OF_IT = 0.5


@dataclass(frozen=True)
class _Seen:
    """A frame's (h, w, c) `look`, each label's (h, w) soft map, and its full-size `labels`."""

    look: np.ndarray
    maps: dict[int, np.ndarray]
    labels: np.ndarray


class TemporalPrior:
    """What the frames of one shot have shown so far. The first frame's `labels` may be given.

    For each frame, call `carry` or `compare`, and then `held`.
    """

    def __init__(self, labels: np.ndarray | None = None) -> None:
        self._given = labels
        self._first: _Seen | None = None
        self._last: _Seen | None = None
        self._look: np.ndarray | None = None
        self._unchanged: list[tuple[_Seen, np.ndarray]] = []

    def carry(self, look: np.ndarray, shape: Shape, codes: np.ndarray) -> np.ndarray | None:
        """The (h, w, classes) log prior, given how a frame of `shape` looks on a grid."""
        if not (last := self._begin(look, shape)):
            return None
        still, limit = _unchanged(look, last, _CHANGE_LIMITS)
        flow = quick_flow(look, last.look, finest_scale=2) if still.mean() < _NEARLY_ALL else None
        if flow is None or still.mean() > 1 - _PANNED or median(length(flow[::8, ::8])) < _PAN:
            self._hold(look, last, still, limit)
        return self._prior(codes, look, last, flow, limit)

    def compare(self, look: np.ndarray) -> None:
        """Only find what has not changed, given how a frame looks at full size."""
        if last := self._begin(look, look.shape[:2]):
            self._hold(look, last, *_unchanged(look, last, _FINE_CHANGE_LIMITS))

    def held(self, labels: np.ndarray, maps: dict[int, np.ndarray]) -> np.ndarray:
        """Full-size labels, but the earlier ones where nothing has changed.

        Noise would otherwise move the borders. Each label's soft map is kept, to be carried on.
        """
        assert self._look is not None
        for seen, where in self._unchanged:
            same = where.view(np.uint8)
            same = cv2.resize(same, labels.shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
            labels = cv2.copyTo(seen.labels, cv2.min(same, cv2.min(labels, seen.labels)), labels)
        self._last = _Seen(self._look, maps, labels.copy())
        self._first = self._first or self._last
        return labels

    def _begin(self, look: np.ndarray, shape: Shape) -> _Seen | None:
        """The last frame, if there is one of this shape."""
        self._look, self._unchanged = look, []
        if self._given is not None:
            self._last, self._given = _as_seen(look, self._given), None
        if self._last is None or self._last.labels.shape != shape:
            self._first = self._last = None
        return self._last

    def _hold(self, look: np.ndarray, last: _Seen, still: np.ndarray, limit: float) -> None:
        """What is as it was keeps its old look, so that slow change adds up and noise does not."""
        self._look = cv2.copyTo(last.look, still.view(np.uint8), look.copy()).reshape(look.shape)
        if self._first and self._first is not last:
            home = _within(length(look - self._first.look), limit)
            if home.mean() > _MOST_OF_IT:
                self._unchanged.append((self._first, home))
                still = still & ~home
        self._unchanged.append((last, still))

    def _prior(
        self,
        codes: np.ndarray,
        look: np.ndarray,
        last: _Seen,
        flow: np.ndarray | None,
        limit: float,
    ) -> np.ndarray:
        """(h, w, classes) in nats."""
        terms = [(seen.maps, _HELD * where) for seen, where in self._unchanged]
        if flow is not None:
            along = warper(flow)
            carried = length(look - along(last.look)) < limit
            for _, where in self._unchanged:
                carried &= ~where
            maps = {label: along(plane) for label, plane in last.maps.items()}
            terms.append((maps, _CARRIED * carried))
        planes = np.zeros((len(codes), *look.shape[:2]), np.float32)
        for plane, code in zip(planes, codes.tolist(), strict=True):
            for by_label, strength in terms:
                if code in by_label:
                    plane += strength * by_label[code]
        return np.moveaxis(planes, 0, 2)


def _unchanged(
    look: np.ndarray, last: _Seen, limits: tuple[float, float]
) -> tuple[np.ndarray, float]:
    """Where a frame looks as the last did, and within what difference."""
    change = length(look - last.look)
    limit = np.clip(_TIMES_THE_NOISE * median(change[::4, ::4]), *limits)
    return _within(change, limit), limit


def _within(change: np.ndarray, limit: float) -> np.ndarray:
    return cv2.dilate((change > limit).view(np.uint8), square(3)) == 0


def _as_seen(look: np.ndarray, labels: np.ndarray) -> _Seen:
    small = cv2.resize(labels, look.shape[1::-1], interpolation=cv2.INTER_NEAREST_EXACT)
    maps = {int(label): (small == label).astype(np.float32) for label in np.unique(small)}
    return _Seen(look, maps, labels)
