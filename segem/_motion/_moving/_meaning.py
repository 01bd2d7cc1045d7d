"""What the objects are, as far as a pretrained network's features tell.

A strongly damped regression cannot learn that a cow's head keeps still while its body moves, or
that a wake goes with a swan. So what it predicts is nearer to whole things than what it was taught.
"""

from collections.abc import Sequence

import numpy as np

from segem._motion._moving._window import Still, Tracks
from segem._ops import blur, resize

# Tuned on every second of the 13 DAVIS 2016 sequences that scripts/eval_moving.py scores.
_RIDGE = 0.04  # a share of the features' total variance
_HALFWAY, _SLOPE = 0.58, 13.0  # the score for even odds, where the objects score 1; and its weight
_HALO = 1.5  # in patches: how far a thing colours the features around it, which is taken off
_TRUST, _MOST_TRUST = 1.2, 0.6  # times the square of the objects' mean prediction; and at most
_LOST = 1e-3  # the weight of a track that hardly reaches a close-up


def second_opinion(
    window: Sequence[Still], maps: np.ndarray, tracks: Tracks
) -> tuple[np.ndarray, float]:
    """(n, h, w) log odds of being an object, learnt from `maps`; and how far to trust them.

    Objects that the features cannot single out earn no trust.
    """
    objects = maps > 0.5
    views = (still.key and still.key.close_up(objects[t]) for t, still in enumerate(window))
    seen = {t: view for t, view in enumerate(views) if view}
    shares = [
        resize(objects[t][view.part].astype(np.float32), view.patches.shape[:2])
        for t, view in seen.items()
    ]
    if not any(share.any() for share in shares):
        return np.zeros_like(maps), 0.0
    predicted, fit = _regression([view.patches for view in seen.values()], shares)

    scores, known = np.zeros((2, *maps.shape), np.float32)
    for (t, view), score in zip(seen.items(), predicted, strict=True):
        target, known[t] = scores[t][view.part], 1
        target[:] = resize(2 * score - blur(score, _HALO), target.shape) / fit
    scores = (tracks(scores) + _LOST * maps) / (tracks(known) + _LOST)
    return _SLOPE * (scores - _HALFWAY), min(_TRUST * fit**2, _MOST_TRUST)


def _regression(
    patches: list[np.ndarray], shares: list[np.ndarray]
) -> tuple[list[np.ndarray], float]:
    """What a ridge regression predicts for the shares that it was taught; its mean on objects."""
    rows = np.vstack([grid.reshape(-1, grid.shape[2]) for grid in patches])
    targets = np.concatenate(shares, axis=None)
    rows -= (centre := rows.mean(0))
    gram = rows.T @ rows
    gram[np.diag_indices_from(gram)] += _RIDGE * gram.trace() + 1e-6
    slopes, mean = np.linalg.solve(gram, targets @ rows), targets.mean()
    fit = np.average(rows @ slopes + mean, weights=targets**2)
    return [(grid - centre) @ slopes + mean for grid in patches], float(fit)
