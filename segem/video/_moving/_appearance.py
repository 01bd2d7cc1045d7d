"""How the objects look against their background, learnt from the current guess at both."""

import cv2
import numpy as np

from segem._jit import kernel
from segem.features._filters import blur
from segem.features._scaling import Scaling
from segem.features._smoothing import EdgeAware
from segem.video._moving._barrier import enclosure
from segem.video._moving._window import Tracks

# Tuned on the 13 DAVIS 2016 sequences that scripts/eval_moving.py scores. Lengths are in cells,
# and contrasts in units of tone.
_CHROMA = 0.3  # video keeps hue at a lower resolution than stills do
_REACH, _CONTRAST = 25.0, 20.0
_BIN = 4.0
_SURROUNDINGS = 25
_DISTINCT = 0.8  # a share of the objects' mean enclosure
_SPACING, _LIKENESS = 4, 3.2
_ODDS = -4.0, 2.5  # colour may rule a cell out more firmly than it may rule one in

_BINS = 32
_NEIGHBOURS = 3  # on each side


class Appearance:
    """The colours of a window's (n, h, w, C) pixels. Maps are (n, h, w) float32."""

    def __init__(
        self, pixels: np.ndarray, is_rgb: bool, tracks: Tracks, ground: np.ndarray
    ) -> None:
        self._tones = _tones(pixels, is_rgb)
        self._smoothers = [EdgeAware(tone, _REACH, _CONTRAST) for tone in self._tones]
        self._enclosure = tracks(
            np.array(
                [enclosure(blur(tone, 0.8), g) for tone, g in zip(self._tones, ground, strict=True)]
            )
        )
        bins = (self._tones / _BIN + _BINS / 2).clip(0, _BINS - 1).astype(np.int32)
        self._codes = (bins[..., 0] * _BINS + bins[..., 1]) * _BINS + bins[..., 2]

    def smoothed(self, maps: np.ndarray) -> np.ndarray:
        """Maps averaged among neighbours that look alike."""
        return np.array([smooth(m) for smooth, m in zip(self._smoothers, maps, strict=True)])

    def local_odds(self, maps: np.ndarray) -> np.ndarray:
        """Log odds that each cell looks like the object beside it, and not like the ground."""
        frames = zip(self._tones, maps, strict=True)
        return np.array([_local_odds(tone, share) for tone, share in frames])

    def overall_odds(self, maps: np.ndarray) -> np.ndarray:
        """Log odds that each cell has an object's colour, by histograms over the whole window."""
        # A wake, a shadow or dust moves with the object, but looks like ground that reaches the
        # border. Its colours are counted for the background.
        typical = np.vdot(maps, self._enclosure) / (maps.sum() + 1e-6)
        distinct = np.minimum((self._enclosure + 1) / (_DISTINCT * typical + 1), 1) ** 2
        # The background that must be told from an object is that around it.
        near = np.array([cv2.blur(m, (_SURROUNDINGS, _SURROUNDINGS)) for m in maps]) + 0.02
        objects = self._histogram(maps**2 * distinct)
        background = self._histogram((1 - maps * distinct) ** 2 * near)
        return np.log(objects / background).clip(*_ODDS).astype(np.float32)[self._codes]

    def _histogram(self, weights: np.ndarray) -> np.ndarray:
        counts = np.bincount(self._codes.ravel(), weights.ravel(), _BINS**3)
        return counts / (counts.sum() + 1e-9) + 1e-5


def _tones(pixels: np.ndarray, is_rgb: bool) -> np.ndarray:
    """(n, h, w, 3) tone about 0, on one scale for all the frames: Lab, or the main components."""
    sample = pixels[::4, ::2, ::2].reshape(-1, pixels.shape[3])
    sample = sample[:: 1 + len(sample) // 20_000]
    scaling = Scaling.learn(sample, np.array([sample.min(0), sample.max(0)], float), is_rgb)
    tones = np.zeros((*pixels.shape[:3], 3), np.float32)
    for tone, frame in zip(tones, pixels, strict=True):
        channels = scaling(frame)[..., :3]
        tone[..., : channels.shape[2]] = channels
    if scaling.mix is None:
        tones[..., 1:] *= _CHROMA
    some = tones[::4, ::4, ::4].reshape(-1, 3)
    return tones - (some.min(0) + some.max(0)) / 2


@kernel()
def _local_odds(tone: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The log ratio of two kernel densities, from the object and the ground close to each cell.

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
                        squared += (tone[y, x, c] - tone[v, u, c]) ** 2
                    alike = one / (one + squared * sharpness) ** 2
                    inside, outside = share[v, u] ** 2, (one - share[v, u]) ** 2
                    like_object += alike * inside
                    like_ground += alike * outside
                    objects += inside
                    ground += outside
            odds[y, x] = np.log((like_object / objects + 3e-3) / (like_ground / ground + 3e-3))
    return odds
