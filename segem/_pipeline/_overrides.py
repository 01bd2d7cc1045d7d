"""Soft maps that lay what is known of single pixels over another."""

import math
from dataclasses import replace

import numpy as np

from segem._core import GRID_PIXELS, Grid, SoftMap, as_points
from segem._ops import (
    Window,
    blur,
    by_planes,
    normalised,
    one_hot,
    resize,
    sample_indices,
    tempered,
    where,
    winners,
)
from segem._pipeline._priors import CERTAIN
from segem._pipeline._state import State

# Between look-alike classes, a thin structure goes to the one that lies near: within about this
# many grid pixels, at odds of up to 1 / _FAR.
_NEAR, _FAR = 3.0, 1e-3
# The log prior of the class that the rest of it has there, so that a branch is not dappled.
_AGREEMENT, _VOTERS = 200.0, 2**16


class WithThin:
    """Gives each thin structure a class by its colour. With marks, only one that lies near."""

    def __init__(self, under: SoftMap, state: State, maps: np.ndarray, temperature: float) -> None:
        model, self._pyramid = state.model, state.features.pyramid
        assert self._pyramid.thin is not None
        self._thin = self._pyramid.thin
        self.margin, self._under, self._temperature = under.margin, under, temperature
        self._grid = Grid.within(self._pyramid.source.shape, GRID_PIXELS)
        self._membership = one_hot(model.classes, maps.shape[2])
        self._gaussians = replace(
            model.gaussians.marginal(slice(state.features.colors)),
            weights=np.ones(len(model.gaussians)),
        )
        self._classes, self._is_marked = model.classes, bool(state.prompts)
        self._votes: np.ndarray | None = None
        self._around = _spread(resize(one_hot(winners(maps), maps.shape[2]), self._grid.shape))
        # A class that is made of thin structures alone is nowhere on the grid, and so never far.
        # But strokes say which of them they mean.
        self._is_nowhere = (self._around.mean((0, 1)) < _FAR) & (not self._is_marked)
        if model.transform.thin_length:  # which is 0 in models of format 1
            self._votes = self._poll(model.settings.rng())

    def labels(self, window: Window) -> np.ndarray:
        labels, (thin, shares) = self._under.labels(window), self._in(window)
        labels[thin] = winners(shares)
        return labels

    def proba(self, window: Window) -> np.ndarray:
        maps, (thin, shares) = self._under.proba(window), self._in(window)
        maps[thin] = tempered(shares, self._temperature)
        return maps

    def _in(self, window: Window) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """The thin pixels' rows and columns in a window, and their (n, classes) probabilities."""
        y, x = where(self._thin.contrast[window])
        indices = (y + window[0].start) * self._grid.image[1] + x + window[1].start
        return (y, x), self._proba_at(indices)

    def _proba_at(self, indices: np.ndarray) -> np.ndarray:
        if not len(indices):
            return self._membership[:0]
        points = as_points(self._pyramid.at(self._thin.cores(indices)))
        log_prior = self._log_prior(self._grid.over(indices))[:, self._classes]
        return points.posterior(self._gaussians, log_prior=log_prior) @ self._membership

    def _log_prior(self, places: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """(n, classes), at some rows and columns of the grid."""
        around = self._around[places]
        log_prior = np.log(around + np.float32(_FAR))
        if self._is_marked:
            log_prior[around < _FAR] = -CERTAIN
        log_prior[:, self._is_nowhere] = 0
        if self._votes is not None:
            log_prior += _AGREEMENT * normalised(self._votes[places] + np.float32(1e-9))
        return log_prior

    def _poll(self, rng: np.random.Generator) -> np.ndarray:
        """(h, w, classes): how many thin pixels of each class lie around each grid pixel."""
        indices = sample_indices(self._thin.contrast, _VOTERS, rng)
        places = np.ravel_multi_index(self._grid.over(indices), self._grid.shape)
        size, shares = math.prod(self._grid.shape), self._proba_at(indices)
        votes = np.array([np.bincount(places, share, size) for share in shares.T], np.float32)
        return _spread(votes.T.reshape(self._around.shape))


def _spread(maps: np.ndarray) -> np.ndarray:
    return by_planes(lambda plane: blur(plane, _NEAR), maps)


class Marked:
    """Gives each marked pixel the class of its mark. `codes` are the classes' marks."""

    def __init__(self, under: SoftMap, marks: np.ndarray, codes: np.ndarray) -> None:
        self.margin, self._under, self._marks, self._codes = under.margin, under, marks, codes

    def labels(self, window: Window) -> np.ndarray:
        labels, marks = self._under.labels(window), self._marks[window]
        labels[marks > 0] = np.searchsorted(self._codes, marks[marks > 0])
        return labels

    def proba(self, window: Window) -> np.ndarray:
        maps, marks = self._under.proba(window), self._marks[window]
        maps[marks > 0] = marks[marks > 0, None] == self._codes
        return maps
