"""From the files, folders and patterns that a user names to a list of inputs, with their marks."""

import glob
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from segem._util import cause, natural_order, user_path
from segem.errors import FileError
from segem.export import CLIP, IMAGE, VOLUME, Outcome, read_record
from segem.io import (
    GEOJSON_SUFFIXES,
    IMAGE_SUFFIXES,
    VIDEO_SUFFIXES,
    find_volumes,
    is_volume,
    volume_stem,
)

_WILDCARDS = frozenset("*?[")


@dataclass(frozen=True)
class Found:
    """An input, and its path within the folder or pattern through which it was found.

    It may have `marks` of its own, or an `error` that is known before any work starts.
    """

    source: Path
    relative: Path
    marks: Any = None
    error: str | None = None
    is_volume: bool = False

    @property
    def stem(self) -> str:
        """Its name without its format's suffixes. A folder of frames has none."""
        if self.is_volume:
            return volume_stem(self.source)
        return self.relative.name if os.path.isdir(self.source) else self.relative.stem  # noqa: PTH112


def find_images(inputs: Any, output: Path | None = None) -> tuple[list[Found], list[Outcome]]:
    """The images, each once, and a failure for each name that leads to none.

    Folders are searched recursively, but for hidden files, segem's results and `output`.
    """
    found: list[Found] = []
    failures: list[Outcome] = []
    for name in as_paths(inputs):
        before = len(found) + len(failures)
        for path, root in _expanded(name):
            if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises where it may not look)
                files = _walk(path, output, failures)
                found += [Found(file, file.relative_to(root or path)) for file in files]
            elif root is None:
                found.append(Found(path, Path(path.name)))
            elif _is_image(path):
                found.append(Found(path, path.relative_to(root)))
        if len(found) + len(failures) == before:
            advice = "; for its volumes, use `segem volume`" * holds_volumes(name)
            failures.append(Outcome._failure(name, f"no images were found there{advice}"))
    return _each_once(found), failures


def find_clips(inputs: Any) -> tuple[list[Found], list[Outcome]]:
    """The clips, each once, and a failure for each pattern that matches nothing.

    A folder is a clip of frames, unless it holds more videos than stray stills.
    """
    found, failures = [], []
    for name in as_paths(inputs):
        if not (matches := _expanded(name)):
            failures.append(Outcome._failure(name, "no clips were found there"))
        for path, root in matches:
            inside = sorted(path.glob("[!.]*"), key=natural_order) if os.path.isdir(path) else []  # noqa: PTH112
            videos = [file for file in inside if file.suffix.lower() in VIDEO_SUFFIXES]
            for clip in videos if len(videos) > sum(map(_is_image, inside)) / 2 else [path]:
                found.append(
                    Found(clip, clip.relative_to(root) if root else Path(clip.absolute().name))
                )
    return _each_once(found), failures


def find_volume_inputs(
    inputs: Any, output: Path | None = None
) -> tuple[list[Found], list[Outcome]]:
    """As `find_images`. A folder of slices, of DICOM or of Zarr is one volume."""
    found, failures = [], []
    for name in as_paths(inputs):
        try:
            if not (own := [x for match in _expanded(name) for x in _volumes_in(*match, output)]):
                raise FileError("no volumes were found there")
            found += own
        except FileError as error:
            failures.append(Outcome._failure(name, error))
    return _each_once(found), failures


def _volumes_in(path: Path, root: Path | None, output: Path | None) -> Iterator[Found]:
    if os.path.isdir(path):  # noqa: PTH112
        paths = find_volumes(path)
    else:
        paths = [path] if root is None or is_volume(path, stacks=True) else []
    if output and real_path(path) in real_path(output).parents:
        paths = [x for x in paths if not real_path(x).is_relative_to(real_path(output))]
    for source in paths:
        if source == path and root is None:
            yield Found(source, Path(Path(os.path.abspath(path)).name), is_volume=True)  # noqa: PTH100
        elif not _is_volume_result(source):
            yield Found(source, source.relative_to(root or path), is_volume=True)


def holds_volumes(inputs: Any) -> bool:
    """Whether most of what they lead to is in a format that only volumes have."""
    found = find_volume_inputs(inputs)[0]
    return 2 * sum(is_volume(item.source, stacks=False) for item in found) > len(found)


def pair_with_marks(found: list[Found], scribbles: Path) -> dict[Path, Path]:
    """Each marked image's file of marks. Marks that fit no image, or several, are a mistake."""
    if not scribbles.is_dir():
        if not os.path.lexists(scribbles) or len(found) != 1:
            raise FileError(
                f"{scribbles}: is not a folder of scribbles, with a file for each marked image"
            )
        return {found[0].source: scribbles}
    pairs, namesakes = {}, namesakes_among(found)
    for file in sorted(scribbles.rglob("*")):
        if file.suffix.lower() not in IMAGE_SUFFIXES | GEOJSON_SUFFIXES or file.name[0] == ".":
            continue
        images = namesakes(Found(file, file.relative_to(scribbles)))
        if not images and file.suffix.lower() == ".json":  # many other things are JSON too
            continue
        if len(images) != 1:
            raise FileError(f"{file}: {len(images) or 'no'} images have this name; marks need one")
        pairs[images[0].source] = file
    if not pairs:
        raise FileError(f"{scribbles}: holds no scribbles")
    return pairs


def namesakes_among(found: list[Found]) -> Callable[[Found], list[Found]]:
    """Gives the inputs that a file in a folder of marks or masks is named after."""
    by_name = defaultdict(list)
    for item in found:
        for name in {item.relative, item.relative.parent / item.stem, Path(item.stem)}:
            by_name[name].append(item)

    def namesakes(file: Found) -> list[Found]:
        name = file.relative.parent / file.stem
        items = [item for item in by_name[name] if not item.source.samefile(file.source)]
        return [item for item in items if item.relative.parent / item.stem == name] or items

    return namesakes


def as_paths(inputs: Any) -> list[Path]:
    return list(map(user_path, [inputs] if isinstance(inputs, str | os.PathLike) else inputs))


def as_path(value: Any) -> Any:
    """An option that may name a file, with a Path for the name."""
    return user_path(value) if isinstance(value, str | os.PathLike) else value


def real_path(path: Path) -> Path:
    """As `Path.resolve`, which raises on a loop of links."""
    return Path(os.path.realpath(path))


def _expanded(name: Path) -> list[tuple[Path, Path | None]]:
    """The paths that a name stands for; for a pattern, each with the folder that it starts from."""
    if os.path.lexists(name) or not _WILDCARDS & set(str(name)):
        return [(name, None)]
    root = next((folder for folder in name.parents if os.path.isdir(folder)), Path())  # noqa: PTH112
    # Brackets are a choice of characters; where that finds nothing, they are part of a name.
    readings = [dict.fromkeys([p, p.replace("[", "[[]")]) for p in name.relative_to(root).parts]
    for parts in product(*readings):
        if matches := glob.glob(str(Path(*parts)), root_dir=root, recursive=True):  # noqa: PTH207
            return [(root / match, root) for match in sorted(matches, key=natural_order)]
    return []


def _each_once(found: Iterable[Found]) -> list[Found]:
    first: dict[str, Found] = {}
    for item in found:
        first.setdefault(os.path.normcase(os.path.abspath(item.source)), item)  # noqa: PTH100
    return list(first.values())


def _walk(folder: Path, output: Path | None, failures: list[Outcome]) -> Iterator[Path]:
    def report(error: OSError) -> None:
        failures.append(Outcome._failure(Path(error.filename), cause(error)))

    seen = {real_path(output)} if output else set()
    for here, folders, files in os.walk(folder, onerror=report, followlinks=True):
        seen.add(Path(here).resolve())
        inner = [Path(here, name) for name in sorted(folders, key=natural_order) if name[0] != "."]
        folders[:] = [
            path.name
            for path in inner
            if path.resolve() not in seen and not read_record(CLIP.record(path))
        ]
        paths = (Path(here, name) for name in sorted(files, key=natural_order))
        yield from filter(_is_image, paths)


def _is_image(path: Path) -> bool:
    return path.suffix.lower() in IMAGE_SUFFIXES and path.name[0] != "." and not IMAGE.base_of(path)


def _is_volume_result(path: Path) -> bool:
    """Other programs correct volumes too. A folder of overlays is no stack of slices."""
    if base := VOLUME.base_of(path):
        return ".corrected." not in path.name or bool(read_record(VOLUME.record(base)))
    stills = [file for file in path.glob("[!.]*") if file.suffix.lower() in IMAGE_SUFFIXES]
    return bool(stills) and not is_volume(path, stacks=False) and all(map(IMAGE.base_of, stills))
