"""Knowing a scene again in a frame's thumbnail, though the camera or the light has changed.

A frame is of the scene if an earlier one foretells most of it: as it is, along the flow, or after a
pan that is too fast for flow; and each of those at the exposure that fits best.
"""

from collections import deque
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Self

import cv2
import numpy as np

from segem._core import Source
from segem._motion._affine import working_shape
from segem._ops import (
    CLIPPED,
    Exposure,
    Shape,
    as_float,
    blur,
    by_channels,
    jittered_indices,
    length,
    median,
    quick_flow,
    resize,
    shape_within,
    warp,
)

# Tuned on the DAVIS clips, against cuts between them, and on drawn time-lapses.
_SAMPLES, _THUMBNAIL = 192 * 128, 96 * 64
# Shares of the picture's own contrast. A pixel that differs by more shows something else; one
# that differs by less is just as it was.
_CHANGED, _UNCHANGED = 0.35, 0.1
_MOST_OF_IT, _NEARLY_ALL = 0.5, 0.8
_AS_WELL = 0.9  # the camera stands still if no flow explains this share of what flow does
_LEFT_OUT = 0.15  # a change that spares this share of the picture is not one of exposure
_DRIFT = 0.02  # under a moving camera, smaller changes of exposure would only add up errors
_WIDEST, _WIDEST_IF_PLAIN = np.log(32), np.log(2)  # of a gain
_SAME_DETAIL = 0.55  # a correlation
_MOST_OF_A_PAN = 0.65  # of the overlap; among so many shifts, one may fit half of it by chance
_FAST = 0.15  # of the picture's side, in a frame
_RECALLED, _OTHER_LIGHT = 12, 0.1  # frames; and the logarithm of a ratio of their light
# A flash burns out so much more of the picture, and darkens little of the rest. What it leaves
# correlates with what was there, unless it leaves next to nothing.
_BURNT, _DARKER, _SAME_ORDER, _ALL_BURNT = 0.3, 0.25, 0.4, 0.97
_LARGEST = 1e15  # the squares of larger values would overflow
_DARK = 1 / 6  # of the first frame's light
_PLAIN_CONTRAST, _PLAIN_NOISE = 0.03, 2.0  # times the usual contrast, and times the noise


# Tuned on pans across the DAVIS clips, against cuts between them and between Corel's photos.
_LEAST_OVERLAP = 0.35
_LEAST_PEAK = 0.3  # the correlation times the root of the overlap, as chance falls with that
_FINEST, _COARSEST = 1.0, 6.0  # pixels; finer detail does not outlast the blur of a pan
_SMEAR = 2  # a shutter is open for one in so many parts of a frame's time

_Shift = tuple[int, int]


def thumbnail(source: Source) -> np.ndarray:
    """A small (h, w, C) float32 picture of a frame."""
    indices = _sampled(source.shape)
    samples = source.at(indices)
    if samples.dtype.kind == "f":
        samples = np.nan_to_num(as_float(samples)).clip(-_LARGEST, _LARGEST)
    samples = samples.astype(np.float32, copy=False)
    if source.valid is not None:
        samples[~source.valid.ravel()[indices]] = 0
    return resize(samples, working_shape(samples.shape, _THUMBNAIL))


@lru_cache(maxsize=2)
def _sampled(shape: Shape) -> np.ndarray:
    return jittered_indices(shape, shape_within(shape, _SAMPLES))


def is_plain(picture: np.ndarray, usual_contrast: float = 0.0) -> bool:
    """Whether a thumbnail shows nothing but noise, or next to nothing of its usual contrast."""
    least = max(_PLAIN_CONTRAST * usual_contrast, _PLAIN_NOISE * _noise(picture), 1e-6)
    if _contrast(picture) > least:
        return False
    calm = blur(picture, 1)
    return bool(length(calm - calm.mean((0, 1), float)).max() <= least)


@dataclass(frozen=True)
class _Thumbnail:
    """A thumbnail; a `calm` one with a quarter of the pixels; the noise; and the value of white."""

    picture: np.ndarray
    calm: np.ndarray
    noise: float
    white: float

    @classmethod
    def of(cls, picture: np.ndarray, white: float) -> Self:
        return cls(
            picture, np.ascontiguousarray(blur(picture, 1)[::2, ::2]), _noise(picture), white
        )

    @cached_property
    def level(self) -> float:
        """How much light it has; never 0."""
        return float(np.abs(self.picture).mean()) + 1e-20


@dataclass(frozen=True)
class _Moment:
    """A `view` and the `key` frame of its time, with what takes the scene's first frame to each.

    `pan` is how far the view had just moved, if that was too far for flow.
    """

    view: _Thumbnail
    exposure: Exposure
    key: _Thumbnail
    key_exposure: Exposure
    pan: _Shift | None = None

    @classmethod
    def keyed(cls, view: _Thumbnail, exposure: Exposure, pan: _Shift | None = None) -> Self:
        """That is its own key frame."""
        return cls(view, exposure, view, exposure, pan)


class Scene:
    """While the camera stands still, frames are compared with a key frame, so no error adds up.

    Its `shot` is a token, which it shares with the scene that it may only be hiding.
    """

    def __init__(self, picture: np.ndarray, white: float) -> None:
        self.shape, self.shot = picture.shape, object()
        self.restart(picture, white)

    @property
    def exposure(self) -> Exposure:
        """Takes the first frame to the latest."""
        return self._recent[-1].exposure

    @property
    def is_swept(self) -> bool:
        """Whether the latest frame came by a fast pan."""
        pan = self._recent[-1].pan
        return bool(pan and np.abs(np.divide(pan, self.shape[:2])).max() > _FAST)

    def restart(self, picture: np.ndarray, white: float) -> None:
        self._first, none = _Thumbnail.of(picture, white), Exposure.times(1, picture.shape[2])
        self._recent = deque([_Moment.keyed(self._first, none)], _RECALLED)
        self._contrast = _contrast(picture)

    def is_dark(self, picture: np.ndarray) -> bool:
        """Whether a thumbnail has next to none of the first one's light."""
        return bool(np.abs(picture).mean() < _DARK * self._first.level)

    def is_blank(self, picture: np.ndarray, white: float) -> bool:
        """Whether a thumbnail shows nothing, and not just the scene's bare background."""
        if not is_plain(picture, self._contrast):
            return False
        match = _Match(self._recent[-1].view, _Thumbnail.of(picture, white))
        return match.change.size > _WIDEST_IF_PLAIN or match.share(_CHANGED) < _MOST_OF_IT

    def is_burnt_out(self, picture: np.ndarray) -> bool:
        """Whether a thumbnail could be of this scene, in a flash that has left too little of it."""
        before, top = self._recent[-1].view.picture, CLIPPED * picture.max()
        is_burnt = (picture > top).any(2)
        then, now = before.mean(2), picture.mean(2)
        darker = np.sum((now < then - _CHANGED * then.std()) & ~is_burnt)
        if np.mean(is_burnt & (before <= top).all(2)) < _BURNT or darker > _DARKER * np.sum(
            ~is_burnt
        ):
            return False
        if is_burnt.mean() > _ALL_BURNT:
            return True
        then, now = blur(then, 1), blur(now, 1)
        toned = np.sort(now, None)[then.argsort(None).argsort()]  # as burnt as it is now
        pairs = (toned, now.ravel()), (then[~is_burnt], now[~is_burnt])
        return any(_correlation(x - x.mean(), y - y.mean()) > _SAME_ORDER for x, y in pairs)

    def follows(self, picture: np.ndarray, white: float) -> bool:
        """Whether a thumbnail is of this scene. If so, it becomes the latest."""
        now, last = _Thumbnail.of(picture, white), self._recent[-1]
        moment = self._after(last, now)
        if not moment or last.exposure.inverse().then(moment.exposure).size > _OTHER_LIGHT:
            # The way back from a flash cannot be measured, so a frame from before it is asked.
            nearest = min(reversed(self._recent), key=lambda then: _light_gap(then.view, now))
            if _light_gap(last.view, now) > _OTHER_LIGHT + _light_gap(nearest.view, now):
                moment = self._after(nearest, now) or moment
        if moment:
            is_clearer = moment.exposure.gain.min() > 2 * moment.key_exposure.gain.max()
            self._recent.append(_Moment.keyed(now, moment.exposure) if is_clearer else moment)
        return bool(moment)

    def _after(self, then: _Moment, now: _Thumbnail) -> _Moment | None:
        """None if the view is of another scene."""
        still = _Match(then.key, now)
        by_key = then.key_exposure.then(still.change)
        if still.share(_UNCHANGED) > _NEARLY_ALL:
            return _Moment(now, by_key, then.key, then.key_exposure)

        moved, pan = _best_match(then, now)
        if moved.share(_CHANGED) > _MOST_OF_IT:
            if still.share(_UNCHANGED) > max(_MOST_OF_IT, _AS_WELL * moved.share(_UNCHANGED)):
                return _Moment.keyed(now, by_key)
            matters = moved.change.size > _DRIFT
            exposure = then.exposure.then(moved.change) if matters else then.exposure
            return _Moment.keyed(now, exposure, pan)

        # A flash or the sun lights some parts more than others, and leaves the detail in place.
        none = Exposure.times(1, self.shape[2])
        earlier = (then.key, then.key_exposure), (self._first, none), (then.view, then.exposure)
        for view, exposure in earlier:
            match = _Match(view, now)
            if match.share(_CHANGED) > _MOST_OF_IT or _same_detail(view.picture, now.picture):
                return _Moment(now, exposure.then(match.change), then.key, then.key_exposure)
        return None


class _Match:
    """How well one view foretells another, given the `change` of exposure between them."""

    def __init__(self, then: _Thumbnail, now: _Thumbnail) -> None:
        before, after, white = then.calm, now.calm, now.white
        self.change, self._noise = Exposure.times(1, after.shape[2]), now.noise
        self._errors, change = length(before - after), Exposure.between(before, after, white)
        if 0 < change.size < _WIDEST:
            foretold = change(before)
            if max(before.max(), after.max()) > CLIPPED * white:
                # What was clipped could have been of any brightness.
                foretold = np.where(before > CLIPPED * white, np.maximum(foretold, after), foretold)
                foretold = np.minimum(foretold, max(white, after.max()))
            errors = length(foretold - after)
            spared = self._errors < errors / 3 - now.noise / 4
            if spared.mean() < _LEFT_OUT:
                self.change, self._errors, before = change, errors, foretold
                self._noise = max(now.noise, then.noise * float(change.gain.mean()) / 2)
        self._contrast = max(_contrast(before), _contrast(after))

    @classmethod
    def along_flow(cls, before: np.ndarray, now: _Thumbnail) -> Self:
        return cls(_Thumbnail.of(warp(before, quick_flow(now.picture, before)), now.white), now)

    def share(self, tolerance: float) -> float:
        """Of the pixels that differ by no more than noise, or this share of the contrast."""
        return float(np.mean(self._errors <= max(tolerance * self._contrast, self._noise)))


def _best_match(then: _Moment, now: _Thumbnail) -> tuple[_Match, _Shift | None]:
    """The best match along the flow; and the pan, if that first had to be taken out."""
    before = then.view.picture
    best, pan = _Match.along_flow(before, now), None
    share = best.share(_CHANGED)
    # Where flow fails, other things come into place, and may pass for the same in another light.
    if share > (_NEARLY_ALL if then.pan or best.change.size > _DRIFT else _MOST_OF_IT):
        return best, pan
    for shift, least in (_best_shift(before, now.picture), _MOST_OF_A_PAN), (then.pan, _MOST_OF_IT):
        if shift:
            old, new = _overlap(before, now.picture, shift)
            match = _Match.along_flow(old, _Thumbnail.of(new, now.white))
            if match.share(_CHANGED) > max(least, best.share(_CHANGED)):
                best, pan = match, shift
    return best, pan


def _best_shift(before: np.ndarray, after: np.ndarray) -> _Shift | None:
    """(y, x): how far the view has moved between two (h, w, C) pictures, if any shift fits.

    That is the peak of their normalised cross-correlation.
    """
    height, width = before.shape[:2]
    size, whole = (2 * height, 2 * width), np.ones((height, width, 1))

    def correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        one, other = (np.fft.rfft2(picture, size, (0, 1)) for picture in (first, second))
        return np.fft.fftshift(np.fft.irfft2((one.conj() * other).sum(2), size))

    then, now = (_detail(picture, _FINEST, _COARSEST, _COARSEST) for picture in (before, after))
    then_then, now_now = (np.square(part).sum(2, keepdims=True) for part in (then, now))
    energies = correlation(then_then, whole) * correlation(whole, now_now)
    shares = correlation(whole, whole) / whole.size
    peaks = correlation(then, now) * np.sqrt(shares.clip(0) / np.maximum(energies, 1e-6))
    peaks[shares < _LEAST_OVERLAP] = 0
    if peaks.max() < _LEAST_PEAK:
        return None
    y, x = np.subtract(np.unravel_index(peaks.argmax(), size), (height, width))
    return int(y), int(x)


def _overlap(before: np.ndarray, after: np.ndarray, shift: _Shift) -> list[np.ndarray]:
    """The parts that show the same view. Both are smeared, as the pan may have smeared one."""
    y, x = shift
    smear = partial(cv2.blur, ksize=(1 + abs(x) // _SMEAR, 1 + abs(y) // _SMEAR))
    return [by_channels(smear, part) for part in (_shifted(before, -y, -x), _shifted(after, y, x))]


def _shifted(picture: np.ndarray, y: int, x: int) -> np.ndarray:
    """Without its first rows and columns; or, for negative counts, its last."""
    rows, columns = (slice(count, None) if count >= 0 else slice(count) for count in (y, x))
    return np.ascontiguousarray(picture[rows, columns])


def _same_detail(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether two thumbnails have their fine detail in common, in place or after some motion."""
    then, now = (_detail(picture.mean(2, keepdims=True), 0.7, 2, 4) for picture in (before, after))
    moved = warp(then, quick_flow(now, then))
    return any(_correlation(x, now) > _SAME_DETAIL for x in (then, moved))


def _detail(picture: np.ndarray, finest: float, coarsest: float, reach: float) -> np.ndarray:
    """Of about one strength everywhere, so that a caption or a frame's edge is not all of it."""
    band = blur(picture, finest) - blur(picture, coarsest)
    strength = blur(np.abs(band).mean(2, keepdims=True), reach)
    return band / (strength + strength.mean() / 2 + np.float32(1e-20))


def _light_gap(one: _Thumbnail, other: _Thumbnail) -> float:
    return abs(np.log(one.level / other.level))


def _correlation(x: np.ndarray, y: np.ndarray) -> float:
    """Of two arrays whose means are 0."""
    return float(np.vdot(x / (np.linalg.norm(x) or 1), y / (np.linalg.norm(y) or 1)))


def _contrast(picture: np.ndarray) -> float:
    planes = np.ascontiguousarray(picture.reshape(-1, picture.shape[2]).T, float)
    return float(np.sqrt(planes.var(1).sum()))


def _noise(picture: np.ndarray) -> float:
    """On a bare wall the only contrast is noise, which neighbours show just as well."""
    rows = picture[::3]
    return median(length(rows - np.roll(rows, 1, 1)))
