"""`Segmentation`: what every segmenter returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cv2
import numpy as np

from segem._files import PathLike
from segem._limits import DEFAULT_SAVE
from segem._palette import hex_color
from segem._strips import over_strips
from segem.features._scaling import as_float
from segem.io._raster import Raster
from segem.mixture import GaussianMixture

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Segment", "Segmentation"]


@dataclass(frozen=True)
class _Stage:
    """A step on the way to a result. `cells` gives its small (h, w) map of labels from 0.

    `numbers` takes those to the result's labels. Without it they are regions, not yet classes.
    """

    caption: str
    cells: Callable[[], np.ndarray]
    numbers: np.ndarray | None = None


@dataclass(frozen=True)
class Segment:
    """One label's record.

    Attributes
    ----------
    label, pixels : int
    fraction : float
        Its share of the pixels that are not void.
    mean : tuple of float
        Each channel's mean, in the input's units and in RGB order. NaN if the label is empty.
    color : str
        The label's colour in every picture that segem draws, as "#rrggbb".
    """

    label: int
    pixels: int
    fraction: float
    mean: tuple[float, ...]
    color: str


@dataclass(eq=False, repr=False, kw_only=True)
class Segmentation:
    """An image's segments. Segmenters make these; the constructor is not public.

    Attributes
    ----------
    labels : (H, W) uint8
        From 1 to k, and 0 where the image is void.
    k : int
    mixture : GaussianMixture or None
        The fitted mixture, over segem's own rescaled features.
    hierarchy : segem.cluster.Hierarchy or None
        With `method="hierarchical"`, the whole tree of merges.
    index : int or None
        In a video, the frame's number in the source, from 0.
    time : float or None
        In a video, the frame's time in seconds.
    cut : bool
        In a video, whether a new shot starts here. Its labels have new meanings.
    motion : (k, 2, 3) array or None
        For motion layers: each takes (x, y, 1) of this frame to (x, y) of the next, in pixels.
    """

    labels: np.ndarray
    k: int
    mixture: GaussianMixture | None = None
    index: int | None = None
    time: float | None = None
    cut: bool = False
    motion: np.ndarray | None = None
    hierarchy: Any = None
    _raster: Raster
    _soft: Callable[[slice], np.ndarray]  # the maps of some rows
    _stages: Sequence[_Stage] = ()
    _options: dict[str, Any] = field(default_factory=dict)

    @property
    def image(self) -> np.ndarray:
        """What was segmented: upright, at full depth, (H, W, C) in RGB order, or (H, W) if grey."""
        pixels = self._raster.pixels
        return pixels[..., 0] if pixels.shape[2] == 1 else pixels

    @cached_property
    def proba(self) -> np.ndarray:
        """(H, W, k) float32 soft maps, made when first asked for.

        They add up to 1, or are 0 where the image is void, and `labels == proba.argmax(2) + 1`.
        """
        proba = np.empty((*self.labels.shape, self.k), np.float32)
        over_strips(lambda rows: np.copyto(proba[rows], self._proba_of(rows)), proba.shape)
        return proba

    def _proba_of(self, rows: slice) -> np.ndarray:
        maps, labels = self._soft(rows), self.labels[rows]
        maps[labels == 0] = 0
        # Rounding may tie the winner with another label, which argmax could then prefer.
        y, x = np.nonzero((maps.argmax(2) + 1 != labels) & (labels > 0))
        maps[y, x, labels[y, x] - 1] = np.nextafter(maps[y, x].max(1), np.float32(1))
        return maps

    @cached_property
    def segments(self) -> list[Segment]:
        """A record for each label, in order."""
        pixels = count_labels(self.labels, self.k)
        sums, counts = np.sum(over_strips(self._sums, self._raster.pixels.shape), 0)
        means = np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)
        total = max(1, sum(pixels))
        return [
            Segment(label, count, count / total, tuple(means[:, label].tolist()), hex_color(label))
            for label, count in enumerate(pixels, 1)
        ]

    def _sums(self, rows: slice) -> np.ndarray:
        """(2, C, k + 1): each channel's sum under each label, and how many values it holds."""
        labels, bins = self.labels[rows].ravel().astype(np.intp), self.k + 1
        everywhere = np.bincount(labels, minlength=bins)
        sums = []
        for band in np.moveaxis(self._raster.pixels[rows], 2, 0):
            values, counts = as_float(band).ravel(), everywhere
            if (missing := np.isnan(values)).any():
                values[missing], counts = 0, np.bincount(labels, ~missing, bins)
            sums.append([np.bincount(labels, values, bins), counts])
        return np.moveaxis(np.array(sums), 1, 0)

    def overlay(self) -> np.ndarray:
        """(H, W, 3) uint8 RGB: the image, tinted and outlined in the labels' colours."""
        from segem.viz._overlay import overlay

        return overlay(self._raster, self.labels)

    def plot(self) -> "Figure":
        """A pyplot figure: the image, overlay, mean colours, uncertainty and each soft map."""
        from segem.viz._figure import draw_figure

        return draw_figure(self)

    def save(
        self, folder: PathLike, what: Sequence[str] | str = DEFAULT_SAVE, name: str | None = None
    ) -> list[Path]:
        """Write the files named in `what`, and then the JSON; return their paths.

        Their names start with `name`: by default the source file's stem, or "image".
        """
        from segem.export._saving import save

        return save(self, folder, what, name)

    def _repr_png_(self) -> bytes:
        """What Jupyter shows."""
        from segem.viz._preview import notebook_picture

        return notebook_picture(self)

    def __repr__(self) -> str:
        height, width = self.labels.shape
        return f"<{type(self).__name__} of {width} x {height} pixels, k={self.k}>"


def count_labels(labels: np.ndarray, k: int) -> list[int]:
    """How many pixels of an (H, W) uint8 map have each label from 1 to k."""
    # OpenCV counts in float32, which is exact within a strip.
    strips = over_strips(
        lambda rows: cv2.calcHist([labels[rows]], [0], None, [256], [0, 256]), labels.shape
    )
    return np.sum(strips, 0, np.int64).ravel()[1 : k + 1].tolist()
