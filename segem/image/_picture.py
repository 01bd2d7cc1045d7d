"""An image together with what the user knows of it."""

import os
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from segem._limits import MAX_K
from segem.errors import InputError
from segem.io._images import read_image
from segem.io._raster import Raster, ReadOptions
from segem.io._scribbles import read_scribbles
from segem.result import count_labels


@dataclass(frozen=True)
class Picture:
    """`extra` is the user's own (h, w, d) features; `marks` are (H, W) uint8 scribbles.

    A frame of a video may have `flow`: its motion on the grid, in units of tone.
    """

    raster: Raster
    extra: np.ndarray | None = None
    marks: np.ndarray | None = None
    flow: np.ndarray | None = None

    @classmethod
    def read(
        cls,
        image: Any,
        options: ReadOptions,
        valid: Any = None,
        extra: Any = None,
        scribbles: Any = None,
    ) -> Self:
        raster = read_image(image, options, valid)
        if isinstance(image, np.ndarray) and np.may_share_memory(raster.pixels, image):
            # The soft maps are made later, and by then a camera may have reused the array.
            raster = replace(raster, pixels=raster.pixels.copy())
        picture = cls(raster, None if extra is None else _checked_extra(extra))
        return picture if scribbles is None else replace(picture, marks=picture._checked(scribbles))

    @property
    def name(self) -> str:
        return str(self.raster.path or "the image")

    @property
    def is_void(self) -> bool:
        return self.raster.valid is not None and not self.raster.valid.any()

    def require_pixels(self) -> Self:
        if self.is_void:
            raise InputError(
                f"{self.name}: has no valid pixel; all are transparent, nodata or masked out"
            )
        return self

    def classes(self) -> list[int]:
        """The classes that have marks."""
        counts = [] if self.marks is None else count_labels(self.marks, MAX_K)
        return [mark for mark, count in enumerate(counts, 1) if count]

    def _checked(self, scribbles: Any) -> np.ndarray:
        is_file = isinstance(scribbles, str | os.PathLike)
        marks = read_scribbles(scribbles) if is_file else np.asarray(scribbles)
        name = f"the scribbles {scribbles}" if is_file else "the scribbles"
        size = self.raster.pixels.shape[:2]
        if marks.shape != size:
            raise InputError(f"{name} have the shape {marks.shape}, but {self.name} has {size}")
        in_range = marks.dtype.kind in "buif" and 0 <= marks.min() <= marks.max() <= MAX_K
        if not in_range or (marks != marks.astype(np.uint8)).any():
            raise InputError(f"{name} must be whole numbers from 0 (unmarked) to {MAX_K}")
        marks = marks.astype(np.uint8, order="C")
        return marks if self.raster.valid is None else marks * self.raster.valid


def _checked_extra(extra: Any) -> np.ndarray:
    array = np.asarray(extra)
    if array.ndim not in (2, 3) or array.size == 0 or array.dtype.kind not in "buif":
        got = f"{array.dtype} of shape {array.shape}"
        raise InputError(f"extra must be an (h, w) or (h, w, d) array of numbers; got {got}")
    if np.ma.is_masked(extra):
        array = np.where(extra.mask, np.nan, array)
    return np.atleast_3d(array)
