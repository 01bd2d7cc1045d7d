"""Ultralytics YOLO's data set: a polygon for each instance, whose class is the label less 1.

`data.yaml` names the classes, and the lists of the images to train on and to validate on.
"""

import hashlib
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from scipy.spatial import KDTree

from segem._core import Result, Segment
from segem._util import atomic, beside
from segem.export._clips import ClipFolder, Sink
from segem.export._data_sets import LEAST_PIXELS, pieces_of, relative_path, specks
from segem.export._pictures import write_png
from segem.export._record import Outcome
from segem.export._table import DATA_SET
from segem.io import ClipDisplay
from segem.measure import polygons_of, runs_by_id

# An outline may stray by a pixel, which takes out the steps, or by this share of the size.
_TOLERANCE = 0.005
_THIN = 2.5  # pixels of area for each of outline; what is thinner keeps its steps
_UNINDEXED = 40  # times the root of the points, which balances searching against building trees


def yolo(seg: Result, base: Path) -> list[Path]:
    path, (ids, labels, is_speck) = beside(base, ".txt"), _instances(seg)
    batches = (runs[~is_speck[runs.ids - 1]] for runs in runs_by_id(ids, path.parent))
    things = (thing for runs in batches if runs for thing in polygons_of(runs, None, ids.shape[1]))
    with atomic(path) as draft, draft.open("w", encoding="ascii", newline="\n") as file:
        for number, polygons in things:
            line = _joined(_simplified([ring[:-1] for rings in polygons for ring in rings]))
            file.write(str(labels[number - 1] - 1))
            file.writelines(f" {x:.7f}" for x in (line / ids.shape[::-1]).flat)
            file.write("\n")
    return [path]


@contextmanager
def clip_yolo(folder: ClipFolder) -> Iterator[Sink]:
    """The clip's end validates, since frames from among the others would be near copies."""
    segments: set[Segment] = set()
    frames: list[str] = []
    display = ClipDisplay()

    def add(seg: Result, name: str) -> None:
        yolo(seg, polygons / name)
        picture = display.for_frame(seg._source)(seg._source.pixels)
        write_png(polygons / f"{name}.png", cv2.cvtColor(picture, cv2.COLOR_RGB2BGR))
        frames.append(f"yolo/{name}.png")
        segments.update(Segment(s.label, 0, 0, (), s.color, s.name) for s in seg.segments)

    polygons = folder.entry("yolo", "yolo")
    yield add
    write_data_yaml(folder.path, frames, segments)
    for name in DATA_SET:
        folder.entry("yolo", name)


def _instances(seg: Result) -> tuple[Any, np.ndarray, np.ndarray]:
    """(H, W) ids from 1, the label of each, and which are specks.

    They are the objects; else the labels, if those were pointed out as things; else their pieces.
    """
    if seg._objects is None and any(map(seg._options.get, ("box", "inside", "follows"))):
        pixels = np.array([segment.pixels for segment in seg.segments])
        return seg.labels, np.arange(1, seg.k + 1), pixels < LEAST_PIXELS
    found = pieces_of(seg) if seg._objects is None else seg._objects
    return found._numbered, found._class_of, specks(found)


def _simplified(rings: list[np.ndarray]) -> list[np.ndarray]:
    """An instance's (n, 2) rings by Douglas and Peucker's method, the largest first."""
    areas = np.array([cv2.contourArea(ring, oriented=True) for ring in rings])
    area, length = abs(areas.sum()), sum(cv2.arcLength(ring, True) for ring in rings)
    rings = [rings[n] for n in np.argsort(-np.abs(areas), kind="stable")]
    if area < _THIN * length:
        return rings
    tolerance = max(1.0, _TOLERANCE * area**0.5)
    simple = (cv2.approxPolyDP(ring, tolerance, True)[:, 0] for ring in rings)
    return [ring for ring in simple if len(ring) > 2] or rings


def _joined(rings: list[np.ndarray]) -> np.ndarray:
    """One line, as the format has no parts or holes. Each hangs on by a cut of no width."""
    points, ends = np.vstack(rings).astype(float), np.cumsum([len(ring) for ring in rings])
    sources, following = [*range(len(points))], [*range(1, len(points) + 1)]
    following[ends[0] - 1] = -1
    before = _Joined(points)
    for start, end in zip(ends[:-1].tolist(), ends[1:].tolist(), strict=True):
        hook = before.nearest(start, points[start])
        entry = start + _nearest(points[start:end], points[hook])
        hook = before.nearest(start, points[entry])
        # From the hook to the entry, round the ring to the entry again, and back to the hook.
        following[end - 1] = start
        following[entry - 1 if entry > start else end - 1] = len(sources)
        following += [len(sources) + 1, following[hook]]
        sources += [entry, hook]
        following[hook] = entry
    path, at = [], 0
    while at >= 0:
        path.append(sources[at])
        at = following[at]
    return points[path]


class _Joined:
    """Searches the points that are joined so far. A raster's background may have a million."""

    def __init__(self, points: np.ndarray) -> None:
        self._points, self._indexed = points, 0
        self._tree: Any = None

    def nearest(self, count: int, point: np.ndarray) -> int:
        """Among the first `count`."""
        if count - self._indexed > _UNINDEXED * math.sqrt(count):
            self._tree, self._indexed = KDTree(self._points[: count - 1]), count - 1
        found = [self._indexed + _nearest(self._points[self._indexed : count], point)]
        if self._tree:
            found.append(int(self._tree.query(point, p=1)[1]))
        return found[_nearest(self._points[found], point)]


def _nearest(points: np.ndarray, point: np.ndarray) -> int:
    return int((np.abs(points[:, 0] - point[0]) + np.abs(points[:, 1] - point[1])).argmin())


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
