"""How a frame's light compares with the background's."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from segem._motion._background._planes import by_rows
from segem._util import kernel

_ROUNDS = 3
_OUTLIER = 4.0  # in median errors; Tukey's weight is 0 from here on
_LEAST_CONTRAST = 8.0  # in levels: a flatter scene cannot tell a gain from an offset
_GAINS = 0.05, 20.0


@dataclass(frozen=True)
class Light:
    """frame = gain * background + offset, with one of each for every channel, as (C, 1)."""

    gain: np.ndarray
    offset: np.ndarray

    @classmethod
    def fitted(cls, frame: np.ndarray, background: np.ndarray) -> Self:
        """A robust line through (C, n) samples of both."""
        ratios = (np.abs(frame) + 1) / (np.abs(background) + 1)
        ratio = median(ratios)
        errors = frame - ratio * background
        errors -= median(errors)
        for _ in range(_ROUNDS):
            sizes = np.abs(errors).mean(0)
            weights = (1 - (sizes / (_OUTLIER * median(sizes) + 0.1)).clip(0, 1) ** 2) ** 2
            weights = weights[:, None] / weights.sum()
            now, then = frame @ weights, background @ weights
            shared = ((frame - now) * (background - then)) @ weights + _LEAST_CONTRAST**2 * ratio
            gain = (shared / ((background - then) ** 2 @ weights + _LEAST_CONTRAST**2)).clip(
                *_GAINS
            )
            offset = now - gain * then
            errors = frame - gain * background - offset
        return cls(gain, offset)

    def remove(self, planes: np.ndarray, background: np.ndarray, white: float) -> None:
        """Put a frame in the background's light. What is burnt out may be as bright as that was."""
        gains, offsets = self.gain.ravel(), self.offset.ravel()
        by_rows(_relight, planes.shape[1:], planes, background, gains, offsets, np.float32(white))


@kernel(writes=("planes",))
def _relight(
    top: int,
    bottom: int,
    planes: np.ndarray,
    background: np.ndarray,
    gains: np.ndarray,
    offsets: np.ndarray,
    white: np.float32,
) -> None:
    for c in range(len(planes)):
        scale, offset = np.float32(1 / gains[c]), np.float32(offsets[c])
        for y in range(top, bottom):
            values, known = planes[c, y], background[c, y]
            for x in range(len(values)):
                relit, was = scale * (values[x] - offset), known[x]
                values[x] = was if (values[x] >= white) & (was > relit) else relit


def median(values: np.ndarray) -> np.ndarray:
    """Along the last axis, which is kept. On a small sample, NumPy's own takes far longer."""
    middle = values.shape[-1] // 2
    return np.partition(values, middle)[..., middle : middle + 1]
