"""Generated pictures for fitting the scale chooser: kinds that the public data has too few of.

Each function takes a random generator, and returns 8-bit grey or RGB pixels.
"""

import cv2
import numpy as np

from segem._methods._choice import STAIN_PAIRS

SHAPE = (240, 320)


def specimen(rng):
    """Phases, cells, fibres or lettering, in a few colours."""
    count = rng.choice([2, 2, 3, 4])
    labels = (_phases, _cells, _fibres, _lettering)[rng.integers(4)](rng, count)
    lightness = rng.permutation(np.linspace(50, 210, count))
    picture = (lightness[:, None] + rng.uniform(-45, 45, (count, 3)))[labels]
    if rng.random() < 0.4:
        picture *= 1 + rng.uniform(0, 0.1) * _field(rng, 150)[..., None]
    return _sometimes_grey(rng, _imaged(rng, picture, _log_uniform(rng, 1, 15)))


def tissue(rng):
    """A section by Beer and Lambert's law: nuclei, a second stain in zones, and empty spaces."""
    radius = _log_uniform(rng, 1.5, 9)
    zones = _step(_field(rng, _log_uniform(rng, 10, 50)) + rng.uniform(-0.5, 1), 0.3)
    spaces = _step(_field(rng, _log_uniform(rng, 4, 35)) - rng.uniform(0.3, 2), 0.1)
    crowding = rng.uniform(0, 0.5) * _field(rng, 30) - rng.uniform(0.7, 1.8)
    nuclei = _step(_field(rng, radius) + crowding, 0.15)
    first = rng.uniform(0.05, 0.3) + rng.uniform(0.3, 1.5) * nuclei
    second = rng.uniform(0.6, 1.8) * np.maximum(zones, rng.uniform(0, 0.4))
    amounts = np.dstack([first * _mottle(rng), second * _mottle(rng)]) * (1 - spaces[..., None])
    stains = rng.choice(STAIN_PAIRS) + rng.normal(0, 0.08, (2, 3))
    density = amounts @ stains.clip(0) + rng.uniform(0.02, 0.12) * _mottle(rng)[..., None]
    return _imaged(rng, rng.uniform(230, 255) * np.exp(-density), 2)


def fluorescence(rng):
    """One to three dyes, each in a channel of its own, that glow on a dark background."""
    picture = np.full((*SHAPE, 3), rng.uniform(2, 25))
    for channel in rng.permutation(3)[: rng.integers(1, 4)]:
        dyed = (_phases, _cells, _cells, _fibres)[rng.integers(4)](rng, 2)
        glow = cv2.GaussianBlur(np.float32(dyed), (0, 0), _log_uniform(rng, 0.5, 2))
        picture[..., channel] += rng.uniform(80, 200) * glow * _mottle(rng) ** 0.5
    return _imaged(rng, picture, _log_uniform(rng, 1, 8))


def mosaic(rng):
    """A few large regions that differ in texture, or in colour by about their own roughness."""
    count, kind, angle = rng.integers(2, 6), rng.integers(3), rng.uniform(0, np.pi)
    y, x = np.indices(SHAPE, np.float32)
    labels = np.argmin([np.hypot(y - a, x - b) for a, b in rng.integers(SHAPE, size=(count, 2))], 0)
    picture = np.zeros((*SHAPE, 3))
    for label in range(count):
        angle += rng.uniform(0.8, 2.3)
        along = x * np.cos(angle) + y * np.sin(angle)
        if kind == 0:
            colour, texture = 128, rng.uniform(25, 60) * np.sin(along * rng.uniform(0.6, 1.6))
        elif kind == 1:
            colour, texture = rng.normal(128, 4), rng.uniform(12, 30) * _weave(rng, along)
        else:
            colour = rng.uniform(70, 190, 3)
            texture = rng.uniform(0, 25) * _roughness(rng) + along * rng.uniform(0, 0.2)
        picture[labels == label] = colour + texture[labels == label, None]
    return _sometimes_grey(rng, _imaged(rng, picture, 3))


def scene(rng):
    """One large object, or land under a sky, against a shaded or a rough background."""
    y, x = np.indices(SHAPE, np.float32) / SHAPE[0]
    if rng.random() < 0.5:
        front = y + rng.uniform(0, 0.05) * _field(rng, 30) > rng.uniform(0.3, 0.8)
    else:
        distance = np.hypot(y - rng.uniform(0.3, 0.7), x - rng.uniform(0.4, 1))
        front = distance < rng.uniform(0.25, 0.45)
    rough = rng.uniform(12, 30) * _roughness(rng)
    behind = y * rng.uniform(20, 70) if rng.random() < 0.5 else rough
    picture = rng.uniform(70, 200, 3) + behind[..., None]
    picture[front] = rng.uniform(50, 180, 3) + rough[front, None]
    return _sometimes_grey(rng, _imaged(rng, picture, 3))


def still_life(rng):
    """Large objects in relief on an unevenly lit background, which no threshold finds whole."""
    y, x = np.indices(SHAPE, np.float32)
    background = rng.uniform(50, 190) + rng.uniform(-20, 20, 3)
    contrast = rng.uniform(50, 110) * (1 if background.mean() < 130 else -1)
    colour = background + contrast + rng.uniform(-25, 25, 3)
    relief = abs(contrast) * rng.uniform(0.2, 0.45) * _field(rng, _log_uniform(rng, 0.6, 1.5))
    relief *= np.exp(0.4 * _field(rng, 6))
    picture, is_free = np.full((*SHAPE, 3), background), np.ones(SHAPE, bool)
    size = _log_uniform(rng, 16, 50)
    for row, column in rng.integers(SHAPE, size=(rng.integers(8, 80), 2)):
        distance = np.hypot(y - row, (x - column) * rng.uniform(0.8, 1.2))
        inside = distance < size * rng.uniform(0.8, 1.2)
        if is_free[inside].all():
            picture[inside] = colour + rng.normal(0, 12) + relief[inside, None]
            is_free &= ~inside
    picture *= np.exp(rng.uniform(0.08, 0.25) * _field(rng, 120))[..., None]
    return _sometimes_grey(rng, _imaged(rng, picture, 2))


def _phases(rng, count):
    labels = np.zeros(SHAPE, np.uint8)
    for label in range(1, count):
        labels[_field(rng, _log_uniform(rng, 1.6, 12)) > rng.uniform(-0.3, 1.5)] = label
    return labels


def _cells(rng, count):
    labels = np.zeros(SHAPE, np.uint8)
    for place, size, label in _scattered(rng, count):
        axes = (size * rng.uniform(1.5, 2.5, 2)).tolist()
        cv2.ellipse(labels, (place, axes, rng.uniform(0, 180)), label, -1)
    return labels


def _fibres(rng, count):
    labels = np.zeros(SHAPE, np.uint8)
    for place, size, label in _scattered(rng, count):
        cv2.line(labels, place, _place(rng), label, int(size / 8) + 1)
    return labels


def _lettering(rng, count):
    labels = np.zeros(SHAPE, np.uint8)
    for (x, y), size, label in _scattered(rng, count):
        text, font = str(rng.integers(10**5)), cv2.FONT_HERSHEY_SIMPLEX
        cv2.putText(labels, text, (x * 4 // 5, y), font, 0.3 + size / 20, label, int(size / 10) + 1)
        if rng.random() < 0.2:
            cv2.rectangle(labels, (*_place(rng), int(2 * size), int(2 * size)), label, -1)
    return labels


def _scattered(rng, count):
    """Yield (place, size, label) for many small things, or for a few large ones."""
    size = _log_uniform(rng, 1.6, 36)
    for _ in range(int(_log_uniform(rng, 1, 8000 / size**2)) + 1):
        yield _place(rng), size, int(rng.integers(1, count))


def _place(rng):
    return rng.integers(SHAPE[::-1]).tolist()


def _log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def _field(rng, grain):
    """Smooth noise of unit variance. A coarse grain is drawn small and enlarged, for speed."""
    step = max(1, int(grain / 2))
    noise = rng.standard_normal([side // step + 2 for side in SHAPE], np.float32)
    noise = cv2.GaussianBlur(noise, (0, 0), grain / step)
    noise = cv2.resize(noise, SHAPE[::-1], interpolation=cv2.INTER_CUBIC)
    return (noise - noise.mean()) / noise.std()


def _roughness(rng):
    return _field(rng, _log_uniform(rng, 0.6, 3))


def _weave(rng, along):
    """Roughness, with wavering threads that may or may not stand out from it."""
    threads = np.sin(along * _log_uniform(rng, 0.4, 1.6) + 1.5 * _field(rng, 5))
    return _field(rng, _log_uniform(rng, 0.6, 2)) + rng.uniform(0, 1.5) * threads


def _mottle(rng):
    """A factor about 1, which varies at a fine and at a coarser grain."""
    return np.exp(rng.uniform(0.1, 0.4) * (_roughness(rng) + 0.6 * _field(rng, 6)))


def _step(values, softness):
    return (1 + np.tanh(values / softness / 2)) / 2


def _imaged(rng, picture, noise):
    """As a lens and a sensor leave it."""
    picture = cv2.GaussianBlur(np.float32(picture), (0, 0), rng.uniform(0.4, 1.0))
    picture += noise * rng.standard_normal(picture.shape, np.float32)
    return picture.clip(0, 255).astype(np.uint8)


def _sometimes_grey(rng, picture):
    return cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY) if rng.random() < 0.5 else picture
