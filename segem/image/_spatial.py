"""EM with a spatial prior: a pixel leans towards the labels of its look-alike neighbours."""

import cv2
import numpy as np

from segem.features._filters import blur, square
from segem.features._projection import thin_product
from segem.features._smoothing import EdgeAware
from segem.image._vectors import Vectors, as_points
from segem.mixture._parameters import Parameters

# Tuned on BSDS500 train. A wider prior scores about the same, and erases small objects.
RIDGE = 10.0  # added to every variance, in units of tone squared
STRENGTH = 20.0  # the log prior of a label that all the neighbours have
_REACH, _CONTRAST = 10.0, 30.0
_LEAST_TRUST = 0.02
# Features are far from independent, so the model is surer than it should be, and most of all
# within a few cells of a border. Maps are tempered by this much at the end, which changes no label.
_TEMPERATURE, _BORDER_TEMPERATURE, _BORDER_WIDTH = 5.5, 12.0, 7


class SpatialPrior:
    """Mean-field steps on one grid of vectors. Maps are (h, w, k) float32."""

    def __init__(self, vectors: Vectors, smooth: float, weights: np.ndarray | None = None) -> None:
        self.points = as_points(vectors.values, weights)
        self._grid = vectors.values.shape[:2]
        reach = _REACH * max(self._grid) / max(vectors.scene.grid)
        self.neighbours = EdgeAware(blur(vectors.guide, 1), reach, _CONTRAST)
        # Where the tone is not to be trusted, the prior counts for that much more.
        self._strength = (smooth * STRENGTH / np.maximum(vectors.trust, _LEAST_TRUST))[..., None]

    def log_prior(self, maps: np.ndarray) -> np.ndarray:
        """(h w, k): what the neighbours' maps say of each cell."""
        return (self.neighbours(maps) * self._strength).reshape(-1, maps.shape[2])

    def posterior(self, parameters: Parameters, log_prior: np.ndarray | None) -> np.ndarray:
        maps = self.points.posterior(parameters, log_prior=log_prior)
        return maps.astype(np.float32, copy=False).reshape(*self._grid, -1)

    def step(self, parameters: Parameters, owners: np.ndarray, maps: np.ndarray) -> np.ndarray:
        """The labels' next maps, where label `owners[c]` owns Gaussian c."""
        k, log_prior = maps.shape[2], self.log_prior(maps) if maps.any() else None
        if np.array_equal(owners, np.arange(k)):
            return self.posterior(parameters, log_prior)
        shares = self.posterior(parameters, None if log_prior is None else log_prior[:, owners])
        return thin_product(shares.reshape(-1, len(owners)), one_hot(owners, k)).reshape(maps.shape)

    def settle(self, parameters: Parameters, owners: np.ndarray, k: int, steps: int) -> np.ndarray:
        """The maps after some steps, of which the first goes by looks alone."""
        maps = np.zeros((*self._grid, k), np.float32)
        for _ in range(steps):
            maps = self.step(parameters, owners, maps)
        return maps


def tempered(maps: np.ndarray, temperature: np.ndarray | float = _TEMPERATURE) -> np.ndarray:
    return normalised(
        np.exp(np.log(maps + np.float32(1e-37)) / np.asarray(temperature, np.float32))
    )


def tempered_on_grid(maps: np.ndarray) -> np.ndarray:
    winners = maps.argmax(2).astype(np.uint8)
    border = cv2.morphologyEx(winners, cv2.MORPH_GRADIENT, square(_BORDER_WIDTH)) > 0
    nearness = blur(border.astype(np.float32), 1.5)[..., None]
    return tempered(maps, _TEMPERATURE + (_BORDER_TEMPERATURE - _TEMPERATURE) * nearness)


def normalised(maps: np.ndarray) -> np.ndarray:
    return maps / np.einsum("...k->...", maps)[..., None]


def one_hot(labels: np.ndarray, k: int) -> np.ndarray:
    return np.eye(k, dtype=np.float32)[labels]
