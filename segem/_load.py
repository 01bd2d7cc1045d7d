"""Opening a stored model of any kind."""

import os
from typing import Any

from segem._util import PathLike, read_archive
from segem.errors import FileError, InputError
from segem.image import ImageSegmenter
from segem.mixture import GaussianMixture
from segem.volume import VolumeSegmenter


def load(path: PathLike) -> Any:
    """Open a stored mixture or segmenter. No code in the file is ever run."""
    kinds: tuple[Any, ...] = GaussianMixture, ImageSegmenter, VolumeSegmenter
    return read_archive(path, {kind.__name__: kind._from_stored for kind in kinds})


def load_segmenter(model: Any) -> ImageSegmenter:
    """An ImageSegmenter, given itself or its file."""
    if isinstance(model, ImageSegmenter):
        return model
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"model must be an ImageSegmenter or its file; got {type(model).__name__}")
    if isinstance(loaded := load(model), VolumeSegmenter):
        raise FileError(f"{model}: is made for volumes; use it with `segem volume`")
    if not isinstance(loaded, ImageSegmenter):
        raise FileError(f"{model}: holds a bare mixture; make a model for images with `segem fit`")
    return loaded
