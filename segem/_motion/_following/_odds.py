"""The learnt prior: how much each cue counts, given the others."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from segem._motion._following._cues import Cues
from segem._ops import Net

#: `scripts/fit_following.py` writes it.
ODDS_FILE = Path(__file__).with_name("odds.npz")
#: Steps of mean-field EM. Each has a net of its own.
STEPS = 2


class Prior:
    """A term of the log prior. Each call takes the next net. `inputs` are what each was given."""

    def __init__(self, cues: Cues, more: Sequence[np.ndarray], nets: Sequence[Net]) -> None:
        self._cues, self._fixed, self._nets = cues, [*more, *cues.fixed], iter(nets)
        self.inputs: list[np.ndarray] = []

    def __call__(self, q: np.ndarray) -> np.ndarray:
        guess = np.ascontiguousarray(q[..., 1])
        planes = np.array([*self._cues.of_guess(guess), *self._fixed], np.float32)
        self.inputs.append(planes.reshape(len(planes), -1))
        odds = next(self._nets)(self.inputs[-1]).reshape(guess.shape)
        return np.moveaxis(np.array([0 * odds, odds]), 0, 2)


@cache
def learnt(is_deep: bool) -> list[Net]:
    kind = "deep" if is_deep else "plain"
    with np.load(ODDS_FILE) as file:
        return [Net(file[f"{kind}.{n}.hidden"], file[f"{kind}.{n}.output"]) for n in range(STEPS)]
