"""A change of exposure or white balance between two pictures of one scene."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from segem._ops._filters import median

CLIPPED = 0.98  # of white
_DARK = 0.02  # of the brightest; a ratio of darker values is mostly noise
_LEAST_USABLE = 0.2  # of the picture
_TIMES_THE_MEDIAN = 2.5  # a pixel that a fit misses by more shows something else
_SLIGHT, _MARKED = 0.004, 0.02  # a smaller change of gain is none; or else needs no offset
_ROUNDS = 2
# An offset must leave at most this share of the error that gains alone leave, and this contrast.
_CLEARLY_BETTER, _BETTER, _FAINTEST = 0.4, 0.6, 0.1


@dataclass(frozen=True)
class Exposure:
    """Takes each channel's values to `gain * values + offset`. Both are (C,).

    A power law such as sRGB's keeps a gain a gain. The offset serves for glare and fades to white.
    """

    gain: np.ndarray
    offset: np.ndarray

    @classmethod
    def times(cls, gain: float, channels: int) -> Self:
        return cls(np.full(channels, gain, np.float32), np.zeros(channels, np.float32))

    @classmethod
    def between(
        cls, before: np.ndarray, after: np.ndarray, white: float, is_exact: bool = False
    ) -> Self:
        """What most pixels of two aligned (h, w, C) pictures agree on; none, if too few can say.

        A slight misalignment passes for an offset, so one is taken more readily where the
        alignment `is_exact`.
        """
        x, y = (np.ascontiguousarray(p.reshape(-1, p.shape[2]).T) for p in (before, after))
        usable = (x > _DARK * x.max()) & (y > 0) & (np.maximum(x, y) < CLIPPED * white)
        known = usable.mean(1) >= _LEAST_USABLE
        if not known.any():
            return cls.times(1, len(x))
        x, y, usable = x[known], y[known], usable[known]
        ratios = [median(b[use] / a[use]) for a, b, use in zip(x, y, usable, strict=True)]
        start = np.array(ratios, np.float32)[:, None]
        if np.abs(start - 1).max() < _SLIGHT:
            return cls.times(1, len(known))
        gain, offset, error = _refined(x, y, usable, start, 0 * start, with_offset=False)
        if np.abs(gain - 1).max() > _MARKED:
            slope = y.std(1, keepdims=True) / (x.std(1, keepdims=True) + np.float32(1e-20))
            intercept = (y - slope * x).mean(1, keepdims=True)
            *affine, left = _refined(x, y, usable, slope, intercept, with_offset=True)
            most = _BETTER if is_exact else _CLEARLY_BETTER
            if left < most * error and affine[0].min() > _FAINTEST:
                gain, offset = affine
        gains, offsets = (np.full(len(known), part.mean(), np.float32) for part in (gain, offset))
        gains[known], offsets[known] = gain[:, 0], offset[:, 0]
        return cls(gains, offsets)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        # NumPy is several times faster along whole rows than along a few channels.
        gain, offset = (np.tile(part, values.shape[1]) for part in (self.gain, self.offset))
        return (values.reshape(len(values), -1) * gain + offset).reshape(values.shape)

    def then(self, other: Self) -> Self:
        return type(self)(other.gain * self.gain, other.gain * self.offset + other.offset)

    def inverse(self) -> Self:
        return type(self)(1 / self.gain, -self.offset / self.gain)

    @property
    def size(self) -> float:
        """How far it is from none: the largest logarithm of a gain, or of its inverse."""
        return float(np.abs(np.log(self.gain)).max())


def _refined(
    x: np.ndarray,
    y: np.ndarray,
    usable: np.ndarray,
    gain: np.ndarray,
    offset: np.ndarray,
    with_offset: bool,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Refit (C, 1) gains and offsets to the (C, n) pixels that they fit. Also the median error."""
    counts = usable.any(0)
    for _ in range(_ROUNDS):
        errors = (np.abs(gain * x + offset - y) * usable).max(0)
        error = median(errors[counts])
        weights = (usable & (errors <= _TIMES_THE_MEDIAN * error)).astype(np.float32) + 1e-9
        weights /= weights.sum(1, keepdims=True)
        mean_x, mean_y = ((weights * v).sum(1, keepdims=True) for v in (x, y))
        # Ratios of means or of spreads: least squares would take blur and noise for lost contrast.
        if with_offset:
            spread_x, spread_y = (
                (weights * np.abs(v)).sum(1, keepdims=True) for v in (x - mean_x, y - mean_y)
            )
            gain = spread_y / (spread_x + np.float32(1e-20))
            offset = mean_y - gain * mean_x
        else:
            gain = mean_y / mean_x
    return gain, offset, error
