"""Reading an image together with what the user knows of it."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from segem._core import Names, Pointing, Prompts, ReadOptions, Source
from segem._util import MAX_K
from segem.errors import InputError
from segem.io._images import computed, read_image
from segem.io._scribbles import read_scribbles, stroke_colors
from segem.io._training_areas import GEOJSON_SUFFIXES, Classes, as_prompts, read_drawing


@dataclass(frozen=True)
class Legend:
    """What makes a pen's colour, or a class's name, mean one label in several files of marks."""

    colors: np.ndarray
    classes: Classes

    @classmethod
    def of(cls, scribbles: Iterable[Any], names: Names | None) -> Self:
        paths = [Path(path) for path in scribbles if isinstance(path, str | os.PathLike)]
        return cls(
            stroke_colors(path for path in paths if not _is_drawing(path)),
            Classes.of(map(read_drawing, filter(_is_drawing, paths)), names),
        )


def read_source(image: Any, options: ReadOptions, valid: Any = None, extra: Any = None) -> Source:
    """As `read_image`, but with the user's own features, and with pixels that stay as they are."""
    source = read_image(image, options, valid)
    if isinstance(image, np.ndarray) and np.may_share_memory(source.pixels, image):
        # The soft maps are made later, and by then a camera may have reused the array.
        source = replace(source, pixels=source.pixels.copy())
    return source if extra is None else replace(source, extra=_checked_extra(computed(extra)))


def read_prompts(
    source: Source,
    scribbles: Any,
    names: Names | None,
    legend: Legend | None = None,
    pointing: Pointing | None = None,
) -> Prompts | None:
    """The prompts for an image, if there are any. A file among several needs their `legend`."""
    prompts = None if scribbles is None else _read_marks(source, scribbles, names, legend)
    if not pointing:
        return prompts
    prompts = prompts or Prompts(np.zeros(source.shape, np.uint8))
    return replace(prompts, pointing=pointing.on(source))


def _read_marks(
    source: Source, scribbles: Any, names: Names | None, legend: Legend | None
) -> Prompts:
    is_file = isinstance(scribbles, str | os.PathLike)
    if is_file and _is_drawing(Path(scribbles)):
        drawing = read_drawing(Path(scribbles))
        return as_prompts(
            drawing, legend.classes if legend else Classes.of([drawing], names), source
        )
    pens = legend.colors if legend else None
    marks = read_scribbles(scribbles, pens) if is_file else np.ma.filled(computed(scribbles), 0)
    name = f"the scribbles {scribbles}" if is_file else "the scribbles"
    if marks.shape != source.shape:
        raise InputError(
            f"{name} have the shape {marks.shape}, but {source.name} has {source.shape}"
        )
    in_range = marks.dtype.kind in "buif" and 0 <= marks.min() <= marks.max() <= MAX_K
    if not in_range or (marks != marks.astype(np.uint8)).any():
        raise InputError(f"{name} must be whole numbers from 0 (unmarked) to {MAX_K}")
    marks = marks.astype(np.uint8, order="C")
    source.clear_void(marks)
    return Prompts(marks)


def _is_drawing(path: Path) -> bool:
    return path.suffix.lower() in GEOJSON_SUFFIXES


def _checked_extra(extra: Any) -> np.ndarray:
    array = np.asarray(extra)
    if array.ndim not in (2, 3) or array.size == 0 or array.dtype.kind not in "buif":
        got = f"{array.dtype} of shape {array.shape}"
        raise InputError(f"extra must be an (h, w) or (h, w, d) array of numbers; got {got}")
    if np.ma.is_masked(extra):
        array = np.where(extra.mask, np.nan, array)
    return np.atleast_3d(array)
