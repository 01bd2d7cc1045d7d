"""Painting labels that differ clearly in tone. Each full-size pixel can then speak for itself."""

from dataclasses import replace

import cv2
import numpy as np

from segem.features._filters import square
from segem.image._scene import Scene, mixedness
from segem.image._spatial import normalised, one_hot, tempered
from segem.image._vectors import as_points
from segem.mixture._parameters import Parameters

#: The Bhattacharyya distance from which two tones are clearly different: about five deviations.
CLEAR_GAP = 3.5
_GAP_IN_DEVIATIONS = 8  # flat colours are widened to this, or their edges would not be soft
_MIXED = 0.08  # a pixel that lies this share of the smallest gap between its neighbours
_SPECK = 10  # pixels; a smaller piece is noise
_REACH = 3  # pixels; how far a mixed pixel looks for the tones that it is mixed of


def gaps(tones: Parameters) -> np.ndarray:
    """(k, k) distances between the means, and infinity on the diagonal."""
    distances = np.linalg.norm(tones.means[:, None] - tones.means, axis=2)
    return distances + np.diag(np.full(len(tones), np.inf))


def are_clear(tones: Parameters) -> bool:
    return len(tones) > 1 and bool(
        tones.distances()[np.triu_indices(len(tones), 1)].min() >= CLEAR_GAP
    )


class TonePainter:
    """Gives a pixel the likeliest of `tones`, but for specks and the mixed pixels of edges."""

    def __init__(self, scene: Scene, tones: Parameters) -> None:
        self._pixels, self._scaling = scene.raster.pixels, scene.scaling
        self._gap, self._k = gaps(tones).min(), len(tones)
        widening = (self._gap / _GAP_IN_DEVIATIONS) ** 2 * np.eye(tones.means.shape[1])
        # With equal weights and about equal spreads, a border lies halfway between two tones.
        self._tones = replace(
            tones, weights=np.full(self._k, 1 / self._k), covariances=tones.covariances + widening
        )

    def strip(self, rows: slice, soft: bool) -> tuple[np.ndarray, np.ndarray]:
        margin = _SPECK + _REACH  # whatever is cut off by the strip's end is no speck
        top = max(0, rows.start - margin)
        tone = self._scaling(self._pixels[top : rows.stop + margin])
        maps = as_points(tone).posterior(self._tones).astype(np.float32, copy=False)
        maps = maps.reshape(*tone.shape[:2], self._k)
        winners = maps.argmax(2).astype(np.uint8)
        if self._k > 2:
            self._settle_edges(tone, winners, maps)
        self._absorb_specks(winners, maps)
        own = slice(rows.start - top, rows.stop - top)
        return winners[own], tempered(maps[own]) if soft else maps[own]

    def _settle_edges(self, tone: np.ndarray, winners: np.ndarray, maps: np.ndarray) -> None:
        """Between black and white there is grey, which must not be taken for a third tone."""
        mixed = mixedness(tone) > _MIXED * self._gap
        if mixed.any():
            pure = ((winners == label) & ~mixed for label in range(self._k))
            near = [cv2.dilate(mask.view(np.uint8), square(2 * _REACH + 1))[mixed] for mask in pure]
            log_prior = np.where(np.column_stack(near), 0, -1e4)
            maps[mixed] = as_points(tone[mixed]).posterior(self._tones, log_prior=log_prior)
            winners[mixed] = maps[mixed].argmax(1)

    def _absorb_specks(self, winners: np.ndarray, maps: np.ndarray) -> None:
        """A piece that is too small to be anything takes the label that surrounds it."""
        if self._pixels[..., 0].size < 100 * _SPECK:  # in an icon, every pixel counts
            return
        masks = [winners == label for label in range(self._k)]
        specks = np.zeros(winners.shape, bool)
        for mask in masks:
            pieces = cv2.connectedComponents(mask.view(np.uint8), connectivity=8)[1][mask]
            specks[mask] = np.bincount(pieces)[pieces] < _SPECK
        if specks.any():
            votes = [
                cv2.blur((mask & ~specks).astype(np.float32), (5, 5))[specks] for mask in masks
            ]
            maps[specks] = normalised(
                np.column_stack(votes).clip(0) + 1e-3 * one_hot(winners[specks], self._k)
            )
            winners[specks] = maps[specks].argmax(1)
