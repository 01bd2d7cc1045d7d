"""All that is known of each pixel of a close-up, as (h, w) planes of moderate size."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from segem._core import Source
from segem._motion._affine import affine_flow, dominant_motion
from segem._motion._following._close_up import CloseUp, View
from segem._motion._following._matches import margins, matched
from segem._motion._following._votes import votes
from segem._ops import (
    DomainTransform,
    Effort,
    as_bytes,
    barrier_distance,
    blur,
    border,
    dense_flow,
    length,
    median,
    resize,
    warp,
    warper,
)

# The nets depend on every number in this file: after a change, fit them again.
# Lengths are in grid pixels, and contrasts in colour units.
_CLOSE, _MIDDLE, _WIDE = 2, 4, 7  # the spacing of the neighbours that vote
_SLOW, _FAINT = 0.3, 3.0  # motion and contrast that are as good as none
_CAREFUL, _ROUGH = Effort(3, 12, 4), Effort(refinements=2)
_NOISE = 5.0  # of a compressed video
_HUE = 0.3  # its weight in the grey that flow is found on
_FLOW_AS_COLOR = 30.0  # the contrast that the object's own speed counts as

Planes = Iterator[np.ndarray]


@dataclass(frozen=True)
class Recalled:
    """A remembered view, and the (3, 3) pose that takes it to where it should be now."""

    view: View
    pose: np.ndarray


class Cues:
    """Compares a close-up with the frame `before` it, and with views that are remembered.

    Attributes
    ----------
    carried : (h, w)
        The `last` view's mask, brought along by the flow.
    flow : (h, w, 2)
        It leads back to the last frame.
    fixed : list of (h, w)
        The cues that do not depend on a guess.
    """

    def __init__(
        self, near: CloseUp, before: Source, last: View, recalled: Sequence[Recalled]
    ) -> None:
        self.near, self._color = near, near.color
        earlier, mask = replace(near, frame=before).color, last.seen_from(near, last.mask)
        now, then = _greys(self._color, earlier)
        self.flow, forward = dense_flow(now, then, 0, _CAREFUL), dense_flow(then, now, 1, _ROUGH)
        self.carried = warp(mask, self.flow)
        ground = (1 - blur(np.maximum(mask, self.carried), 3)) ** 4
        self._camera = affine_flow(dominant_motion(self.flow, ground), near.shape)
        self._own = self.flow - self._camera
        self._speed = _typical(length(self._own), self.carried) + _SLOW

        calm = blur(self._color, 1)
        self._neighbours = DomainTransform(blur(self._color, 0.7), 5.0, 40.0)
        self._surface = DomainTransform(calm, 120.0, 15.0)
        moving = np.dstack([calm, self._own * (_FLOW_AS_COLOR / self._speed)])
        self._region = DomainTransform(moving, 25.0, 50.0)
        self._outer = self.carried <= border(self.carried).min() + 0.1
        self.fixed = [
            *self._along(self.flow, earlier, mask, _CLOSE),
            np.log1p(length(self.flow + warp(forward, self.flow))),
            warp(mask, self._camera),
            self._mismatch(warp(earlier, self._camera)),
            self._everywhere(np.exp(1 - self._speed / _SLOW)),
            self._as_much(length(self._own), _SLOW),
            *self._apart(self._own, _SLOW),
            *self._apart(calm, _FAINT),
            *(plane for one in recalled for plane in self._recalled(one)),
        ]
        if near.transform.weights:
            self.fixed += self._matches([one.view for one in recalled], last)

    def of_guess(self, guess: np.ndarray) -> Planes:
        """What the rest of a guess at the object says of each pixel."""
        yield self._neighbours(guess)
        yield self._region(guess)
        yield self._surface(guess)
        yield _wide(guess)
        yield from votes(self._color, self._color, guess, _MIDDLE) / 3
        # Does it move as the object beside it does, or as the ground?
        gaps = [length(self._own - _mean_nearby(self._own, part**2)) for part in (1 - guess, guess)]
        yield (gaps[0] - gaps[1]) / (gaps[0] + gaps[1] + _SLOW)

    def _along(self, flow: np.ndarray, color: np.ndarray, mask: np.ndarray, spacing: int) -> Planes:
        """A picture's mask as a flow brings it here, and how far to believe that."""
        along = warper(flow)
        color, mask = along(color), along(mask)
        yield from (mask, self._neighbours(mask), _wide(mask))
        yield from votes(self._color, color, mask, spacing) / 3
        yield self._mismatch(color)

    def _recalled(self, one: Recalled) -> Planes:
        view = one.view
        color, mask = (view.seen_from(self.near, a, one.pose) for a in (view.near.color, view.mask))
        yield mask
        now, then = _greys(self._color, color)
        flow = dense_flow(now, then, 1, _ROUGH)
        carried, *others, mismatch = self._along(flow, color, mask, _WIDE)
        yield from (carried, *others, mismatch)
        # An object that looks just as it did needs no second thoughts.
        yield self._everywhere(np.average(mismatch < 0, weights=carried + 1e-6))

    def _apart(self, values: np.ndarray, least: float) -> Planes:
        """Parallax, sky or road reach the window's border by small changes; an object does not."""
        apart = barrier_distance(values, self._outer)
        yield from (self._as_much(apart, least), np.log1p(apart / least) / 2)

    def _as_much(self, values: np.ndarray, least: float) -> np.ndarray:
        """From -1 to 1, and 0 at half of what is typical of the object."""
        typical = _typical(values, self.carried)
        return np.tanh((2 * values - typical) / (typical + least))

    def _matches(self, remembered: Sequence[View], last: View) -> Planes:
        shares = matched(self.near, [*remembered, last])
        for coarse in (shares, *(margins(self.near, view) for view in remembered)):
            plane = resize(coarse, self.near.shape)
            yield from (plane, self._region(plane))
        yield from votes(self._color, self._color, resize(shares, self.near.shape), _MIDDLE) / 3

    def _mismatch(self, color: np.ndarray) -> np.ndarray:
        return np.log(blur(length(self._color - color), 1) / _NOISE + 0.3)

    def _everywhere(self, value: float) -> np.ndarray:
        return np.full(self.near.shape, value, np.float32)


def _greys(*pictures: np.ndarray) -> list[np.ndarray]:
    """What flow is found on. Without some hue, an object as light as its ground would not show."""
    mix = np.array([1, *[_HUE] * (pictures[0].shape[2] - 1)], np.float32)
    return as_bytes(*(picture @ mix for picture in pictures))


def _typical(values: np.ndarray, mask: np.ndarray) -> float:
    """The median under a mask, or 0 if that is empty."""
    return median(values[mask > 0.5]) if mask.max() > 0.5 else 0.0


def _wide(array: np.ndarray) -> np.ndarray:
    """A blur of about 10 pixels."""
    coarse = tuple(-(-side // 4) for side in array.shape[:2])
    return resize(blur(resize(array, coarse), 2.5), array.shape[:2])


def _mean_nearby(flow: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Where there is no weight nearby, the mean over all."""
    weighted = flow * weights[..., None]
    overall = weighted[::2, ::2].sum((0, 1)) / (weights[::2, ::2].sum() + np.float32(1e-6))
    return (_wide(weighted) + 0.01 * overall) / (_wide(weights) + 0.01)[..., None]
