"""A satellite's view of a valley, in six bands like Landsat's."""

import cv2
import numpy as np
from scipy.spatial import KDTree

from _samples.drawing import blurred, exposed, mottle, placed

SHAPE = 240, 320
BANDS = "blue", "green", "red", "nir", "swir1", "swir2"
#: Typical reflectances, in thousandths. The classes are numbered in this order.
SPECTRA = {
    "bare": (95, 135, 175, 255, 340, 280),
    "crops": (42, 82, 55, 420, 215, 110),
    "forest": (25, 46, 30, 285, 135, 58),
    "town": (125, 135, 145, 215, 215, 180),
    "water": (48, 58, 38, 22, 12, 9),
}
BARE, CROPS, FOREST, TOWN, WATER = range(1, 6)
_FINER = 3  # the ground is drawn finer than the sensor sees it, so that borders are mixed


def valley():
    """The (H, W, 6) bands, and each pixel's class."""
    rng, shape = np.random.default_rng(1), tuple(_FINER * side for side in SHAPE)
    y, x = np.indices(shape) / _FINER
    along_roads = placed(np.dstack([x, y]), 0, 0.3) * (1, 0.7)
    plots = np.mgrid[-90:330:13, -10:260:13].reshape(2, -1).T
    plots = plots + rng.normal(0, 1.6, plots.shape)
    fields = KDTree(plots).query(along_roads, p=np.inf)[1]
    from_river = np.abs(y - 60 - 0.35 * x - 22 * np.sin(x / 24) - 9 * np.sin(x / 9.5 + 1))
    hills = mottle(rng, shape, 4, 12, 36)

    classes = rng.choice([BARE, CROPS], len(plots), p=[0.35, 0.65])[fields]
    classes[hills + np.abs(y - 60 - 0.35 * x) / 45 > 1.7] = FOREST
    classes[np.hypot(x - 150, y - 118) + 7 * mottle(rng, shape, 3, 10) < 32] = TOWN
    classes[from_river < 3] = WATER
    classes[np.hypot((x - 280) / 1.6, y - 165) + 5 * hills < 19] = WATER

    spectra = np.float32(list(SPECTRA.values()))
    ground = spectra[classes - 1]
    slopes = np.gradient(blurred(hills, 3), axis=1)
    ripeness = rng.uniform(0, 0.25, len(plots))[fields]
    gardens = (0.15 * mottle(rng, shape, 2) + 0.1).clip(0)
    for label, other, share in (
        (CROPS, BARE, ripeness),
        (BARE, CROPS, ripeness),
        (TOWN, FOREST, gardens),
    ):
        ground += ((classes == label) * share)[..., None] * (spectra[other - 1] - ground)
    brightness = [
        *[rng.normal(1, 0.05, len(plots))[fields]] * 2,
        1 + 0.1 * slopes / slopes.std(),
        1 + 0.15 * mottle(rng, shape, 1.5),
        1,
    ]
    ground *= (np.choose(classes - 1, brightness) + 0.02 * mottle(rng, shape, 2, 6))[..., None]
    seen = ground.reshape(SHAPE[0], _FINER, SHAPE[1], _FINER, -1).mean((1, 3))
    return exposed(seen, rng, 2, np.uint16), np.uint8(classes[1::_FINER, 1::_FINER])


def training_squares(classes, each=4, half=3):
    """(name, (x0, y0, x1, y1)) of some squares that lie well inside each class."""
    rng = np.random.default_rng(0)
    for label, name in enumerate(SPECTRA, 1):
        square = np.ones((2 * half + 3,) * 2, np.uint8)
        room = cv2.erode(np.uint8(classes == label), square, borderValue=0)
        for y, x in rng.choice(np.argwhere(room), each, replace=False).tolist():
            yield name, (x - half, y - half, x + half + 1, y + half + 1)
