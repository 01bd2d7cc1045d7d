"""With `deep`: what each patch matches in the remembered views."""

from collections.abc import Sequence

import numpy as np

from segem._motion._following._close_up import CloseUp, View
from segem._ops import resize

_BEST = 6  # matches that vote
_TEMPERATURE = 0.04  # in cosines
_MARGIN_GAIN = 4.0  # so that margins lie between about -1 and 1


def matched(near: CloseUp, views: Sequence[View]) -> np.ndarray:
    """(rows, columns): the share of the object in each patch's best matches."""
    cosines, shares = _compared(near, views)
    best = np.argpartition(-cosines, min(_BEST, len(shares) - 1), axis=1)[:, :_BEST]
    cosines = np.take_along_axis(cosines, best, 1)
    weights = np.exp((cosines - cosines.max(1, keepdims=True)) / _TEMPERATURE)
    return ((weights * shares[best]).sum(1) / weights.sum(1)).reshape(near.patches.shape)


def margins(near: CloseUp, view: View) -> np.ndarray:
    """(rows, columns): how much better each patch matches the view's object than its ground."""
    cosines, shares = _compared(near, [view])
    own, ground = (
        cosines[:, part >= part.max() / 2].max(1) for part in (shares, (1 - shares) ** 2)
    )
    return _MARGIN_GAIN * (own - ground).reshape(near.patches.shape)


def _compared(near: CloseUp, views: Sequence[View]) -> tuple[np.ndarray, np.ndarray]:
    """The (n, m) cosines with the views' patches, and the (m,) share of the object in those."""
    keys = np.vstack([_vectors(view.near) for view in views])
    shares = np.concatenate([resize(view.mask, view.near.patches.shape).ravel() for view in views])
    return _vectors(near) @ keys.T, shares


def _vectors(near: CloseUp) -> np.ndarray:
    """Three quarters into the network, a patch knows what it is part of, and still where it is."""
    layer = near.patches.directions[1]
    return layer.reshape(-1, layer.shape[2])
