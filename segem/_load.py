"""Opening a stored model of any kind."""

import os
from typing import Any

from segem import _storage
from segem._files import PathLike
from segem.errors import FileError, InputError
from segem.image._segmenter import ImageSegmenter
from segem.mixture import GaussianMixture


def load(path: PathLike) -> Any:
    """Open a GaussianMixture or an ImageSegmenter. No code in the file is ever run."""
    kinds: tuple[Any, ...] = GaussianMixture, ImageSegmenter
    return _storage.read(path, {kind.__name__: kind._from_stored for kind in kinds})


def load_segmenter(model: Any) -> ImageSegmenter:
    """An ImageSegmenter, given itself or its file."""
    if isinstance(model, ImageSegmenter):
        return model
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"model must be an ImageSegmenter or its file; got {type(model).__name__}")
    if not isinstance(loaded := load(model), ImageSegmenter):
        raise FileError(f"{model}: holds a bare mixture; make a model for images with `segem fit`")
    return loaded
