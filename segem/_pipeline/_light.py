"""Uneven light as a smooth gain field, learnt inside EM (Wells et al. 1996)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from segem._core import COLOR, FeatureMap, Model, as_points
from segem._ops import Lighting, blur
from segem._pipeline._infer import last, mean_field
from segem._pipeline._m_step import FINE_RIDGE
from segem.mixture import Points

# Pixels between points. On a sparser lattice the field widens, or it would fit single ones.
_WIDEST_STRIDE = 28 / 3
#: Steps of EM by pixels. More change little.
STEPS = 12


class Light:
    """The light on some lattices, each given as (h, w, d) values, (h, w) weights and a stride.

    It is even until it is first estimated.
    """

    def __init__(
        self,
        lighting: Lighting,
        lattices: Sequence[tuple[np.ndarray, np.ndarray, float]],
        learns: bool = True,
    ) -> None:
        self.lighting, self._learns = lighting, learns
        self._weights = [weights.astype(np.float32) for _, weights, _ in lattices]
        self._sigmas = [lighting.width / min(stride, _WIDEST_STRIDE) for *_, stride in lattices]
        self._rows = lighting.compressed(
            np.vstack([v.reshape(-1, v.shape[2]) for v, *_ in lattices])
        )
        self._seen = self._smoothed(lighting.brightness(self._rows))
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
        sums = np.bincount(classes, gaussians.weights * self.lighting.brightness(gaussians.means))
        by_class = (sums / np.bincount(classes, gaussians.weights)).astype(np.float32)
        transform = model.transform
        is_pinned = transform.is_live or not transform.scaling.is_typical
        self._estimate(np.einsum("nk,k->n", q, by_class), is_pinned)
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
        return float((within + FINE_RIDGE) / (total + FINE_RIDGE) ** power)

    def _estimate(self, expected: np.ndarray, is_pinned: bool) -> None:
        """A field that `is_pinned` has a mean of 1 in each image."""
        self.gains, levels = [], []
        for seen, wanted, weights in zip(
            self._seen, self._smoothed(expected), self._weights, strict=True
        ):
            gain = np.divide(seen, wanted, out=np.ones_like(seen), where=wanted > 0)
            self.gains.append(gain**self.lighting.strength)
            levels.append(float(np.average(self.gains[-1], weights=weights)))
        if not is_pinned:  # but classes that are being learnt must not drift off with it
            levels = [float(np.mean(levels)) if self._learns else 1.0] * len(levels)
        self.gains = [g / np.float32(level) for g, level in zip(self.gains, levels, strict=True)]
        self.rows = self.lighting.relit(self._rows, np.concatenate([g.ravel() for g in self.gains]))

    def _smoothed(self, values: np.ndarray) -> list[np.ndarray]:
        parts = np.split(values, np.cumsum([weights.size for weights in self._weights])[:-1])
        return [
            blur(part.reshape(weights.shape) * weights, sigma)
            for part, weights, sigma in zip(parts, self._weights, self._sigmas, strict=True)
        ]


def gain_field(features: FeatureMap, model: Model) -> np.ndarray | None:
    """The (h, w) light on one image's lattice, under a model that learns nothing; None if even."""
    if model.lighting is None or model.flattens is False or features.source.is_void:
        return None
    light = Light(model.lighting, [(features.values, features.area, features.grid.stride)], False)
    unflattened = light.misfit(model)
    light.guess()
    q = np.zeros((len(light.rows), len(model.codes)), np.float32)
    untempered = replace(model, temperature=1.0)
    last(mean_field(light.points(), untempered, q, (), (0.0,) * STEPS, relight=light.relight))
    return light.gains[0] if model.flattens or light.misfit(model) <= unflattened else None


def relit(features: FeatureMap, lighting: Lighting, gain: np.ndarray | None) -> FeatureMap:
    """A lattice's features as the mixture sees them."""
    if COLOR not in features.blocks:
        return features
    return replace(
        features, blocks=features.blocks | {COLOR: lighting.corrected(features.blocks[COLOR], gain)}
    )
