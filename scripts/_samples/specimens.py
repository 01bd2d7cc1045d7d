"""Two micrographs."""

import numpy as np
from scipy.spatial import KDTree

from _samples.drawing import blurred, exposed, mottle, placed, polygon

SHAPE = 384, 512


def nuclei(count=150):
    """A fluorescent stain of nuclei, many of which touch; and their ids."""
    rng, turn = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 48)
    light, ids = np.zeros(SHAPE, np.float32), np.zeros(SHAPE, np.uint8)
    chromatin, centre = 1 + 0.16 * mottle(rng, SHAPE, 1, 2), np.zeros(2)
    while ids.max() < count:
        if rng.random() < 0.8:  # beside the last one, as after a division
            centre = centre + placed(np.array([rng.uniform(17, 22), 0]), 0, rng.uniform(0, 7))
        else:
            centre = rng.uniform(0, SHAPE[::-1])
        radius = rng.normal(9.5, 1.1) * (1 + 0.04 * np.sin(3 * turn + rng.uniform(0, 7)))
        stretch = rng.uniform(1, 1.25)
        outline = np.column_stack([np.cos(turn) * stretch, np.sin(turn) / stretch])
        cover = polygon(SHAPE, placed(outline * radius[:, None], centre, rng.uniform(0, 7)))
        inside = cover > 0.5
        if inside.sum() > 150 and np.mean(ids[inside] > 0) < 0.05:
            dome = cover * (0.4 + 0.6 * blurred(cover, 3))
            light = np.maximum(light, dome * rng.lognormal(5.2, 0.25))
            ids[inside] = ids.max() + 1
    photons = blurred(light * chromatin, 1) + 0.15 * blurred(light, 12) + 20
    return exposed(rng.poisson(photons), rng, 2, np.uint16), ids


def alloy():
    """A polished section, lit from one side: 1 is the matrix, 2 a bright phase and 3 pores."""
    rng = np.random.default_rng(0)
    places = np.stack([*np.indices(SHAPE)], -1) + 2.5 * np.dstack(
        [mottle(rng, SHAPE, 5) for _ in "yx"]
    )
    distances, grains = KDTree(rng.uniform(0, SHAPE, (170, 2))).query(places, 2)
    from_border = distances[..., 1] - distances[..., 0]
    phases = np.where(blurred(from_border, 1.5) < 4.6 + 3.2 * mottle(rng, SHAPE, 3, 7), 2, 1)
    phases[mottle(rng, SHAPE, 4) > 1.85] = 3
    shades = np.choose(phases - 1, [rng.normal(125, 3, 170)[grains[..., 0]], 190, 45])
    y, x = np.indices(SHAPE)
    lamp = 0.4 + 0.8 * np.exp(-((x - 400) ** 2 + (y - 110) ** 2) / (2 * 230**2))
    picture = blurred(shades + 2 * mottle(rng, SHAPE, 1, 3), 0.8) * lamp
    return exposed(picture, rng, 4), np.uint8(phases)
