"""Training images as a sequence that can be read several times, and holds one image at once."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from segem._core import Prompts, ReadOptions, Settings, Source
from segem._util import Scratch, SpillFile
from segem.errors import InputError
from segem.io._images import read_image
from segem.io._inputs import Legend, read_prompts, read_source
from segem.io._windowed import Passes, WindowedSource, large_raster


def collected(
    images: Iterable[Any], settings: Settings, valid: Any, extra: Any, scribbles: Any
) -> "Collection":
    """The images for one fit. What a generator yields waits on disk."""
    if not isinstance(images, Iterable):
        raise InputError(f"images must be a list of images; got {type(images).__name__}")
    if not isinstance(images, Sequence | np.ndarray):
        file = SpillFile()
        images = [
            image if _is_on_disk(image) else _Spilled.of(image, settings.reading, file)
            for image in images
        ]
    if len(images) == 0:
        raise InputError("there are no images to learn from")
    given = {"valid": valid, "extra": extra, "scribbles": scribbles}
    lists = (_one_each(name, values, len(images)) for name, values in given.items())
    return Collection(images, settings, *lists)


class Collection(Sequence[Source]):
    """Reads each image when it is asked for."""

    def __init__(
        self, images: Any, settings: Settings, valid: list, extra: list, scribbles: list
    ) -> None:
        self._images, self._settings = images, settings
        self._valid, self._extra, self._scribbles = valid, extra, scribbles
        self.has_scribbles = any(marks is not None for marks in scribbles)
        self._rasters: dict[int, Source] = {}
        self._legend = Legend.of(scribbles, settings.names)

    def __len__(self) -> int:
        return len(self._images)

    def __getitem__(self, index: Any) -> Any:
        image = self._images[index]
        if isinstance(image, WindowedSource):
            return image
        if isinstance(image, _Spilled):
            image = image.fetch()
        elif _is_path(image) and self._extra[index] is None and (large := self._large(index)):
            return large
        return read_source(image, self._settings.reading, self._valid[index], self._extra[index])

    def _large(self, index: int) -> Source | None:
        """A raster that is read by windows is kept, since opening it takes a pass over it."""
        if index not in self._rasters and (
            raster := large_raster(self._images[index], self._settings)
        ):
            options, valid = self._settings.reading, self._valid[index]
            self._rasters[index] = WindowedSource.of(raster, options, valid, Passes())
        return self._rasters.get(index)

    def prompts(self, index: int, source: Source) -> Prompts | None:
        """The prompts for an image, given that image as it was read."""
        return read_prompts(source, self._scribbles[index], self._settings.names, self._legend)


@dataclass(frozen=True)
class _Spilled:
    source: Source  # without its arrays
    pixels: Scratch
    valid: Scratch | None

    @classmethod
    def of(cls, image: Any, options: ReadOptions, file: SpillFile) -> "_Spilled":
        source = read_image(image, options)
        valid = None if source.valid is None else file.store(source.valid)
        return cls(
            replace(source, pixels=np.empty(0), valid=None), file.store(source.pixels), valid
        )

    def fetch(self) -> Source:
        valid = None if self.valid is None else self.valid[:]
        return replace(self.source, pixels=self.pixels[:], valid=valid)


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_on_disk(image: Any) -> bool:
    return _is_path(image) or isinstance(image, WindowedSource)


def _one_each(name: str, values: Any, count: int) -> list:
    if values is None:
        return [None] * count
    entries = list(values) if isinstance(values, Iterable) and not _is_path(values) else []
    if len(entries) != count:
        raise InputError(f"{name} must be a list with one entry for each of the {count} images")
    return entries
