"""What moves on its own, as far as the flow alone can tell."""

from collections.abc import Sequence

import cv2
import numpy as np

from segem._motion._moving._window import Still, Tracks, by_frames
from segem._ops import barrier_distance, border, length

# Tuned on the 13 DAVIS 2016 sequences that scripts/eval_moving.py scores.
_MEMORY = 0.9
_UNPROVEN = 0.6  # the share of its speed that a pixel keeps without proof
_HALFWAY = 0.33  # a pixel with this share of the objects' speed is as likely to move as not
_PROVEN_SHARE = 0.08  # of a region's area
# Set by hand, on generated clips with noise and compression.
_SLOWEST = 0.02  # in grid pixels a frame
_PROVEN_PIXELS = 2.0
_INTRUDER = 8.0  # times the speed that three quarters of the border stay under


class Motion:
    """`maps` is (n, h, w), from 0 to 1: how surely each pixel of a window moves on its own.

    `ground` is (n, h, w) bool, and says which pixels of the border can be taken for background.
    """

    def __init__(self, window: Sequence[Still]) -> None:
        tracks = Tracks(window, _MEMORY)
        self._proof = tracks(np.array([_mean([s.proof for s in still.steps]) for still in window]))
        # Ripples, leaves and noise go to and fro, so that their velocities cancel along a track.
        velocity = np.array([still.velocity for still in window])
        drift = np.stack([tracks(velocity[..., axis].copy()) for axis in (0, 1)], -1)
        self.ground = np.array([_ground(frame) for frame in drift])
        speed = by_frames(_speed, window, drift, self.ground)
        speed *= _UNPROVEN + (1 - _UNPROVEN) * self._proof
        self.maps = self.proven(tracks(self._moves(speed)))

    def proven(self, maps: np.ndarray) -> np.ndarray:
        """(n, h, w) maps without the regions whose brightness shows no motion of their own.

        Some flow is always the fastest, even where nothing moves.
        """
        kept = maps.copy()
        for frame, proof in zip(kept, self._proof, strict=True):
            count, regions = cv2.connectedComponents((frame > 0.25).view(np.uint8))
            areas = np.bincount(regions.ravel(), minlength=count)
            proofs = np.bincount(regions.ravel(), proof.ravel(), count)
            doubtful = proofs < np.maximum(_PROVEN_SHARE * areas, _PROVEN_PIXELS)
            doubtful[0] = doubtful[1:].all()  # faint values matter only as the rim of an object
            frame[doubtful[regions]] = 0
        return kept

    def _moves(self, speed: np.ndarray) -> np.ndarray:
        """Speeds as shares from 0 to 1, judged against the objects of each frame."""
        fastest = np.quantile(speed[:, ::2, ::2], 0.99, axis=(1, 2))
        # An object too small to reach that quantile shows its speed where there is proof.
        proven = (speed * self._proof).sum((1, 2)) / (self._proof.sum((1, 2)) + 1)
        halfway = np.maximum(_HALFWAY * np.maximum(fastest, proven), _SLOWEST)
        odds = (speed / halfway[:, None, None].astype(np.float32)) ** 2
        return odds / (1 + odds)


def _speed(still: Still, drift: np.ndarray, ground: np.ndarray) -> np.ndarray:
    """(h, w), less parallax: that reaches the border by small changes, and an object does not."""
    momentary = _mean([barrier_distance(step.own, ground) * step.trust for step in still.steps])
    lasting = barrier_distance(drift, ground) * _mean([step.trust for step in still.steps])
    return np.sqrt(momentary * lasting)


def _ground(drift: np.ndarray) -> np.ndarray:
    """(h, w) bool: false on pixels too fast for near ground going by: an object that comes in."""
    speed = length(drift)
    return speed <= _INTRUDER * np.quantile(border(speed), 0.75) + _SLOWEST


def _mean(maps: list[np.ndarray]) -> np.ndarray:
    return np.array(maps, np.float32).mean(0)
