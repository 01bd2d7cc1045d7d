"""Ultralytics' `data.yaml`, with its lists of the images to train on and to validate on."""

import hashlib
import math
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from segem._core import Segment
from segem._util import atomic
from segem.export._outcome import Outcome
from segem.export._paths import relative_path
from segem.export._table import DATA_SET

_HEAD = b"# Written by segem, format "
_VALIDATION = 0.2


def images_of(folder: Path, results: Sequence[Outcome]) -> list[str]:
    """In the order of a digest of their paths, so that few change sides as others are added.

    Ultralytics pairs files by their stems, and would take an image with another for background.
    """
    paired = (r.source for r in results if r.source.stem == r.files[-1].stem)
    images = {relative_path(source, folder) for source in filter(os.path.isfile, paired)}
    return sorted(images, key=lambda name: hashlib.sha256(os.fsencode(name)).digest())


def write_data_yaml(folder: Path, images: Sequence[str], segments: Iterable[Segment]) -> None:
    """`images` are paths from `folder`. Arrays have none, and are expected in it."""
    lists = _split(images)
    lines = [
        "# Ultralytics looks for images/a.jpg's polygons in labels/a.txt, or else beside it.",
        f"train: {DATA_SET[1] if images else '.'}",
        f"val: {DATA_SET[2] if images else '.'}",
        "names:",
        *(f"  {label - 1}: {_quoted(name)}" for label, name in _classes(segments).items()),
    ]
    body = "".join(f"{line}\n" for line in lines).encode()
    contents = [_heading([body, *lists]) + b"\n" + body, *lists]
    for name, content in reversed([*zip(DATA_SET, contents, strict=True)]):
        with atomic(folder / name) as draft:
            draft.write_bytes(content)


def is_as_written(folder: Path, images: Callable[[], Sequence[str]]) -> bool:
    """Whether no one has changed the three files. Without the first, lists go by the `images`."""
    text, *lists = (_read(folder / name) for name in DATA_SET)
    if text is None:
        return all(one in (None, own) for one, own in zip(lists, _split(images()), strict=True))
    heading, _, body = text.partition(b"\n")
    if heading == _HEAD + b"1":  # it had no digest, and no lists
        return lists == [None, None]
    return heading == _heading([body, *(one or b"" for one in lists)])


def _read(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except OSError:
        return None


def _heading(parts: list[bytes]) -> bytes:
    return _HEAD + b"2, digest " + hashlib.sha256(b"\0".join(parts)).hexdigest()[:16].encode()


def _split(images: Sequence[str]) -> list[bytes]:
    """The last fifth validate. A lone image has to do both."""
    count = math.ceil(_VALIDATION * len(images))
    return [_listed(images[:-count] or images), _listed(images[-count:])]


def _listed(images: Sequence[str]) -> bytes:
    """Ultralytics takes a path from the list's own folder only if it starts with ./"""
    paths = (name if Path(name).is_absolute() else f"./{name}" for name in sorted(images))
    return b"".join(os.fsencode(path) + b"\n" for path in paths)


def _classes(segments: Iterable[Segment]) -> dict[int, str]:
    """A label that runs have named differently gets all its names."""
    titles: dict[int, str] = {}
    names: dict[int, set[str]] = {}
    for segment in segments:
        titles[segment.label] = segment._title
        names.setdefault(segment.label, set()).update(filter(None, [segment.name]))
    return {label: " or ".join(sorted(names[label])) or titles[label] for label in sorted(titles)}


def _quoted(text: str) -> str:
    """A YAML string, whatever it holds."""
    plain = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in text)
    return f'"{"".join(plain)}"'
