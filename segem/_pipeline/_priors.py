"""The spatial terms of the log prior. Each is in nats, for each pixel and class."""

import cv2
import numpy as np

from segem._core import GRID_PIXELS, FeatureMap, Grid
from segem._ops import DomainTransform
from segem._pipeline._state import Prior

#: A log prior that no evidence outweighs.
CERTAIN = np.float32(1e4)

# Tuned on BSDS500 train; stored models depend on them. A wider prior scores about the same, and
# erases small objects.
_STRENGTH = 20.0  # the log prior of a label that all the neighbours have
_SIGMA_SPACE, _SIGMA_RANGE = 10.0, 30.0
_LEAST_PURITY = 0.02
# By pixels. Tuned on the even-numbered specimens; stored models depend on them too.
_COUPLING, _SIGMA = 3.0, 1.0
#: How far around a pixel `neighbourhood` looks.
NEIGHBOURHOOD_RADIUS = 3


def smoothness(features: FeatureMap, smooth: float) -> Prior:
    """A Potts prior: a pixel leans towards the labels of its neighbours on its side of an edge."""
    usual = Grid.within(features.grid.image, GRID_PIXELS)
    sigma_space = _SIGMA_SPACE * max(1, max(features.grid.shape) / max(usual.shape))
    neighbours = DomainTransform(features.smooth_guide, sigma_space, _SIGMA_RANGE)
    # Where a colour is mixed, the prior counts for that much more.
    strength = (smooth * _STRENGTH / np.maximum(features.purity, _LEAST_PURITY))[..., None]
    return lambda q: neighbours(q) * strength if q.any() else None


def neighbourhood(smooth: float) -> Prior:
    """A Potts prior over a few pixels: it removes speckle, and keeps thin and small things."""
    taps = cv2.getGaussianKernel(2 * NEIGHBOURHOOD_RADIUS + 1, _SIGMA, cv2.CV_32F)
    scaled = np.float32(smooth * _COUPLING) * taps

    def prior(q: np.ndarray) -> np.ndarray | None:
        if not q[0, 0].any():
            return None
        around = np.empty((q.shape[2], *q.shape[:2]), np.float32)
        for c, plane in enumerate(around):
            cv2.sepFilter2D(q[..., c], -1, taps, scaled, plane)
        return np.moveaxis(around, 0, 2)

    return prior


def fixed(log_prior: np.ndarray) -> Prior:
    """A term that does not depend on the other pixels' labels."""
    return lambda _: log_prior
