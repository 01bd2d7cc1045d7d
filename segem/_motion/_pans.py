"""Lining up two thumbnails between which the camera has turned further than flow can follow."""

from functools import partial

import cv2
import numpy as np

from segem._ops import blur, by_channels

# Tuned on pans across the DAVIS clips, against cuts between them and between Corel's photos.
_LEAST_OVERLAP = 0.35
_LEAST_PEAK = 0.3  # the correlation times the root of the overlap, as chance falls with that
_FINEST, _COARSEST = 1.0, 6.0  # pixels; finer detail does not outlast the blur of a pan
_SMEAR = 2  # a shutter is open for one in so many parts of a frame's time

Shift = tuple[int, int]


def best_shift(before: np.ndarray, after: np.ndarray) -> Shift | None:
    """(y, x): how far the view has moved between two (h, w, C) pictures, if any shift fits.

    That is the peak of their normalised cross-correlation.
    """
    height, width = before.shape[:2]
    size, whole = (2 * height, 2 * width), np.ones((height, width, 1))

    def correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        one, other = (np.fft.rfft2(picture, size, (0, 1)) for picture in (first, second))
        return np.fft.fftshift(np.fft.irfft2((one.conj() * other).sum(2), size))

    then, now = (detail(picture, _FINEST, _COARSEST, _COARSEST) for picture in (before, after))
    then_then, now_now = (np.square(part).sum(2, keepdims=True) for part in (then, now))
    energies = correlation(then_then, whole) * correlation(whole, now_now)
    shares = correlation(whole, whole) / whole.size
    peaks = correlation(then, now) * np.sqrt(shares.clip(0) / np.maximum(energies, 1e-6))
    peaks[shares < _LEAST_OVERLAP] = 0
    if peaks.max() < _LEAST_PEAK:
        return None
    y, x = np.subtract(np.unravel_index(peaks.argmax(), size), (height, width))
    return int(y), int(x)


def overlap(before: np.ndarray, after: np.ndarray, shift: Shift) -> list[np.ndarray]:
    """The parts that show the same view. Both are smeared, as the pan may have smeared one."""
    y, x = shift
    smear = partial(cv2.blur, ksize=(1 + abs(x) // _SMEAR, 1 + abs(y) // _SMEAR))
    return [by_channels(smear, part) for part in (_shifted(before, -y, -x), _shifted(after, y, x))]


def detail(picture: np.ndarray, finest: float, coarsest: float, reach: float) -> np.ndarray:
    """Of about one strength everywhere, so that a caption or a frame's edge is not all of it."""
    band = blur(picture, finest) - blur(picture, coarsest)
    strength = blur(np.abs(band).mean(2, keepdims=True), reach)
    return band / (strength + strength.mean() / 2 + np.float32(1e-20))


def _shifted(picture: np.ndarray, y: int, x: int) -> np.ndarray:
    """Without its first rows and columns; or, for negative counts, its last."""
    rows, columns = (slice(count, None) if count >= 0 else slice(count) for count in (y, x))
    return np.ascontiguousarray(picture[rows, columns])
