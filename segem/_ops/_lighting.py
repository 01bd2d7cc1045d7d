"""Correcting intensity pixel by pixel: for very bright things, and for uneven light."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

# Tuned on the even-numbered specimens, and on drawn faint and bright cells.
_SKEWED = 0.7, 1.2  # a channel so skewed may, and does, show bright things on a dark background
_FAINT = 7.0  # colour units; what is fainter is none of them
_KNEE = 0.4  # its logarithm bends at this share of their typical contrast
_BLACK = 50.0  # no light at all lies this far under the darkest pixel, which the scaling put at 0


@dataclass(frozen=True)
class Lighting:
    """For (..., d) feature vectors, of which the first c are colour.

    Attributes
    ----------
    background, knee : (c,)
        Above its background, a channel is logarithmic, unless its knee is infinite. Faint and
        bright things then look alike.
    axis : (c,)
        The direction in which more light moves the colour.
    black : float
        Where, along that axis, there would be no light.
    width, strength : float
        The deviation of the gain field in pixels, and the share of it that is applied.
    """

    background: np.ndarray
    knee: np.ndarray
    axis: np.ndarray
    black: float
    width: float = 28.0
    strength: float = 1.0

    @classmethod
    def learn(cls, colors: np.ndarray, axis: np.ndarray, noise: np.ndarray, k: int) -> Self:
        """From (n, c) colours and each channel's noise. More classes get more of the range."""
        linear = cls.linear(colors, axis)
        background, knee = np.median(colors, 0), linear.knee.copy()
        for channel, values in enumerate(colors.T.astype(float)):
            contrasts, offsets = values - background[channel], values - values.mean()
            contrasts = np.sort(contrasts[contrasts > max(3 * noise[channel], _FAINT)])
            skew = np.mean(offsets * offsets**2) / (offsets.std() ** 3 or 1)
            if len(contrasts) and (bend := np.interp(skew, _SKEWED, (0, 1))):
                mass = contrasts.cumsum()
                typical = contrasts[np.searchsorted(mass, mass[-1] / 2)]
                knee[channel] = _KNEE * max(k - 1, 1) * typical / bend
        return replace(linear, background=background, knee=knee)

    @classmethod
    def linear(cls, colors: np.ndarray, axis: np.ndarray) -> Self:
        """With no logarithm."""
        black = float((colors @ axis).min() - _BLACK)
        return cls(np.zeros(len(axis)), np.full(len(axis), np.inf), axis, black)

    def brightness(self, values: np.ndarray) -> np.ndarray:
        """(...): how much light there is."""
        along = np.full(values.shape[:-1], -self.black, np.float32)
        for channel in np.flatnonzero(self.axis):
            along += float(self.axis[channel]) * values[..., channel]
        return np.maximum(along, 1, out=along)

    def corrected(self, values: np.ndarray, gain: np.ndarray | None) -> np.ndarray:
        """Compressed, and relit if the light is uneven."""
        values = self.compressed(values)
        return values if gain is None else self.relit(values, gain)

    def compressed(self, values: np.ndarray) -> np.ndarray:
        if np.isinf(self.knee).all():
            return values
        values = values.copy()
        for channel in np.flatnonzero(np.isfinite(self.knee)):
            knee = float(self.knee[channel])
            above = np.maximum(values[..., channel] - float(self.background[channel]), 0)
            values[..., channel] += knee * np.log(1 + above / knee) - above
        return values

    def relit(self, values: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """As they would be under even light, given the (...) gain of the light that there is."""
        change, values = self.brightness(values) * (1 / gain - 1), values.copy()
        for channel in np.flatnonzero(self.axis):
            values[..., channel] += float(self.axis[channel]) * change
        return values
