"""The learnt odds that a region belongs to the object. Small nets refine a guess in turn.

One chain of nets answers a box, or a first click. Another corrects that answer by the other seeds.
"""

from functools import cache
from pathlib import Path

import numpy as np

from segem._ops import Net
from segem._regions._objects._guesses import guess_cues
from segem._regions._objects._scene import Scene
from segem._regions._objects._seeds import Seeds, seed_cues

#: `scripts/fit_object_odds.py` writes it.
OBJECT_ODDS_FILE = Path(__file__).with_name("object_odds.npz")


#: By the `Question.kind` that each answers.
Chains = dict[str, list[Net]]


class Question:
    """Which regions do these seeds mean? `before` is an answer that they are to correct.

    `guess` is each region's probability so far.
    """

    def __init__(self, scene: Scene, seeds: Seeds, before: np.ndarray | None = None) -> None:
        self.scene, self.seeds, self.before = scene, seeds, before
        self._cues, self._start = seed_cues(scene, seeds, before)
        self.kind = "box" if seeds.has_box else "click"
        self.kind += "-corrected" * (before is not None) + "-deep" * bool(scene.embeddings)
        self.start_again()

    def start_again(self) -> None:
        self.guess = self._start

    def cues(self) -> np.ndarray:
        """(n, d), for the next net."""
        cues = *self._cues, *guess_cues(self.scene, self.seeds, self.guess)
        return np.array(np.broadcast_arrays(*cues), np.float32).T


def object_shares(
    scene: Scene, seeds: Seeds, before: np.ndarray | None = None, chains: Chains | None = None
) -> np.ndarray:
    """(n,): each region's probability of being in the object."""
    if len(scene.areas) == 1:
        return seeds.obeyed(np.ones(1))
    question = Question(scene, seeds, before)
    for net in (chains or learnt())[question.kind]:
        question.guess = seeds.obeyed(net.probabilities(question.cues()))
    return settled(question)


def settled(question: Question) -> np.ndarray:
    """The guess, but an answer changes only in patches that hold a seed, and in its direction.

    So a click does not take in a look-alike, nor does a correction undo what is right elsewhere.
    """
    scene, seeds, guess = question.scene, question.seeds, question.guess
    if question.before is None and seeds.has_box:
        return guess
    before = np.where(guess > 0.5, 0, guess) if question.before is None else question.before
    was, now = before > 0.5, guess > 0.5
    gained = _reached(scene, seeds.inside, now & ~was)
    lost = _reached(scene, seeds.outside, was & ~now)
    return np.where(gained | lost | seeds.inside | seeds.outside, guess, before)


@cache
def learnt() -> Chains:
    chains: Chains = {}
    with np.load(OBJECT_ODDS_FILE) as file:
        for name in sorted(name for name in file if name.endswith(".hidden")):
            kind, turn, _ = name.split(".")
            net = Net(file[name], file[f"{kind}.{turn}.output"])
            chains.setdefault(kind, []).append(net)
    return chains


def _reached(scene: Scene, starts: np.ndarray, passable: np.ndarray) -> np.ndarray:
    """The passable regions that a path of such regions joins to one of the `starts`."""
    reached = front = starts & passable
    while front.any():
        front = scene.contacts[front].any(0) & passable & ~reached
        reached = reached | front
    return reached
