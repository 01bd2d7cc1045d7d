"""Position as a feature: it favours compact segments, and cuts large ones into blobs."""

from typing import Any

import numpy as np

from segem.features._color import View


def position(image: Any) -> np.ndarray:
    """(H, W, 2) float32: each pixel's x and y, as shares of the image's longer side."""
    return coordinates(View.of(image))


def coordinates(view: View) -> np.ndarray:
    y, x = np.indices(view.lightness.shape, np.float32)
    return np.dstack([x, y]) / max(x.shape)
