"""Roughness, which tells apart phases of one grey."""

from typing import Any

import cv2
import numpy as np

from segem._ops import blur, square
from segem.features._view import View

# In pixels. Stored models depend on them.
_DETAIL, _POOLING = 2.0, 2.5
_WIDEST_EDGE = 17


def roughness(image: Any) -> np.ndarray:
    """How far the lightness strays from its local mean, in areas where it does so throughout.

    Parameters
    ----------
    image : (H, W) or (H, W, C) array

    Returns
    -------
    (H, W, 1) float32
        In units of CIELAB's L. A lone edge, line or dot adds nothing.
    """
    return of_view(View.of(image))


def of_view(view: View) -> np.ndarray:
    return amplitude(view.lightness)[..., None]


def amplitude(lightness: np.ndarray) -> np.ndarray:
    pooled = blur(np.abs(lightness - blur(lightness, _DETAIL)), _POOLING)
    return cv2.morphologyEx(pooled, cv2.MORPH_OPEN, square(_WIDEST_EDGE))
