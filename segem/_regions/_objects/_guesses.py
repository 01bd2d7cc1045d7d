"""Cues that follow from a guess at the object: how well each region would fit into it."""

import numpy as np

from segem._ops import softmax
from segem._regions._objects._scene import Scene
from segem._regions._objects._seeds import Seeds, logit

_UNSEEN = 0.003
_OWN_KIN = 0.75, 0.9  # from not at all to wholly. Tuned on drawn shapes and BSDS500 train
_LINES = np.linspace(0.08, 0.92, 15)[:, None]  # across the box, as shares of its side


def guess_cues(scene: Scene, seeds: Seeds, guess: np.ndarray) -> list[np.ndarray]:
    """(n,) cues, given each region's probability of being in the object."""
    cues = [logit(guess), *logit(_by_kin(scene, seeds, guess)), *_by_looks(scene, guess)]
    cues += _by_shape(scene, seeds, guess)
    return [*cues, *_by_lines(scene, seeds, guess)] if seeds.has_box else cues


def _by_kin(scene: Scene, seeds: Seeds, guess: np.ndarray) -> np.ndarray:
    """(kinds, n): the mean guess of the regions that are alike or near.

    A plain object or ground may be a single region, for which no other speaks. So one that is
    most of its side of the guess, within the box, is its own kin.
    """
    masses = np.array([guess, 1 - guess]) ** 2 * seeds.boxed * scene.areas
    shares = (masses / (masses.sum(1, keepdims=True) + 1e-12)).max(0)
    own = np.interp(shares, _OWN_KIN, (0, 1)) * seeds.has_box
    return ((1 - own) * (scene.averages @ guess) + own * guess).clip(0, 1)


def _by_looks(scene: Scene, guess: np.ndarray) -> list[np.ndarray]:
    """Log likelihood ratios, under models of the object and the rest that are fitted anew."""
    weights = np.array([guess, 1 - guess]) ** 2 * scene.areas
    weights /= weights.sum(1, keepdims=True) + np.float32(1e-12)
    cues = [h @ np.subtract(*np.log(weights @ h + _UNSEEN)) for h in scene.histograms]
    cues += [np.subtract(*np.log(weights @ alike + _UNSEEN)) for alike in scene.likeness]
    for rows in scene.embeddings:
        means = weights @ rows
        axis = means[0] - means[1]
        cues.append((rows - means.mean(0)) @ axis / (axis @ axis + 0.01))
    return cues


def _by_shape(scene: Scene, seeds: Seeds, guess: np.ndarray) -> list[np.ndarray]:
    """The nodes of the tree that resemble the guess, and the ellipse that does."""
    members, masses = scene.nodes.members, guess * scene.areas
    total, common = masses.sum() + 1e-9, members @ masses
    ious = common / (members @ scene.areas + total - common)
    offsets = scene.centres - masses @ scene.centres / total
    covariance = offsets.T * masses @ offsets / total + 1e-4 * np.eye(2)
    return [
        softmax((15 * ious + 0.7 * scene.nodes.persistence)[None])[0] @ members,
        ious.max(),
        np.log(total / (seeds.boxed @ scene.areas + 1e-9) + 1e-3),
        np.log((offsets @ np.linalg.inv(covariance) * offsets).sum(1) + 0.5),
    ]


def _by_lines(scene: Scene, seeds: Seeds, guess: np.ndarray) -> list[np.ndarray]:
    """The object nears all four sides, so every row and column of the box holds some of it.

    The cues say how far a region leads on some line, and how much that line needs it.
    """
    cues = []
    for axis in (0, 1):
        lines = seeds.box[axis] + 2 * seeds.radii[axis] * _LINES
        crossed = (scene.bounds[:, axis] <= lines) & (lines <= scene.bounds[:, axis + 2])
        best = (crossed * guess).max(1, keepdims=True)
        leads = crossed * (guess + 0.01) / (best + 0.01)
        cues += [leads.max(0), (leads * (1 - best)).max(0)]
    return cues
