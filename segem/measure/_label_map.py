"""`LabelMap`: all that measuring needs to know of an image or a volume; and its blocks."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np

from segem._core import Calibration
from segem._ops import Window, padded, shape_of

BLOCK_PIXELS = 2**22
_ROW_LENGTH = 16  # times a block's other sides, since an array on disk is read a row at a time


@dataclass(frozen=True, eq=False)
class LabelMap:
    """Classes' labels, with what they label and where they lie.

    Attributes
    ----------
    labels : array of uint8
        0 is void. It may lie on disk: only its `shape` and windows of it are asked for.
    bands : function
        Gives a window's (..., C) floats, NaN where missing.
    spacing : tuple of float, optional
        A pixel's length along each axis, in `unit`.
    affine : (ndim + 1, ndim + 1) ndarray, optional
        Takes a pixel's indices to the world's (x, y[, z]) at its centre.
    titles, names
        Of the bands, which else have their numbers; and of the labels.
    ruler : Calibration, optional
        Of an image. It outranks `spacing` for measures, since a map's pixels vary in size.
    folder : Path, optional
        For the objects' ids, if the labels lie on disk.
    """

    labels: Any
    bands: Callable[[Window], np.ndarray]
    spacing: tuple[float, ...] | None = None
    unit: str | None = None
    affine: np.ndarray | None = None
    titles: Sequence[str] = ()
    names: Mapping[int, str] = field(default_factory=dict)
    ruler: Calibration | None = None
    folder: Path | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.labels.shape)

    @property
    def aspect(self) -> tuple[float, ...]:
        """The spacing, over its least."""
        spacing = self.spacing or (1,) * len(self.shape)
        return tuple(round(step / min(spacing), 6) for step in spacing)

    @property
    def to_world(self) -> np.ndarray:
        """The `affine`. Without one, x runs along the last axis, from 0 at the first pixel."""
        if self.affine is not None:
            return np.asarray(self.affine, float)
        ndim = len(self.shape)
        return np.diag([*(self.spacing or [1.0] * ndim), 1])[[*range(ndim)[::-1], ndim]]

    def in_world(self, indices: np.ndarray) -> np.ndarray:
        """(n, ndim) places, as (x, y[, z])."""
        matrix = self.to_world[:-1]
        return indices @ matrix[:, :-1].T + matrix[:, -1]

    def steps_at(self, centres: np.ndarray) -> np.ndarray:
        """(n, ndim, ndim): at some indices, the matrices that take a step to one in `unit`."""
        if self.ruler:
            return self.ruler.steps_at(*centres.T[::-1])[..., ::-1]
        return np.tile(self._steps, (len(centres), 1, 1))

    def sizes(self, ids: Any, pixels: np.ndarray) -> np.ndarray:
        """The area or volume of each id from 1, given how many `pixels` each has."""
        if self.ruler:
            return self.ruler.areas(ids, pixels)
        return pixels * abs(np.linalg.det(self._steps))

    @property
    def _steps(self) -> np.ndarray:
        """As long as the spacing says, and at the affine's angles, as of a tilted gantry."""
        if self.spacing is None:
            return np.eye(len(self.shape))
        axes = self.to_world[:-1, :-1]
        return axes / np.linalg.norm(axes, axis=0) * self.spacing


def block_shape(
    shape: Sequence[int], pixels: int = BLOCK_PIXELS, aspect: Sequence[float] | None = None
) -> tuple[int, ...]:
    """Of at most so many pixels. Given their `aspect`, it is as near a cube in space as can be."""
    aspect, sides = aspect or [_ROW_LENGTH] * (len(shape) - 1) + [1], list(shape)
    axes = sorted(range(len(shape)), key=lambda axis: shape[axis] * aspect[axis])
    for done, axis in enumerate(axes):
        space = pixels * math.prod(aspect[other] for other in axes[done:])
        edge = space ** (1 / (len(axes) - done)) / aspect[axis]
        sides[axis] = max(1, min(shape[axis], math.floor(edge + 1e-6)))
        pixels //= sides[axis]
    return tuple(sides)


def blocks(shape: Sequence[int], block: Sequence[int] | None = None) -> list[Window]:
    """Windows of even size that cover an array, row by row. None is larger than `block`."""
    parts = []
    for size, side in zip(shape, block or block_shape(shape), strict=True):
        count = -(-size // side)
        parts.append(
            [slice(*ends) for ends in pairwise(size * n // count for n in range(count + 1))]
        )
    return list(product(*parts))


def widened(window: Window, margins: Any, shape: Sequence[int]) -> Window:
    """With a margin, or one for each axis, as far as the array goes."""
    return padded(window, tuple(np.broadcast_to(margins, len(shape)).tolist()), tuple(shape))[0]


def read_padded(
    read: Callable[[Window], np.ndarray], window: Window, shape: Sequence[int]
) -> np.ndarray:
    """A window that may reach beyond the array, where it holds zeros."""
    inside = widened(window, 0, shape)
    pads = [(a.start - b.start, b.stop - a.stop) for a, b in zip(inside, window, strict=True)]
    return np.pad(read(inside), pads)


def indices(flat: np.ndarray, window: Window) -> np.ndarray:
    """(ndim, n): the array's indices of some flat ones of a window."""
    places = np.unravel_index(flat, shape_of(window))
    return np.array([place + part.start for place, part in zip(places, window, strict=True)])
