"""EM over a window: motion says where the objects are, and their looks say where they end."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from segem._motion._moving._appearance import Appearance
from segem._motion._moving._meaning import second_opinion
from segem._motion._moving._motion import Motion
from segem._motion._moving._window import Still, Tracks

# Tuned on the 13 DAVIS 2016 sequences that scripts/eval_moving.py scores.
_ROUNDS = 6
_OPINIONS, _ROUNDS_EACH = 3, 2  # with a network
_MEMORY = 0.8
_PRIOR_WEIGHT, _LOCAL_WEIGHT = 0.8, 0.6
_DOUBT = 0.02  # no single cue is ever surer than this


def solve(window: Sequence[Still], is_rgb: bool) -> np.ndarray:
    """(n, h, w): the probability that each pixel belongs to something that moves on its own."""
    motion = Motion(window)
    if not motion.maps.any():
        return motion.maps
    tracks = Tracks(window, _MEMORY)
    appearance = Appearance(
        np.array([still.pixels for still in window]), is_rgb, tracks, motion.ground
    )
    by_motion = _log_odds(motion.maps)

    def refined(maps: np.ndarray, rounds: int, opinion: Any = 0, trust: float = 0) -> np.ndarray:
        for turn in range(rounds):
            if turn % 2 == 0:  # the dearest cue, and slow to change
                steady = _LOCAL_WEIGHT * appearance.local_odds(maps) + trust * opinion
            prior = (1 - trust) * (by_motion + _PRIOR_WEIGHT * _log_odds(maps))
            score = prior + steady + appearance.overall_odds(maps)
            maps = appearance.smoothed(tracks(1 / (1 + np.exp(-score))))
        return maps

    maps = refined(appearance.smoothed(motion.maps), _ROUNDS)
    if any(still.key for still in window):
        for _ in range(_OPINIONS):
            maps = refined(maps, _ROUNDS_EACH, *second_opinion(window, maps, tracks))
    return motion.proven(maps).clip(0, 1)


def _log_odds(maps: np.ndarray) -> np.ndarray:
    return np.log((maps + _DOUBT) / (1 + _DOUBT - maps))
