"""The lightness around a pixel at several scales, which tells apart classes of one colour."""

import cv2
import numpy as np

from segem._ops import blur, by_channels, square

# In pixels. Tuned on the marked specimens; stored models depend on them.
_SCALES = 2, 4, 8
_CALM = 1.5  # the blur under which the darkest and the brightest are sought

#: How far around a pixel `context` looks.
CONTEXT_MARGIN = 5 * max(_SCALES)


def context(lightness: np.ndarray) -> np.ndarray:
    """(h, w, 12): at each scale the mean, the deviation, the least and the most."""
    calm, planes = blur(lightness, _CALM), []
    for scale in _SCALES:
        mean, around = _smoothed(lightness, scale), square(4 * scale + 1)
        deviation = np.sqrt(np.abs(_smoothed((lightness - mean) ** 2, scale)))
        planes += [mean, deviation, cv2.erode(calm, around), cv2.dilate(calm, around)]
    return cv2.merge(planes)


def surround(color: np.ndarray) -> np.ndarray:
    """(h, w, c): the colour of the nearest pixels, which is surer than a noisy pixel's own."""
    return by_channels(lambda part: _smoothed(part, _SCALES[0]), color)


def _smoothed(values: np.ndarray, sigma: int) -> np.ndarray:
    """Nearly a Gaussian blur, at a cost that does not grow with it."""
    box = (2 * int(1.25 * sigma) + 1,) * 2
    return cv2.blur(cv2.blur(values, box), box)
