"""Photos of green and of yellow leaves on gravel."""

import numpy as np

from _samples.drawing import (
    blurred,
    exposed,
    mottle,
    paint,
    placed,
    polygon,
    shifted,
    texture,
    tinted,
)

SHAPE = 240, 320
GRAVEL, YELLOW, GREEN = 1, 2, 3
_COLORS = {GREEN: (78, 128, 52), YELLOW: (214, 164, 58)}


def leaves(seed):
    """A photo, each pixel's class, and each leaf's (class, middle, tip)."""
    rng = np.random.default_rng(seed)
    stones = np.roll(texture("gravel", (512, 512)), rng.integers(512, size=2), (0, 1))
    picture = tinted(0.3 + 0.7 * stones[: SHAPE[0], : SHAPE[1]], (128, 118, 106))
    classes, drawn = np.full(SHAPE, GRAVEL, np.uint8), []
    for label in (GREEN, YELLOW, *rng.choice([GREEN, YELLOW], rng.integers(3, 7))):
        while True:
            centre, angle = rng.uniform(35, np.subtract(SHAPE[::-1], 35)), rng.uniform(0, 7)
            length = rng.uniform(28, 44)
            cover, shades = _leaf(rng, centre, angle, length)
            if (classes[blurred(cover, 2) > 0.02] == GRAVEL).all():
                break
        picture *= 1 - 0.55 * blurred(shifted(cover, 3, 4, SHAPE), 2.5)[..., None]
        paint(picture, cover, tinted(shades, _COLORS[label] * rng.normal(1, 0.04, 3)))
        classes[cover > 0.5] = label
        drawn.append((label, centre, placed(np.array([length, 0]), centre, angle)))
    light = rng.uniform(0.85, 1.1) * (1 + 0.04 * mottle(rng, SHAPE, 40))
    return exposed(blurred(picture, 0.6) * light[..., None], rng, 2), classes, drawn


def _leaf(rng, centre, angle, length):
    """Its cover, and its shades: veins, and two halves that face the light differently."""
    along = np.linspace(-1, 1, 60)
    width = rng.uniform(0.4, 0.55) * (1 - along**2) * (1 - 0.3 * along)
    width *= 1 + 0.04 * np.sin(45 * along)
    outline = np.column_stack([np.r_[along, along[::-1]], np.r_[width, -width[::-1]]])
    pixels = np.dstack(np.indices(SHAPE)[::-1])
    u, v = np.moveaxis(placed(pixels - centre, 0, -angle), 2, 0)
    veins = np.exp(-(v**2)) + 0.5 * np.exp(-(((u - np.abs(v)) % 10 - 5) ** 2))
    shades = 0.95 + 0.25 * veins + 0.1 * np.tanh(v) * np.sin(angle)
    cover = polygon(SHAPE, placed(outline * length, centre, angle))
    return cover, shades + 0.04 * mottle(rng, SHAPE, 2, 6)
