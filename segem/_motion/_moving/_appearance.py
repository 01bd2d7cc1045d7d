"""How the objects look against their background, learnt from the current guess at both."""

import cv2
import numpy as np

from segem._motion._moving._window import Tracks, by_frames
from segem._ops import DomainTransform, Scaling, barrier_distance, blur
from segem._util import kernel

# Tuned on the 13 DAVIS 2016 sequences that scripts/eval_moving.py scores. Lengths are in grid
# pixels, and contrasts in colour units.
_CHROMA = 0.3  # video keeps hue at a lower resolution than stills do
_SIGMA_SPACE, _SIGMA_RANGE = 25.0, 20.0
_BIN = 4.0
_SURROUNDINGS = 25
_DISTINCT = 0.8  # a share of the objects' mean barrier distance
_SPACING, _LIKENESS = 4, 3.2
_ODDS = -4.0, 2.5  # colour may rule a pixel out more firmly than it may rule one in

_BINS = 32
_NEIGHBOURS = 3  # on each side


class Appearance:
    """The colours of a window's (n, h, w, C) pixels. Maps are (n, h, w) float32."""

    def __init__(
        self, pixels: np.ndarray, is_rgb: bool, tracks: Tracks, ground: np.ndarray
    ) -> None:
        self._colors = _colors(pixels, is_rgb)
        self._smoothers = [
            DomainTransform(color, _SIGMA_SPACE, _SIGMA_RANGE) for color in self._colors
        ]
        self._barrier = tracks(by_frames(_standing_out, self._colors, ground))
        bins = (self._colors / _BIN + _BINS / 2).clip(0, _BINS - 1).astype(np.int32)
        self._codes = (bins[..., 0] * _BINS + bins[..., 1]) * _BINS + bins[..., 2]

    def smoothed(self, maps: np.ndarray) -> np.ndarray:
        """Maps averaged among neighbours that look alike."""
        return by_frames(DomainTransform.__call__, self._smoothers, maps)

    def local_odds(self, maps: np.ndarray) -> np.ndarray:
        """Log odds that each pixel looks like the object beside it, and not like the ground."""
        return by_frames(_local_odds, self._colors, maps)

    def overall_odds(self, maps: np.ndarray) -> np.ndarray:
        """Log odds that each pixel has an object's colour, by histograms over the whole window."""
        typical = np.vdot(maps, self._barrier) / (maps.sum() + 1e-6)
        counts = np.zeros((_BINS**3, 2))
        for codes, share, barrier in zip(self._codes, maps, self._barrier, strict=True):
            distinct = np.minimum((barrier + 1) / (_DISTINCT * typical + 1), 1) ** 2
            _count(codes, share, distinct, cv2.blur(share, (_SURROUNDINGS, _SURROUNDINGS)), counts)
        objects, background = (counts / (counts.sum(0) + 1e-9) + 1e-5).T
        return np.log(objects / background).clip(*_ODDS).astype(np.float32).take(self._codes)


def _standing_out(color: np.ndarray, ground: np.ndarray) -> np.ndarray:
    return barrier_distance(blur(color, 0.8), ground)


@kernel(writes=("counts",))
def _count(
    codes: np.ndarray, share: np.ndarray, distinct: np.ndarray, near: np.ndarray, counts: np.ndarray
) -> None:
    """Add a frame to the (bins, 2) histograms of the objects and of the background `near` them.

    A wake, a shadow or dust moves with the object, but is not `distinct` from ground that reaches
    the border. Its colours are counted for the background.
    """
    for y in range(codes.shape[0]):
        for x in range(codes.shape[1]):
            counts[codes[y, x], 0] += share[y, x] ** 2 * distinct[y, x]
            counts[codes[y, x], 1] += (1 - share[y, x] * distinct[y, x]) ** 2 * (near[y, x] + 0.02)


def _colors(pixels: np.ndarray, is_rgb: bool) -> np.ndarray:
    """(n, h, w, 3) colour about 0, on one scale for all the frames: Lab, or the main components."""
    sample = pixels[::4, ::2, ::2].reshape(-1, pixels.shape[3])
    sample = sample[:: 1 + len(sample) // 20_000]
    scaling = Scaling.learn(sample, np.array([sample.min(0), sample.max(0)], float), is_rgb)
    colors = np.zeros((*pixels.shape[:3], 3), np.float32)
    for color, frame in zip(colors, pixels, strict=True):
        channels = scaling(frame)[..., :3]
        color[..., : channels.shape[2]] = channels
    if scaling.mix is None:
        colors[..., 1:] *= _CHROMA
    some = colors[::4, ::4, ::4].reshape(-1, 3)
    return colors - (some.min(0) + some.max(0)) / 2


@kernel()
def _local_odds(color: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The log ratio of two kernel densities, from the object and the ground close to each pixel.

    It tells a leg from the sand beside it, though sand elsewhere has the colour of the leg.
    """
    height, width = share.shape
    reach, one, sharpness = _NEIGHBOURS * _SPACING, np.float32(1), np.float32(_LIKENESS**-2)
    odds = np.zeros((height, width), np.float32)
    for y in range(height):
        for x in range(width):
            if share[y, x] < 0.02:
                continue
            like_object = like_ground = np.float32(0)
            objects = ground = one
            for v in range(max(y - reach, y % _SPACING), min(y + reach + 1, height), _SPACING):
                for u in range(max(x - reach, x % _SPACING), min(x + reach + 1, width), _SPACING):
                    if v == y and u == x:
                        continue
                    squared = np.float32(0)
                    for c in range(3):
                        squared += (color[y, x, c] - color[v, u, c]) ** 2
                    alike = one / (one + squared * sharpness) ** 2
                    inside, outside = share[v, u] ** 2, (one - share[v, u]) ** 2
                    like_object += alike * inside
                    like_ground += alike * outside
                    objects += inside
                    ground += outside
            odds[y, x] = np.log((like_object / objects + 3e-3) / (like_ground / ground + 3e-3))
    return odds
