"""Models of format 1. They give the labels that they always gave, so nothing here may change."""

from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from segem._core import COLOR, REGIONS, Source
from segem._inference import CERTAIN, Model, as_points
from segem._ops import (
    Scaling,
    Window,
    normalised,
    one_hot,
    padded,
    partial_volume,
    square,
    tempered,
    winners,
)
from segem._pixels import PixelFeatures, PixelModel, PixelTransform
from segem._regions import RegionModel
from segem._util import Header

_CLEAR = 3.5  # the Bhattacharyya distance from which two colours are clearly different
_GAP_IN_DEVIATIONS = 8  # flat colours are widened to this, or their edges would not be soft
_MIXED = 0.08  # a pixel that lies this share of the smallest gap between its neighbours
_SPECK = 10  # pixels; a smaller piece is noise
_RADIUS = 3  # how far a mixed pixel looks for the colours that it is mixed of
_TEMPERATURE = 5.5


class _UnvotedModel(RegionModel):
    """Each pixel of a thin structure has its own say."""

    agreement = 0.0


class _ColorModeModel(PixelModel):
    """Its labels differ clearly in colour, so it goes by pixels, and by colour alone."""

    def soft_map(self, features: PixelFeatures, gain: np.ndarray | None) -> Any:
        return _ColorModeMap(features.source, features.scaling, self)


def migrated_header(header: Header) -> Header:
    """With what later formats state, and format 1 implied."""
    features = header["settings"]["features"]
    return header | {
        "by": REGIONS,
        "features": features,
        "thin_length": 0.0 if COLOR in features else None,
        "inference_pixels": 2**22 / max(header["k"], len(header["owners"])),
    }


def frozen(model: Model, header: Header) -> Model:
    """The predictor of format 1, if a model had that format before it was last saved."""
    is_color_modes = header.get("is_color_modes") or (header["format"] == 1 and _is_clear(model))
    if is_color_modes:
        old = model.transform
        noise = np.zeros(old.colors)
        transform = PixelTransform(old.features, old.bands, old.scaling, old.projections, noise)
        return _ColorModeModel(model.settings, transform, model.gaussians, model.labels, model.k)
    return _UnvotedModel(**vars(model)) if header.get("thin_length") == 0 else model


def mark_of(model: Model) -> Header:
    """What `frozen` must find in a header, to give this model back."""
    return {"is_color_modes": True} if isinstance(model, _ColorModeModel) else {}


def _is_clear(model: Model) -> bool:
    colors, k = model.transform.colors, model.k
    if not (colors and model.settings.smooth and 1 < k == len(model.codes) == len(model.labels)):
        return False
    distances = model.gaussians.marginal(slice(colors)).distances()
    return bool(distances[np.triu_indices(k, 1)].min() >= _CLEAR)


class _ColorModeMap:
    """Gives a pixel the likeliest colour, but for specks and the mixed pixels of edges."""

    margin = _SPECK + _RADIUS  # whatever a window's end cuts off is no speck

    def __init__(self, source: Source, scaling: Scaling, model: Model) -> None:
        self._source, self._scaling, self._k = source, scaling, model.k
        modes = model.gaussians.marginal(slice(model.transform.colors))
        gaps = np.linalg.norm(modes.means[:, None] - modes.means, axis=2)
        self._gap = gaps[np.triu_indices(model.k, 1)].min()
        widening = (self._gap / _GAP_IN_DEVIATIONS) ** 2 * np.eye(modes.means.shape[1])
        self._modes = replace(
            modes, weights=np.full(model.k, 1 / model.k), covariances=modes.covariances + widening
        )

    def labels(self, window: Window) -> np.ndarray:
        return winners(self._maps(window))

    def proba(self, window: Window) -> np.ndarray:
        return tempered(self._maps(window), _TEMPERATURE)

    def forget(self) -> None:
        """It keeps no features."""

    def _maps(self, window: Window) -> np.ndarray:
        around, inner = padded(window, self.margin, self._source.shape)
        color = self._scaling(self._source.pixels[around])
        maps = as_points(color).posterior(self._modes).astype(np.float32, copy=False)
        maps = maps.reshape(*color.shape[:2], self._k)
        if self._k > 2:
            self._settle_edges(color, maps)
        if self._source.pixels[..., 0].size >= 100 * _SPECK:  # in an icon, every pixel counts
            self._absorb_specks(maps)
        return maps[inner]

    def _settle_edges(self, color: np.ndarray, maps: np.ndarray) -> None:
        """Between black and white there is grey, which must not be taken for a third colour."""
        mixed, labels = partial_volume(color) > _MIXED * self._gap, winners(maps)
        if mixed.any():
            pure = (((labels == label) & ~mixed).view(np.uint8) for label in range(self._k))
            near = np.column_stack(
                [cv2.dilate(mask, square(2 * _RADIUS + 1))[mixed] for mask in pure]
            )
            log_prior = np.where(near, 0, -CERTAIN)
            maps[mixed] = as_points(color[mixed]).posterior(self._modes, log_prior=log_prior)

    def _absorb_specks(self, maps: np.ndarray) -> None:
        """A piece that is too small to be anything takes the label that surrounds it."""
        labels = winners(maps)
        masks, specks = [labels == label for label in range(self._k)], np.zeros(labels.shape, bool)
        for mask in masks:
            pieces = cv2.connectedComponents(mask.view(np.uint8), connectivity=8)[1][mask]
            specks[mask] = np.bincount(pieces)[pieces] < _SPECK
        if specks.any():
            votes = [
                cv2.blur((mask & ~specks).astype(np.float32), (5, 5))[specks] for mask in masks
            ]
            own = 1e-3 * one_hot(labels[specks], self._k)
            maps[specks] = normalised(np.column_stack(votes).clip(0) + own)
