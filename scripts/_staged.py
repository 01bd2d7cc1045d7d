"""Clips with one object's mask in every frame: DAVIS, and scenes that are staged from photos."""

from dataclasses import dataclass, replace

import _objects
import cv2
import eval_bsds
import numpy as np
from _common import dataset
from PIL import Image

import segem

SIZE = np.array([320, 224])
FRAMES = 18


def davis(half=None):
    """Yield (name, frames, masks) of all the clips, or of the even (0) or the odd (1) ones."""
    clips = sorted(dataset("video/davis/JPEGImages").iterdir())
    for clip in clips if half is None else clips[half::2]:
        yield clip.name, *davis_clip(clip.name)


def davis_clip(name, part=np.s_[:]):
    frames, truths = (
        sorted(dataset(f"video/davis/{kind}/{name}").iterdir())[part]
        for kind in ("JPEGImages", "Annotations")
    )
    return [np.asarray(Image.open(p)) for p in frames], [segem.read_labels(p) > 0 for p in truths]


def behind_a_post(frames, masks, photo, rng):
    """A strip of a photo sweeps over the clip, and hides the object in passing."""
    height, width = masks[0].shape
    wall, middle = cv2.resize(photo, (width, height)), len(frames) // 2
    x, _, across, _ = cv2.boundingRect(np.uint8(masks[middle]))
    reach = across * rng.uniform(0.55, 0.8)
    speed = rng.choice([-1, 1]) * max(across / 4, width / len(frames))
    for t, (frame, mask) in enumerate(zip(frames, masks, strict=True)):
        centre = x + across / 2 + speed * (t - middle)
        covers = (np.abs(np.arange(width) - centre) < reach) & (t > 0)
        yield np.where(covers[:, None], np.roll(wall, int(centre), 1), frame), mask & ~covers


@dataclass
class Actor:
    """An RGBA picture at a steady pace. It may turn, grow, bend, and pass into other light."""

    picture: np.ndarray
    start: np.ndarray
    velocity: np.ndarray
    scale: float = 1.0
    turn: float = 0.0
    growth: float = 0.0
    bend: float = 0.0
    light: float = 0.0

    def at(self, t, camera):
        y, x = np.indices(SIZE[::-1], np.float32)
        centre, side = self.start + self.velocity * t - camera, max(self.picture.shape)
        z = (x - centre[0] + 1j * (y - centre[1])) / self.scale
        z *= np.exp(t * (1j * self.turn - self.growth))
        z += (
            self.bend
            * side
            * (np.sin(9 * z.imag / side + t / 2) + 1j * np.sin(7 * z.real / side + t / 3))
        )
        z += (self.picture.shape[1] + 1j * self.picture.shape[0]) / 2
        layer = cv2.remap(self.picture, np.float32(z.real), np.float32(z.imag), cv2.INTER_LINEAR)
        reached = np.clip(4 * (t / FRAMES - (z.real + z.imag) / side / 2), 0, 1)
        gain = np.exp(self.light * reached)[..., None]
        return np.dstack([np.minimum((layer[..., :3] + 20.0) * gain - 20, 255), layer[..., 3]])


class Stage:
    """Things, look-alikes and walls before a backdrop. Pictures are from BSDS500, or drawn."""

    def __init__(self, split, seed):
        self.rng = np.random.default_rng(seed)
        self.photos = [photo for _, photo, _ in eval_bsds.photos(split)]
        self.things = [(photo, m) for _, photo, masks in _objects.bsds(split) for m in masks]

    def clip(self):
        """(frames, masks). The object may stand still, be hidden, or leave the picture."""
        rng = self.rng
        pan = rng.normal(0, 2.5, 2) * (rng.random() < 0.6)
        hero = self._actor(self._thing(), pan)
        backdrop = Actor(self._surface((2 * SIZE[1], 2 * SIZE[0])), SIZE / 2, np.zeros(2))
        behind, before = [backdrop], []
        for _ in range(rng.integers(3)):
            other = self._actor(self._thing(), pan)
            if rng.random() < 0.4:  # a twin, which keeps some way off
                side = max(hero.picture.shape) * rng.choice([-1, 1])
                aside = np.array([0, side * rng.uniform(0.5, 1.2)])
                other = replace(other, picture=hero.picture, start=other.start + aside)
            (behind if rng.random() < 0.5 else before).append(other)
        if rng.random() < 0.15:  # a part of the scenery, which only its given shape sets apart
            hero, backdrop = self._scenery()
            behind = [backdrop]
        if rng.random() < 0.5:
            before.append(self._wall(hero, pan))
        noise, light = rng.choice([0, 1.5, 5]), rng.normal(0, 0.01) * (rng.random() < 0.3)
        frames, masks = [], []
        for t in range(FRAMES):
            frame, mask = np.zeros((*SIZE[::-1], 3)), np.zeros(SIZE[::-1])
            for actor in (*behind, hero, *before):
                layer = actor.at(t, pan * t)
                alpha = layer[..., 3] / 255
                frame += alpha[..., None] * (layer[..., :3] - frame)
                mask += alpha * ((actor is hero) - mask)
            frame = frame * np.exp(light * t) + rng.normal(0, noise, frame.shape)
            frames.append(np.uint8(frame.clip(0, 255)))
            masks.append(mask > 0.5)
        if rng.random() < 0.15:
            frames = [frame[..., 1] for frame in frames]
        return (frames, masks) if masks[0].sum() > 50 else self.clip()

    def _actor(self, picture, pan):
        rng = self.rng
        velocity = np.clip(rng.normal(0, [7, 3]), -16, 16) * (rng.random() < 0.8)
        start = SIZE * rng.uniform(0.35, 0.65, 2) - (velocity - pan) * FRAMES / 2
        scale = np.exp(rng.uniform(np.log(20), np.log(150))) / max(picture.shape)
        picture = cv2.resize(picture, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
        changes = rng.normal(0, [0.04, 0.02, 0.04, 0.6]) * (rng.random(4) < 0.5) * velocity.any()
        return Actor(picture, start, velocity, 1.0, *changes)

    def _scenery(self):
        """An object that lies in its own photo, or any outline there; and that photo."""
        rng = self.rng
        photo, mask = self.things[rng.integers(len(self.things))]
        if rng.random() < 0.5:
            x, y = np.array(mask.shape[::-1]) * rng.uniform(0.35, 0.65, 2)
            outline = (x, y), tuple(rng.uniform(30, 150, 2)), rng.uniform(0, 180)
            mask = cv2.ellipse(np.zeros(mask.shape, np.uint8), outline, 1, -1)
        pictures = (np.dstack([photo, np.uint8(m) * 255]) for m in (mask, np.ones_like(mask)))
        return (Actor(picture, SIZE / 2, np.zeros(2)) for picture in pictures)

    def _wall(self, hero, pan):
        """It stands in the object's way, or comes to a slow object."""
        rng, side = self.rng, hero.picture.shape[1]
        velocity = np.array([rng.choice([-1, 1]) * rng.uniform(6, 14), 0])
        velocity *= abs(hero.velocity[0]) < 4
        start = hero.start + (hero.velocity - velocity) * FRAMES * 0.45
        picture = self._surface((2 * SIZE[1], max(4, int(side * rng.uniform(0.1, 1.8)))))
        return Actor(picture, start, velocity)

    def _thing(self):
        rng = self.rng
        if rng.random() < 0.6:
            photo, mask = self.things[rng.integers(len(self.things))]
        else:
            photo, mask = self._surface((120, 120))[..., :3], np.zeros((120, 120), np.uint8)
            outline = (60, 60), tuple(rng.uniform(45, 80, 2)), rng.choice([0, rng.uniform(0, 180)])
            if rng.random() < 0.5:
                cv2.ellipse(mask, outline, 1, -1)
            else:
                cv2.fillConvexPoly(mask, np.int32(cv2.boxPoints(outline)), 1)
        x0, y0, x1, y1 = _objects.box_around(mask)
        return np.dstack([photo, np.uint8(mask) * 255])[y0:y1, x0:x1]

    def _surface(self, shape):
        """Opaque RGBA: a photo, or a colour with some grain or none."""
        rng = self.rng
        if rng.random() < 0.7:
            photo = self.photos[rng.integers(len(self.photos))]
            rgb = np.pad(photo, ((0, shape[0]), (0, shape[1]), (0, 0)), "reflect")
            top, left = rng.integers(photo.shape[:2])
            rgb = rgb[top : top + shape[0], left : left + shape[1]]
        else:
            grain = cv2.GaussianBlur(rng.normal(0, 1, (*shape, 3)), (0, 0), rng.uniform(0.7, 3))
            rgb = rng.uniform(30, 225, 3) + grain / grain.std() * rng.choice([0, 8, 30])
        return np.uint8(np.dstack([rgb, np.full(shape, 255)]).clip(0, 255))
