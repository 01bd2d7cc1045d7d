"""Intensity standardisation: an image's own gain and offset against a model's range.

A range can change because the exposure did, or because the specimen did: a class is absent, or a
stain is weak. Those move one end, and leave the noise as it was. So only what both ends agree on
is taken for an offset, and only what the contrast and the noise agree on is taken for a gain.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from segem._pixels._range import Range

# In spans. Tuned on the alloy's fields, the wells of a plate and the sample slides. Stored models
# depend on them.
_ASKS = 0.1, 0.2  # both ends have moved: by as much as specimens differ, and by more
_SAME_END = 0.1
_GLOW = 0.25  # a background lies no higher in the range; and in colour, no higher above black
_PAPER = 0.6  # and a bright one lies higher than this
# How many times another contrast still shows the same classes, and no longer does. Of three or
# more classes, one may be absent.
_TWO_CLASSES, _MORE_CLASSES = np.log([1.5, 2.0]), np.log([1.25, 1.45])
_DIMMEST = np.log([3.0, 4.0])


@dataclass(frozen=True)
class Standard:
    """What a model knows of its images' exposures.

    Attributes
    ----------
    noise : (C,)
        The usual noise, in spans.
    varies : bool
        Whether the exposure varied among them. A small change is then taken for exposure too.
    glows : bool
        Whether most showed bright things on a dark background, whose level says nothing of them.
    k : int
        The number of classes, as far as it was known.
    """

    noise: np.ndarray
    varies: bool
    glows: bool
    k: int

    @classmethod
    def of(cls, ranges: list[Range], k: int, is_rgb: bool) -> tuple[Self, np.ndarray, np.ndarray]:
        """The standard of some images, and its low and high end."""
        full = [r for r in ranges if not r.is_blank]
        low, high, noise = np.median([(r.low, r.high, r.noise) for r in full or ranges], 0)
        span = _span(low, high)
        heights = np.reshape(
            [(r.centre - r.low) / _span(r.low, r.high) for r in full], (-1, len(low))
        )
        glows = bool(np.sum(heights.max(1) <= _GLOW) > len(full) / 2)
        glows &= not is_rgb or bool(low.max() <= _GLOW * high.max())
        moves = (np.r_[r.low - low, r.high - high] / np.r_[span, span] for r in full)
        shifts = [_agreed(0, ends.min(), ends.max()) for ends in moves]
        varies = bool(full) and np.ptp(shifts) > _ASKS[1]
        if full and heights.min() > _PAPER:  # the tone of paper says nothing of the ink
            varies |= np.ptp([np.mean(r.centre / span) for r in full]) > _ASKS[1]
        standard = cls(noise / span, bool(varies), glows, k)
        if full:
            ranges = [r.over(*standard.exposure(r, low, span)) for r in full]
        some = 0.25 * bool(full)
        low = np.quantile([r.low for r in ranges], some, 0, method="lower")
        high = np.quantile([r.high for r in ranges], 1 - some, 0, method="higher")
        return replace(standard, noise=noise / _span(low, high)), low, high

    def exposure(
        self, own: Range, low: np.ndarray, span: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (C,) gain and offset that take a model's range to an image's `own`."""
        high = low + span
        contrast = np.maximum((own.high - own.low) / span, 1e-6)
        usual = self.noise * span
        noise = np.divide(
            own.noise, usual, out=np.ones_like(span), where=(usual > 0) & (own.noise > 0)
        )
        level = np.divide(own.high, high, out=np.ones_like(span), where=high > 0)
        asks = max(_asks(_agreed(0, own.low - low, own.high - high) / span), self.varies)

        gain = _agreed(1, _agreed(1, contrast, noise), level)
        gain **= max(_asks(np.log(np.maximum(gain, 1e-6))), self.varies)
        limits = _TWO_CLASSES if self.k <= 2 else _MORE_CLASSES
        unlike = np.abs(np.log(contrast / _agreed(1, contrast, noise)))
        matched = asks * np.interp(unlike, limits, (1, 0)) * (not own.is_blank)
        gain = gain * (contrast / gain) ** matched
        if self.glows and self.k <= 2 and not own.is_blank:
            # A dim well is counted too. A bright one loses nothing by being left bright.
            gain = np.minimum(gain, contrast ** np.interp(-np.log(contrast), _DIMMEST, (1, 0)))

        under, over = own.low - gain * low, own.high - gain * high
        shift = _agreed(0, under, over)
        shift *= max(asks, _asks(shift / (gain * span)))
        if self.glows:
            may_lack_it = (self.k > 2 or own.is_blank) & (np.abs(over) < _SAME_END * gain * span)
            return gain, np.where(may_lack_it, shift, under)
        return gain, shift + matched * ((under + over) / 2 - shift)


def _asks(shifts: np.ndarray) -> float:
    """How sure it is that the exposure moved the bands. One alone moves with the specimen's hue."""
    return float(np.interp(np.median(np.abs(shifts)), _ASKS, (0, 1)))


def _agreed(none: float, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Whichever is nearer to `none`; or that, if they lie on either side of it."""
    return np.clip(none, np.minimum(a, b), np.maximum(a, b))


def _span(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.where(high > low, high - low, 1)
