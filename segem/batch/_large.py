"""Rasters larger than memory: when a run takes them by windows, and where those are labelled."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from segem._core import REGIONS, Settings, Source
from segem._inference import Model
from segem.batch._cluster import on_cluster
from segem.batch._workers import Died
from segem.errors import FileError, SegemError
from segem.io import Passes, Raster, WindowedSource, large_raster, read_source

#: Is told a large raster, the pass that it is in, and how many windows are done and are to do.
WindowProgress = Callable[[Path, str, int, int], object]

_BY_WINDOWS = {"labels", "overlay"}  # the other exports need the whole image at once


@dataclass(frozen=True)
class Reader:
    """Reads a run's images: a large one by windows, if all that is wanted of it allows that."""

    settings: Settings
    model: Model | None = None
    exports: Collection[str] = ()
    valid: Any = None
    is_pointed_at: bool = False

    def is_large(self, path: Path) -> bool:
        with suppress(SegemError):  # whoever reads the file says what is wrong with it
            return self._raster(path) is not None
        return False

    def read(self, path: Path, passes: Passes) -> Source:
        if raster := self._raster(path):
            return WindowedSource.of(raster, self.settings.reading, self.valid, passes)
        return read_source(path, self.settings.reading, self.valid)

    def _raster(self, path: Path) -> Raster | None:
        by_regions = self.model and self.model.by == REGIONS
        if by_regions or self.is_pointed_at or not _BY_WINDOWS.issuperset(self.exports):
            return None
        return large_raster(path, self.settings)


def passes_for(folder: Path, progress: WindowProgress | None, scheduler: str | None) -> Passes:
    return Passes(folder, progress, partial(_on_cluster, scheduler) if scheduler else None)


def _on_cluster(
    address: str, function: Callable[[Any], Any], windows: Sequence[Any]
) -> Iterator[tuple[int, Any]]:
    calls = [partial(_apply, window) for window in windows]
    for place, result in on_cluster(calls, address, function):
        if isinstance(result, Died):
            raise FileError(result.reason)
        yield place, result


def _apply(window: Any, function: Callable[[Any], Any]) -> Any:
    return function(window)
