"""What can be told of an input without decoding it."""

import os
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from segem._core import DEFAULT_OPTIONS
from segem.errors import SegemError
from segem.io._formats import is_vrt, sidecars
from segem.io._opening import open_still
from segem.io._reading import reading


def files_behind(path: Path) -> list[Path]:
    """Every file on which an input depends: itself or a folder's, sidecars, and a VRT's sources."""
    waiting = [path]
    if os.path.isdir(path):  # noqa: PTH112 (Path's may raise)
        with suppress(OSError):  # whoever reads the input says what is wrong with it
            waiting = [file for file in path.iterdir() if file.name[0] != "."]
    found: dict[str, Path] = {}
    waiting.sort()
    for file in waiting:
        if os.path.isfile(file) and (real := os.path.realpath(file)) not in found:  # noqa: PTH113
            found[real] = file
            waiting += [*sidecars(file), *_drawn_on(file)]
    return list(found.values())


def _drawn_on(path: Path) -> list[Path]:
    with suppress(OSError, SyntaxError, ValueError, LookupError):  # unreadable, or no sound XML
        if is_vrt(path):
            from segem.io._vrt import sources_of  # a photo need not wait for the XML parser

            return [source for _, source, _ in sources_of(path)]
    return []


def is_still(path: Path) -> bool:
    """Whether a file holds a single image, and not the frames of a clip."""
    try:
        return _is_still(path.absolute(), path.stat().st_mtime_ns)
    except OSError:
        return False


@lru_cache(1)  # each frame of a stack asks, and its pages take time to count
def _is_still(path: Path, _changed: int) -> bool:
    with suppress(SegemError), reading(path), open_still(path, DEFAULT_OPTIONS):
        return True
    return False
