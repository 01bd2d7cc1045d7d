"""The learnt prior: all that is known of each pixel of a region of interest, and the nets that say
how much each of those cues counts. A cue is an (h, w) plane of moderate size."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from segem._core import Source
from segem._motion._affine import affine_flow, dominant_motion
from segem._motion._color_votes import color_votes
from segem._motion._following._roi import Observation, Roi
from segem._ops import (
    DomainTransform,
    Effort,
    Net,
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

#: `scripts/fit_following.py` writes it.
ODDS_FILE = Path(__file__).with_name("odds.npz")
#: Steps of mean-field EM. Each has a net of its own.
STEPS = 2


# The nets depend on every number in this file: after a change, fit them again.
# Lengths are in grid pixels, and contrasts in colour units.
_CLOSE, _MIDDLE, _WIDE = 2, 4, 7  # the spacing of the neighbours that vote
_BANDWIDTH = 7.0  # of their votes
_SLOW, _FAINT = 0.3, 3.0  # motion and contrast that are as good as none
_CAREFUL, _ROUGH = Effort(3, 12, 4), Effort(refinements=2)
_NOISE = 5.0  # of a compressed video
_HUE = 0.3  # its weight in the grey that flow is found on
_FLOW_AS_COLOR = 30.0  # the contrast that the object's own speed counts as

Planes = Iterator[np.ndarray]


@cache
def learnt(is_deep: bool) -> list[Net]:
    kind = "deep" if is_deep else "plain"
    with np.load(ODDS_FILE) as file:
        return [Net(file[f"{kind}.{n}.hidden"], file[f"{kind}.{n}.output"]) for n in range(STEPS)]


class Prior:
    """A term of the log prior. Each call takes the next net. `inputs` are what each was given."""

    def __init__(self, cues: "Cues", more: Sequence[np.ndarray], nets: Sequence[Net]) -> None:
        self._cues, self._fixed, self._nets = cues, [*more, *cues.fixed], iter(nets)
        self.inputs: list[np.ndarray] = []

    def __call__(self, q: np.ndarray) -> np.ndarray:
        guess = np.ascontiguousarray(q[..., 1])
        planes = np.array([*self._cues.of_guess(guess), *self._fixed], np.float32)
        self.inputs.append(planes.reshape(len(planes), -1))
        odds = next(self._nets)(self.inputs[-1]).reshape(guess.shape)
        return np.moveaxis(np.array([0 * odds, odds]), 0, 2)


@dataclass(frozen=True)
class Recalled:
    """A remembered view, and the (3, 3) pose that takes it to where it should be now."""

    view: Observation
    pose: np.ndarray


class Cues:
    """Compares a region of interest with the frame `before` it, and with views that are remembered.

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
        self, roi: Roi, before: Source, last: Observation, recalled: Sequence[Recalled]
    ) -> None:
        self.roi, self._color = roi, roi.color
        earlier, mask = replace(roi, frame=before).color, last.seen_from(roi, last.mask)
        now, then = _greys(self._color, earlier)
        self.flow, forward = dense_flow(now, then, 0, _CAREFUL), dense_flow(then, now, 1, _ROUGH)
        self.carried = warp(mask, self.flow)
        ground = (1 - blur(np.maximum(mask, self.carried), 3)) ** 4
        self._camera = affine_flow(dominant_motion(self.flow, ground), roi.shape)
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
        if roi.transform.weights:
            self.fixed += self._matches([one.view for one in recalled], last)

    def of_guess(self, guess: np.ndarray) -> Planes:
        """What the rest of a guess at the object says of each pixel."""
        yield self._neighbours(guess)
        yield self._region(guess)
        yield self._surface(guess)
        yield _wide(guess)
        yield from self._votes(self._color, guess, _MIDDLE)
        # Does it move as the object beside it does, or as the ground?
        gaps = [length(self._own - _mean_nearby(self._own, part**2)) for part in (1 - guess, guess)]
        yield (gaps[0] - gaps[1]) / (gaps[0] + gaps[1] + _SLOW)

    def _along(self, flow: np.ndarray, color: np.ndarray, mask: np.ndarray, spacing: int) -> Planes:
        """A picture's mask as a flow brings it here, and how far to believe that."""
        along = warper(flow)
        color, mask = along(color), along(mask)
        yield from (mask, self._neighbours(mask), _wide(mask))
        yield from self._votes(color, mask, spacing)
        yield self._mismatch(color)

    def _recalled(self, one: Recalled) -> Planes:
        view = one.view
        color, mask = (view.seen_from(self.roi, a, one.pose) for a in (view.roi.color, view.mask))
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

    def _matches(self, remembered: Sequence[Observation], last: Observation) -> Planes:
        shares = _matched(self.roi, [*remembered, last])
        for coarse in (shares, *(margins(self.roi, view) for view in remembered)):
            plane = resize(coarse, self.roi.shape)
            yield from (plane, self._region(plane))
        yield from (self._votes(self._color, resize(shares, self.roi.shape), _MIDDLE))

    def _votes(self, known: np.ndarray, mask: np.ndarray, spacing: int) -> np.ndarray:
        votes = color_votes(self._color, known, mask, spacing, _BANDWIDTH)
        return np.log(votes + np.float32(0.01)) / 3

    def _mismatch(self, color: np.ndarray) -> np.ndarray:
        return np.log(blur(length(self._color - color), 1) / _NOISE + 0.3)

    def _everywhere(self, value: float) -> np.ndarray:
        return np.full(self.roi.shape, value, np.float32)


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


# With `deep`: what each patch matches in the remembered views.
_BEST = 6  # matches that vote
_TEMPERATURE = 0.04  # in cosines
_MARGIN_GAIN = 4.0  # so that margins lie between about -1 and 1


def _matched(roi: Roi, views: Sequence[Observation]) -> np.ndarray:
    """(rows, columns): the share of the object in each patch's best matches."""
    cosines, shares = _compared(roi, views)
    best = np.argpartition(-cosines, min(_BEST, len(shares) - 1), axis=1)[:, :_BEST]
    cosines = np.take_along_axis(cosines, best, 1)
    weights = np.exp((cosines - cosines.max(1, keepdims=True)) / _TEMPERATURE)
    return ((weights * shares[best]).sum(1) / weights.sum(1)).reshape(roi.patches.shape)


def margins(roi: Roi, view: Observation) -> np.ndarray:
    """(rows, columns): how much better each patch matches the view's object than its ground."""
    cosines, shares = _compared(roi, [view])
    own, ground = (
        cosines[:, part >= part.max() / 2].max(1) for part in (shares, (1 - shares) ** 2)
    )
    return _MARGIN_GAIN * (own - ground).reshape(roi.patches.shape)


def _compared(roi: Roi, views: Sequence[Observation]) -> tuple[np.ndarray, np.ndarray]:
    """The (n, m) cosines with the views' patches, and the (m,) share of the object in those."""
    keys = np.vstack([_vectors(view.roi) for view in views])
    shares = np.concatenate([resize(view.mask, view.roi.patches.shape).ravel() for view in views])
    return _vectors(roi) @ keys.T, shares


def _vectors(roi: Roi) -> np.ndarray:
    """Three quarters into the network, a patch knows what it is part of, and still where it is."""
    layer = roi.patches.directions[1]
    return layer.reshape(-1, layer.shape[2])
