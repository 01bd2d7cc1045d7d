"""Correcting intensity: a logarithm for very bright things, and a smooth field for uneven light.

The gain field is learnt inside EM (Wells et al. 1996).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from segem._inference import Model, as_points
from segem._ops import Aspect, blur
from segem.mixture import Points

#: The deviation of the field, in pixels: wider than a nucleus or a grain.
LIGHT_WIDTH = 28.0
# Pixels between points. On a sparser lattice the field widens, or it would fit single ones.
_WIDEST_STRIDE = LIGHT_WIDTH / 3
# Tuned on the even-numbered specimens, and on drawn faint and bright cells.
_SKEWED = 0.7, 1.2  # a channel so skewed may, and does, show bright things on a dark background
_FAINT = 7.0  # colour units; what is fainter is none of them
_KNEE = 0.4  # its logarithm bends at this share of their typical contrast
_BLACK = 50.0  # no light at all lies this far under the darkest pixel, which the scaling put at 0


@dataclass(frozen=True)
class IntensityTransform:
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
    is_pinned : bool
        Whether the field has a mean of 1 in each image, whose level is then left as it is. In a
        volume the mixed voxels would otherwise draw it off.
    """

    background: np.ndarray
    knee: np.ndarray
    axis: np.ndarray
    black: float
    width: float = LIGHT_WIDTH
    strength: float = 1.0
    is_pinned: bool = True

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


@dataclass(frozen=True)
class Lattice:
    """(..., d) feature vectors on a grid, and the area that each stands for.

    They lie `stride` pixels apart along each axis, and those pixels have an `aspect`.
    """

    values: np.ndarray
    weights: np.ndarray
    stride: float
    aspect: Aspect


class GainField:
    """The light on some lattices. It is even until it is first estimated.

    While classes are being learnt, they must not drift off with it: `learns` holds its mean at 1.
    """

    def __init__(
        self, intensity: IntensityTransform, lattices: Sequence[Lattice], learns: bool = True
    ) -> None:
        self.intensity, self._learns = intensity, learns
        self._weights = [lattice.weights.astype(np.float32) for lattice in lattices]
        self._sigmas = [
            [intensity.width / side / min(x.stride, _WIDEST_STRIDE) for side in x.aspect]
            for x in lattices
        ]
        self._rows = intensity.compressed(
            np.vstack([x.values.reshape(-1, x.values.shape[-1]) for x in lattices])
        )
        self._seen = self._smoothed(intensity.brightness(self._rows))
        self.gains = [np.ones_like(weights) for weights in self._weights]
        #: (n, d): the values of all the lattices, as they would be under even light.
        self.rows = self._rows
        #: (n,): the area that each stands for, and how much it counts in an M step.
        self.weights = np.concatenate([weights.ravel() for weights in self._weights])
        self.sample_weights = self.weights.copy()

    def points(self) -> Points:
        return as_points(self.rows, self.sample_weights)

    def guess(self) -> None:
        """Before there are classes, the light is taken to be the blurred picture.

        Its mean is 1, so that an unstained control does not start out as stained.
        """
        self._estimate(np.ones(len(self._rows), np.float32), is_pinned=True)

    def relight(self, model: Model, q: np.ndarray) -> Points:
        """The gain is the smooth ratio of the brightness seen to what the classes expect."""
        gaussians, classes = model.gaussians, model.classes
        sums = np.bincount(classes, gaussians.weights * self.intensity.brightness(gaussians.means))
        by_class = (sums / np.bincount(classes, gaussians.weights)).astype(np.float32)
        self._estimate(np.einsum("nk,k->n", q, by_class), self.intensity.is_pinned)
        return self.points()

    def misfit(self, model: Model, power: float = 0.5) -> float:
        """The variance within classes, over a `power` of the total.

        A field that eats a large phase lowers the first too, but takes the total with it.
        """
        rows, means = np.nan_to_num(self.rows), model.gaussians.means.astype(np.float32)
        nearest = np.min([np.einsum("nd,nd->n", gap := rows - mean, gap) for mean in means], 0)
        within, centre = (
            np.average(nearest, weights=self.weights),
            np.average(rows, 0, self.weights),
        )
        total = np.average(np.square(rows - centre), 0, self.weights).sum()
        return float((within + model.ridge) / (total + model.ridge) ** power)

    def _estimate(self, expected: np.ndarray, is_pinned: bool) -> None:
        self.gains, levels = [], []
        for seen, wanted, weights in zip(
            self._seen, self._smoothed(expected), self._weights, strict=True
        ):
            gain = np.divide(seen, wanted, out=np.ones_like(seen), where=wanted > 0)
            self.gains.append(gain**self.intensity.strength)
            levels.append(float(np.average(self.gains[-1], weights=weights)))
        if not is_pinned:
            levels = [float(np.mean(levels)) if self._learns else 1.0] * len(levels)
        self.gains = [g / np.float32(level) for g, level in zip(self.gains, levels, strict=True)]
        self.rows = self.intensity.relit(
            self._rows, np.concatenate([g.ravel() for g in self.gains])
        )

    def _smoothed(self, values: np.ndarray) -> list[np.ndarray]:
        parts = np.split(values, np.cumsum([weights.size for weights in self._weights])[:-1])
        return [
            blur(part.reshape(weights.shape) * weights, sigma)
            for part, weights, sigma in zip(parts, self._weights, self._sigmas, strict=True)
        ]
