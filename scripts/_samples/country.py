"""Two clips from a camera that moves: a drive past a tree, and a horse that walks behind one."""

import cv2
import numpy as np
import skimage.data

from _samples.drawing import blurred, exposed, mottle, paint, polygon, shifted, texture, tinted

SHAPE = 200, 320
_WIDE = SHAPE[0], 640


def drive(count=24):
    """The frames; their layers, from 1 at the back; and the frames without the tree."""
    rng = np.random.default_rng(0)
    sheets = (_hills(rng), 0.6), (_meadow(rng), 2.5), (_tree(rng, 235), 6)
    frames, layers, behind = [], [], []
    for t in range(count):
        picture, labels = np.zeros((*SHAPE, 3), np.float32), np.zeros(SHAPE, np.uint8)
        for label, (sheet, speed) in enumerate(sheets, 1):
            before = picture.copy()
            labels[_lay(picture, sheet, -speed * t)] = label
        frames.append(exposed(picture, rng, 1.5))
        layers.append(labels)
        behind.append(exposed(before, rng, 0))
    return frames, np.array(layers), behind


def horse(count=48):
    """The frames, and where the horse shows in each."""
    rng = np.random.default_rng(1)
    hills, meadow, tree = _hills(rng), _meadow(rng), _tree(rng, 270)
    outline = np.float32(~skimage.data.horse())
    cover = np.pad(cv2.resize(outline, None, fx=0.3, fy=0.3, interpolation=cv2.INTER_AREA), 8)
    relief = blurred(cover, 4)
    shades = 0.55 + 0.5 * relief + 2.5 * np.gradient(relief, axis=0)
    coat = tinted(shades + 0.07 * mottle(rng, cover.shape, 0.8, 3), (136, 82, 48))
    y, x = np.indices(cover.shape, np.float32)
    legs = (y / len(y) - 0.55).clip(0) * np.tanh((x - x.mean()) / 10)
    frames, masks = [], []
    for t in range(count):
        picture = np.zeros((*SHAPE, 3), np.float32)
        _lay(picture, hills, -0.4 * t)
        _lay(picture, meadow, -1.5 * t)
        stride = x + np.float32(14 * np.sin(t / 2.5)) * legs
        sheet = [cv2.remap(part, stride, y, cv2.INTER_LINEAR) for part in (cover, coat)]
        mask = _lay(picture, sheet, 4 + 3.7 * t, 72 + np.cos(t / 1.25))
        masks.append(mask & ~_lay(picture, tree, -3 * t))
        frames.append(exposed(picture, rng, 1.5))
    return frames, np.array(masks)


def _lay(picture, sheet, x, y=0):
    """Paint a (cover, colours) at (x, y), and say where it shows."""
    cover, colors = (shifted(part, x, y, SHAPE) for part in sheet)
    paint(picture, cover, colors)
    return cover > 0.5


def _below(rng, height, roughness, *sizes):
    skyline = height + roughness * mottle(rng, _WIDE, *sizes)[SHAPE[0] // 2]
    return np.float32(np.arange(SHAPE[0])[:, None] - skyline).clip(0, 1)


def _hills(rng):
    sky = np.linspace((96, 146, 214), (226, 232, 236), SHAPE[0], dtype=np.float32)
    picture = np.repeat(sky[:, None], _WIDE[1], 1)
    clouds = cv2.resize(mottle(rng, (SHAPE[0], 260), 1, 3, 8), _WIDE[::-1])
    paint(picture, (0.45 * clouds).clip(0, 0.9), 244)
    for height, color in (66, (122, 138, 164)), (94, (78, 108, 108)):
        rock = 1 + 0.07 * mottle(rng, _WIDE, 0.8, 2, 6)
        paint(picture, _below(rng, height, 9, 2, 8, 24), tinted(rock, color))
    return np.ones(_WIDE, np.float32), picture


def _meadow(rng):
    shades = 0.3 + 0.7 * texture("grass", _WIDE, 0.5) + 0.07 * mottle(rng, _WIDE, 4, 12)
    picture = tinted(shades, (118, 142, 62))
    for color in (214, 60, 48), (240, 214, 84):
        paint(
            picture, (mottle(rng, _WIDE, 0.9) + 0.6 * mottle(rng, _WIDE, 9) - 2.2).clip(0, 1), color
        )
    return _below(rng, 128, 3, 1, 20), picture


def _tree(rng, x):
    trunk = [(-17, 201), (-12, 150), (-12, 80), (-48, -1), (-33, -1), (-3, 52), (6, -1), (22, -1)]
    trunk += [(12, 70), (13, 150), (19, 201)]
    cover = polygon(_WIDE, np.add(trunk, (x, 0)))
    bark = cv2.resize(mottle(rng, (50, _WIDE[1]), 0.8, 2), _WIDE[::-1])
    roundness = 3 * np.gradient(blurred(cover, 5), axis=1)
    return cover, tinted(1 + 0.2 * bark + roundness, (92, 76, 62))
