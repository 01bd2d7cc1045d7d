"""Turning counts of pixels into real lengths and areas."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from segem._core._calibration import Spacing
from segem._ops import Shape, label_sums, resize_window


@dataclass(frozen=True, eq=False)
class Ruler:
    """The size of a pixel, which on a map may change from place to place.

    Attributes
    ----------
    unit : str
    steps : (h, w, 2, 2)
        For each of h x w equal parts of the image, the matrix that takes a step of (x, y) pixels
        to a step in `unit`.
    shape : (H, W)
        The image's.
    """

    unit: str
    steps: np.ndarray
    shape: Shape

    @classmethod
    def even(cls, spacing: Spacing, shape: Shape) -> Self:
        return cls(spacing.unit, np.diag([spacing.x, spacing.y])[None, None], shape)

    @property
    def pixel_area(self) -> float | None:
        """None if it is not the same everywhere."""
        areas = self._areas
        return areas.item(0) if np.ptp(areas) <= 1e-9 * areas.item(0) else None

    def areas(self, labels: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """The area of each label from 1 of an (H, W) map, given how many `pixels` each has."""
        if self.pixel_area is not None:
            return pixels * self.pixel_area
        coarse = self._areas[..., None].astype(np.float32)

        def under(rows: slice) -> np.ndarray:
            return resize_window(coarse, self.shape, (rows, slice(0, self.shape[1])))

        return label_sums(under, labels, len(pixels))[0][:, 0]

    def steps_at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(n, 2, 2): the matrices at some pixels."""
        from scipy.ndimage import map_coordinates

        (h, w), (height, width) = self.steps.shape[:2], self.shape
        places = (y + 0.5) * h / height - 0.5, (x + 0.5) * w / width - 0.5
        entries = self.steps.reshape(h, w, 4).transpose(2, 0, 1)
        at = [map_coordinates(entry, places, order=1, mode="nearest") for entry in entries]
        return np.stack(at, 1).reshape(-1, 2, 2)

    @property
    def _areas(self) -> np.ndarray:
        (a, b), (c, d) = self.steps.transpose(2, 3, 0, 1)
        return np.abs(a * d - b * c)
