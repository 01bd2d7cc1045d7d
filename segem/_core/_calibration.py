"""How large an image's pixels are, where on the earth they lie, and what their counts measure."""

import math
import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from segem._ops import Shape, label_sums, resize_window
from segem._util import length_unit
from segem.errors import InputError

_NUMBER, _UNIT = r"((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)", r"([^\W\d_]+?)"
_SIZE = re.compile(
    rf"(?:{_NUMBER}\s*{_UNIT}?\s*[x\N{{MULTIPLICATION SIGN}}]\s*)?{_NUMBER}\s*{_UNIT}"
    r"(?:\s*/\s*(?:px|pixel))?"
)


@dataclass(frozen=True)
class Spacing:
    """A pixel's width and height in the upright image, in a `unit` of length such as "µm"."""

    x: float
    y: float
    unit: str

    @classmethod
    def parsed(cls, text: Any) -> Self:
        """From "0.5um", or for a pixel that is not square, "0.5x0.8um"."""
        if match := isinstance(text, str) and _SIZE.fullmatch(text.strip()):
            x, x_unit, y, spelling = match.groups()
            sides, unit = (float(x or y), float(y)), length_unit(spelling)
            is_one_unit = x_unit is None or length_unit(x_unit) == unit
            if unit and is_one_unit and all(0 < side < math.inf for side in sides):
                return cls(*sides, unit)
        raise InputError(
            "pixel_size must be a positive length with its unit, like 0.5um or 30m, "
            f"or a width and a height, like 0.5x0.8um; got {text!r}"
        )

    def __str__(self) -> str:
        return f"{self.x:.15g}" + f"x{self.y:.15g}" * (self.y != self.x) + self.unit


@dataclass(frozen=True)
class Resolution:
    """What a TIFF's resolution tags say, be it a calibration or only a size for printing.

    Attributes
    ----------
    density : (x, y) or None
        Pixels of the upright image in each unit.
    unit : int
        TIFF's code for that unit: 1 none, 2 inch, 3 centimetre.
    unit_name : str or None
        The unit that the description names, as ImageJ's does. It outranks the code.
    """

    density: tuple[float, float] | None = None
    unit: int = 1
    unit_name: str | None = None


@dataclass(frozen=True)
class Georeference:
    """A raster's georeferencing.

    Attributes
    ----------
    crs : str or None
        The coordinate reference system, as WKT. A world file gives none.
    transform : (a, b, c, d, e, f)
        Takes (x, y) of the upright image, where (0, 0) is the first pixel's outer corner, to
        (a x + b y + c, d x + e y + f).
    is_fitted : bool
        Whether the file has no transform, so that this one only approximates `gcps` or `rpcs`.
    gcps : tuple of (row, column, x, y, z)
        Ground control points, in the stored rows and columns.
    rpcs : tuple of (key, value)
        A sensor's rational polynomial coefficients, as GDAL's metadata.
    orientation : int
        How the source stores its rows. GIS tools ignore that tag, so results are stored alike.
    """

    crs: str | None
    transform: tuple[float, ...]
    is_fitted: bool = False
    gcps: tuple[tuple[float, ...], ...] = ()
    rpcs: tuple[tuple[str, str], ...] = ()
    orientation: int = 1


@dataclass(frozen=True, eq=False)
class Calibration:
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

    def run_areas(self, rows: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """The area of each run of pixels along a row."""
        from scipy.ndimage import map_coordinates

        if self.pixel_area is not None:
            return (stops - starts) * self.pixel_area
        (h, w), (height, width) = self.steps.shape[:2], self.shape
        x, y = (np.arange(width) + 0.5) * w / width - 0.5, (rows + 0.5) * h / height - 0.5
        sums = np.zeros((h, width + 1))
        for row, areas in zip(sums, self._areas, strict=True):
            row[1:] = np.interp(x, np.arange(w), areas).cumsum()
        left, right = (
            map_coordinates(sums, (y, ends), order=1, mode="nearest") for ends in (starts, stops)
        )
        return right - left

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
