"""Inference at full size, a window at a time; and in a volume, the fractions of its voxels."""

from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np

from segem._inference import as_points, last, mean_field, potts, unknown
from segem._ops import (
    Shape,
    Window,
    blur,
    by_planes,
    class_areas,
    dilated,
    eroded,
    length,
    padded,
    radii,
    resize_window,
    shape_of,
    softmax,
    where,
    winners,
)
from segem._pixels._features import PixelFeatures
from segem._util import kernel

if TYPE_CHECKING:
    from segem._pixels._model import PixelModel

# The neighbourhood prior. Tuned on the even-numbered specimens; stored models depend on them.
_COUPLING, _SIGMA, _RADIUS = 3.0, 1.0, 3
# In a volume. A class lies between two others if the way through it is at most so many times as
# long; and their blurred border is at most twice so many voxels wide.
_DETOUR, _BORDER = 1.15, 2
_LEVEL = 0.6  # of the gap to the nearer one: the most that it changes over two voxels somewhere
_CALM = 0.8  # voxels: the blur under which its two sides are sought
_NOISE = 1.0  # deviations; a voxel that strays less is pure, or noise would add to small things
_ALIKE = 1.0  # colour units; voxels of classes that are nearer in colour cannot be unmixed


class PixelMap:
    """A pixel's label depends on its neighbourhood alone, so the windows leave no seam."""

    def __init__(
        self, features: PixelFeatures, model: "PixelModel", gain: np.ndarray | None
    ) -> None:
        # The model may have found that it needs fewer features than were taken.
        names, unused = model.transform.features, set(features.transform.features)
        kept = {n: x for n, x in features.kept.items() if n in names or n not in unused}
        transform = replace(features.transform, features=names)
        self.features = PixelFeatures(features.source, transform, kept=kept)
        self.margin, self._model, self.gain = self.features.margin + _RADIUS, model, gain

    def labels(self, window: Window) -> np.ndarray:
        return winners(self._inferred(window)[1])

    def proba(self, window: Window) -> np.ndarray:
        return softmax(self._inferred(window)[1])

    def gain_in(self, window: Window) -> np.ndarray | None:
        if self.gain is None:
            return None
        return resize_window(self.gain[..., None], self.features.source.shape, window)[..., 0]

    def forget(self) -> None:
        """A result may live long, and can make the features again if its maps are asked for."""
        self.features = replace(self.features, kept={})

    def _inferred(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The corrected features in a window, and the log odds of the classes."""
        model, source, smooth = self._model, self.features.source, self._model.settings.smooth
        reach = radii(_RADIUS * bool(smooth), source.aspect)
        around, inner = padded(window, reach, source.shape)
        values = self._corrected(around)

        # A Potts prior over a few pixels removes speckle, and keeps thin and small things.
        sigmas = [_SIGMA / side for side in source.aspect]
        nearby = partial(by_planes, lambda plane: blur(plane, sigmas, reach))
        priors = (potts(nearby, np.float32(smooth * _COUPLING)),) if smooth else ()
        # One step goes by the features alone, and one with the prior. More gain nothing.
        q, rates = unknown(shape_of(around), model), (0.0,) * (1 + len(priors))
        return values[inner], last(mean_field(as_points(values), model, q, priors, rates)).scores[
            inner
        ]

    def _corrected(self, window: Window) -> np.ndarray:
        return self._model.corrected(self.features.read(window), self.gain_in(window))


class FractionMap(PixelMap):
    """In a volume, a voxel on a border is a mix of two classes, and the maps are their fractions.

    As windows are labelled, it adds those up.
    """

    def __init__(
        self, features: PixelFeatures, model: "PixelModel", gain: np.ndarray | None
    ) -> None:
        super().__init__(features, model, gain)
        self.margin += 2 * _BORDER + 3
        colors = (model.color_gaussians or model.gaussians).marginal(slice(model.transform.colors))
        means = [colors[model.labels == code].collapsed().means[0] for code in model.codes]
        self._means = np.array(means, np.float32)
        gaps, self._sums = length(self._means[:, None] - self._means), dict[Shape, np.ndarray]()
        # For each class, the pairs of others that it lies between.
        self._ends = [
            np.argwhere(
                np.triu(
                    (own[:, None] + own < _DETOUR * gaps) & (np.minimum.outer(own, own) > _ALIKE)
                )
            )
            for own in gaps
        ]
        nearest = (
            own[pairs].min() if len(pairs) else 0
            for own, pairs in zip(gaps, self._ends, strict=True)
        )
        self._plateaus = _LEVEL * np.fromiter(nearest, np.float32)

    @property
    def sums(self) -> np.ndarray:
        """Each class's fractions, over the valid voxels that have been labelled."""
        return np.sum([self._sums[start] for start in sorted(self._sums)], 0)

    def labels(self, window: Window) -> np.ndarray:
        (own, rivals, shares), k = self._unmixed(window), len(self._means)
        valid = None if (every := self.features.source.valid) is None else every[window]
        mixed = np.flatnonzero(shares if valid is None else shares * valid)
        gained, lost = (np.bincount(x.take(mixed), shares.take(mixed), k) for x in (rivals, own))
        self._sums[tuple(part.start for part in window)] = (
            class_areas(own, k, valid) + gained - lost
        )
        return own

    def proba(self, window: Window) -> np.ndarray:
        own, rivals, shares = self._unmixed(window)
        planes = [
            (own == c) * (1 - shares) + (rivals == c) * shares for c in range(len(self._means))
        ]
        return np.moveaxis(np.array(planes), 0, -1)

    def correction(self, window: Window) -> np.ndarray | float:
        """(..., C): what the stored values in a window would gain under even light."""
        gain, intensity, scaling = (
            self.gain_in(window),
            self._model.intensity,
            self.features.scaling,
        )
        if gain is None or intensity is None or scaling.mix is None:
            return 0.0
        change = intensity.brightness(scaling(self.features.source.read(window)[0])) * (
            1 / gain - 1
        )
        return change[..., None] * np.float32(
            intensity.axis @ np.linalg.pinv(scaling.mix) * scaling.span
        )

    def _unmixed(self, window: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each voxel's class, that of a neighbour with which it is mixed, and that one's share."""
        around, inner = padded(window, _BORDER + 2, self.features.source.shape)
        values, scores = self._inferred(around)
        colors = np.ascontiguousarray(values[..., : self._means.shape[1]])
        own = self._without_shells(winners(scores), colors, scores)
        is_border = dilated(own, (1, 1, 1)) != eroded(own, (1, 1, 1))
        rivals, shares = np.zeros_like(own), np.zeros(own.shape, np.float32)
        noise = np.float32(_NOISE * np.linalg.norm(self._model.transform.noise))
        _unmix(own, is_border, colors, self._means, noise, rivals, shares)
        return own[inner].copy(), rivals[inner].copy(), shares[inner].copy()

    def _without_shells(
        self, own: np.ndarray, colors: np.ndarray, scores: np.ndarray
    ) -> np.ndarray:
        """A steep layer between a dark and a bright class is their border, whatever its colour."""
        if not self._plateaus.any():
            return own
        reach, kept, is_level = (_BORDER,) * 3, own.copy(), np.zeros(own.shape, bool)
        _find_level(
            own,
            colors,
            self._plateaus,
            1 / np.array(self.features.source.aspect, np.float32),
            is_level,
        )
        near = cache(lambda c: dilated(own == c, reach))
        for c in np.flatnonzero(self._plateaus):
            is_steep = (own == c) & ~dilated(is_level & (own == c), reach)
            for a, b in self._ends[c]:
                shell = where(is_steep & near(a) & near(b))
                kept[shell] = np.where(scores[*shell, a] > scores[*shell, b], a, b)
        return kept

    def _corrected(self, window: Window) -> np.ndarray:
        """A logarithm would make bright things grow. So only each border's two sides get it."""
        intensity = self._model.intensity
        if intensity is None or np.isinf(intensity.knee).all():
            return super()._corrected(window)
        around, inner = padded(window, _BORDER + 1, self.features.source.shape)
        values, reach = self.features.read(around), (_BORDER,) * 3
        calm = blur(values, (_CALM,) * 3, (1, 1, 1))
        low, high = eroded(calm, reach)[inner], dilated(calm, reach)[inner]
        way = ((values[inner] - low) / np.maximum(high - low, 1e-6)).clip(-0.5, 1.5)
        low, high = (self._model.corrected(x, self.gain_in(window)) for x in (low, high))
        return low + way * (high - low)


@kernel(writes=("is_level",))
def _find_level(
    own: np.ndarray,
    colors: np.ndarray,
    limits: np.ndarray,
    scales: np.ndarray,
    is_level: np.ndarray,
) -> None:
    """Where the colour changes across a voxel by less than its class's limit."""
    depth, height, width = own.shape
    for z in range(depth):
        for y in range(height):
            for x in range(width):
                limit = limits[own[z, y, x]]
                if limit > 0:
                    squared = np.float32(0)
                    for c in range(colors.shape[3]):
                        a = colors[min(z + 1, depth - 1), y, x, c] - colors[max(z - 1, 0), y, x, c]
                        b = colors[z, min(y + 1, height - 1), x, c] - colors[z, max(y - 1, 0), x, c]
                        d = colors[z, y, min(x + 1, width - 1), c] - colors[z, y, max(x - 1, 0), c]
                        squared += (
                            (a * scales[0]) ** 2 + (b * scales[1]) ** 2 + (d * scales[2]) ** 2
                        )
                    is_level[z, y, x] = squared < limit * limit


@kernel(writes=("rivals", "shares"))
def _unmix(
    own: np.ndarray,
    is_border: np.ndarray,
    colors: np.ndarray,
    means: np.ndarray,
    noise: float,
    rivals: np.ndarray,
    shares: np.ndarray,
) -> None:
    """How far each border voxel lies from its class's mean towards a neighbour's, up to half."""
    depth, height, width = own.shape
    is_near = np.zeros(len(means), np.bool_)
    for z in range(depth):
        for y in range(height):
            for x in range(width):
                if not is_border[z, y, x]:
                    continue
                for w in range(max(z - 1, 0), min(z + 2, depth)):
                    for v in range(max(y - 1, 0), min(y + 2, height)):
                        for u in range(max(x - 1, 0), min(x + 2, width)):
                            is_near[own[w, v, u]] = True
                a = own[z, y, x]
                for b in range(len(means)):
                    along = squared = np.float32(0)
                    for c in range(means.shape[1]):
                        step = means[b, c] - means[a, c]
                        along += step * (colors[z, y, x, c] - means[a, c])
                        squared += step * step
                    least = max(shares[z, y, x] * squared, noise * np.sqrt(squared))
                    if is_near[b] and squared > _ALIKE**2 and along > least:
                        rivals[z, y, x], shares[z, y, x] = b, along / squared
                    is_near[b] = False
                shares[z, y, x] = min(shares[z, y, x], 0.5)
