"""A scene's solution on the reduced grid, and the `Segmentation` that is made of it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import cv2
import numpy as np

from segem._strips import over_strips
from segem.image._painting import Painter, PixelPainter, paint_maps
from segem.image._settings import Settings
from segem.image._spatial import RIDGE, SpatialPrior, tempered_on_grid
from segem.image._tone_painter import TonePainter
from segem.image._vectors import Vectors
from segem.io._raster import Raster
from segem.mixture import GaussianMixture
from segem.mixture._em import Fit
from segem.mixture._parameters import Parameters
from segem.result import Segmentation, _Stage, count_labels


@dataclass(frozen=True)
class Labelling:
    """Gaussians, the label (from 0) that owns each, and the labels' (h, w, k) maps.

    Without maps, each pixel is judged alone: by all its features, or `by_tone`.
    With `local` maps, a detail can only take a label that lies near it.
    """

    vectors: Vectors
    parameters: Parameters
    owners: np.ndarray
    k: int
    maps: np.ndarray | None = None
    by_tone: bool = False
    local: bool = False
    stages: tuple[_Stage, ...] = ()

    def painter(self) -> Painter:
        if self.by_tone and self.k > 1:
            return TonePainter(
                self.vectors.scene, self.parameters.marginal(slice(self.vectors.colors))
            )
        ownership = np.eye(self.k, dtype=np.float32)[self.owners]
        if self.maps is None:
            return PixelPainter(self.vectors, self.parameters, ownership)
        return paint_maps(
            self.vectors, tempered_on_grid(self.maps), self.parameters, ownership, self.local
        )

    def without(self, label: int, smooth: float) -> Self:
        """One label fewer. Its pixels go to the others, as they look and as they lie."""
        kept = self.owners != label
        parameters, owners = self.parameters[kept].normalised(), self.owners[kept]
        smaller = replace(
            self,
            parameters=parameters,
            owners=owners - (owners > label),
            k=self.k - 1,
            stages=tuple(s for s in self.stages if s.numbers is None),
        )
        if self.maps is None:
            return smaller
        rest, orphaned = np.delete(self.maps, label, 2), self.maps[..., [label]]
        prior, maps = SpatialPrior(self.vectors, smooth), rest
        for _ in range(3):
            maps = rest + orphaned * prior.step(parameters, smaller.owners, maps)
        return replace(smaller, maps=maps)


class Renumbered:
    """The soft maps of a painter, in another order."""

    def __init__(self, painter: Painter, order: np.ndarray | slice = slice(None)) -> None:
        self._painter, self._order = painter, order

    def __call__(self, rows: slice) -> np.ndarray:
        return self._painter.strip(rows, True)[1][..., self._order]


def paint_labels(painter: Painter, raster: Raster) -> np.ndarray:
    """(H, W) uint8 labels from 1, and 0 where the raster is void."""
    labels = np.empty(raster.pixels.shape[:2], np.uint8)
    over_strips(
        lambda rows: np.add(painter.strip(rows, False)[0], 1, out=labels[rows]), raster.pixels.shape
    )
    if raster.valid is not None:
        labels *= raster.valid
    return labels


def as_numbered(
    labelling: Labelling, settings: Settings, painter: Painter | None = None
) -> Segmentation:
    """The result with the labels as they stand, empty ones too."""
    raster, painter = labelling.vectors.scene.raster, painter or labelling.painter()
    return Segmentation(
        labels=paint_labels(painter, raster),
        k=labelling.k,
        mixture=as_mixture(labelling.parameters, settings),
        _raster=raster,
        _soft=Renumbered(painter),
        _options=settings.as_options(),
    )


def largest_first(labelling: Labelling, settings: Settings) -> Segmentation:
    """The result with the labels ordered by area, and without those that are empty or trimmed."""
    while True:
        painter = labelling.painter()
        result = as_numbered(labelling, settings, painter)
        areas = np.array(count_labels(result.labels, result.k))
        if areas.min() > 0 and areas.min() >= settings.trim * areas.sum():
            break
        labelling = labelling.without(int(areas.argmin()), settings.smooth)
    order = np.argsort(-areas, kind="stable")
    numbers = np.zeros(256, np.uint8)
    numbers[order + 1] = np.arange(1, result.k + 1)
    parameters = replace(labelling.parameters, weights=areas / areas.sum())[order]
    return replace(
        result,
        labels=cv2.LUT(result.labels, numbers),
        mixture=as_mixture(parameters, settings),
        _soft=Renumbered(painter, order),
        _stages=[
            s if s.numbers is None else replace(s, numbers=numbers[s.numbers])
            for s in labelling.stages
        ],
    )


def as_mixture(parameters: Parameters, settings: Settings) -> GaussianMixture:
    options: dict[str, Any] = {"covariance_type": settings.covariance_type, "reg_covar": RIDGE}
    mixture = GaussianMixture(len(parameters), **options, random_state=settings.random_state)
    mixture._set_fit(Fit(parameters))
    return mixture
