"""COCO annotations: a run-length mask for each segment or object. `category_id` is its label."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from segem._core import Result
from segem._util import PathLike, beside, cause
from segem.errors import FileError
from segem.export._clips import ClipFolder, Sink
from segem.export._data_sets import relative_path, specks
from segem.export._record import Record, Spool, write_json

_INFO = {"description": "Segments made by segem", "format": 1}


class _DataSet:
    """Images and their annotations, which are numbered as they come."""

    def __init__(self, images: Spool, annotations: Spool) -> None:
        self._images, self._annotations = images, annotations
        self.categories: dict[int, Record] = {}

    def add(
        self, image: Record, categories: Iterable[Record], annotations: Iterable[Record]
    ) -> None:
        number = len(self._images) + 1
        self._images.append(image | {"id": number})
        self.categories |= {category["id"]: category for category in categories}
        for annotation in annotations:
            ids = {"id": len(self._annotations) + 1, "image_id": number}
            self._annotations.append(annotation | ids)

    def add_result(self, seg: Result, name: str, **further: object) -> None:
        height, width = seg.labels.shape
        image = {"file_name": name, "width": width, "height": height}
        self.add(image | further, _categories(seg), _annotations(seg))


@contextmanager
def _data_set(path: PathLike) -> Iterator[_DataSet]:
    with Spool(Path(path)) as images, Spool(Path(path)) as annotations:
        yield (found := _DataSet(images, annotations))
        categories = [category for _, category in sorted(found.categories.items())]
        head = {"info": _INFO, "licenses": [], "categories": categories}
        write_json(Path(path), head, images=images, annotations=annotations)


def coco(seg: Result, base: Path) -> list[Path]:
    path, source = beside(base, ".coco.json"), seg._source.path
    with _data_set(path) as data:
        data.add_result(seg, source.name if source else base.name)
    return [path]


@contextmanager
def clip_coco(folder: ClipFolder) -> Iterator[Sink]:
    def add(seg: Result, name: str) -> None:
        name = path.name if (path := folder.own_file(seg)) else f"{name}.png"
        data.add_result(seg, name, frame_index=seg.index, time=seg.time)

    with _data_set(folder.entry("coco", "coco.json")) as data:
        yield add


def write_coco(path: PathLike, parts: Iterable[tuple[Path, Path]]) -> None:
    """Join each (image, its own COCO file). The images' paths start from the new file's folder."""
    with _data_set(path) as data:
        for source, part in parts:
            try:
                own = json.loads(part.read_bytes())
                name = relative_path(source, Path(path).parent)
                data.add(
                    own["images"][0] | {"file_name": name}, own["categories"], own["annotations"]
                )
            except FileError:  # which is of the new file
                raise
            except (OSError, ValueError, LookupError, TypeError) as error:
                reason = f"cannot be read ({cause(error)}); --force writes it again"
                raise FileError(f"{part}: {reason}") from error


def _categories(seg: Result) -> Iterator[Record]:
    """With objects, the background is no category."""
    for segment in seg._segments_in_use:
        if seg._objects is None or segment.label in seg._objects._classes:
            names = {"name": segment._title, "supercategory": segment._title}
            yield {"id": segment.label, **names, "color": segment.color}


def _annotations(seg: Result) -> Iterator[Record]:
    found = seg._objects
    ids = seg.labels if found is None else found._numbered
    height, is_speck = ids.shape[0], None if found is None else specks(found)
    for number, starts, ends in _runs(ids.T.ravel()):  # COCO counts down the columns
        if is_speck is not None and is_speck[number - 1]:
            continue
        (x0, y0), (x1, y1) = np.divmod(starts, height), np.divmod(ends - 1, height)
        top, bottom = (0, height) if (x1 > x0).any() else (int(y0.min()), int(y1.max()) + 1)
        counts = np.diff(np.column_stack([starts, ends]).ravel(), prepend=0, append=ids.size)
        is_tracked = found is not None and found._tracks is not None
        yield {
            **({"track_id": int(found._tracks[number - 1])} if is_tracked else {}),
            "category_id": number if found is None else int(found._class_of[number - 1]),
            "segmentation": {
                "size": list(ids.shape),
                "counts": _compressed(np.trim_zeros(counts, "b").tolist()),
            },
            "area": int((ends - starts).sum()),
            "bbox": [int(x0[0]), top, int(x1[-1] - x0[0]) + 1, bottom - top],
            "iscrowd": 0,
        }


def _runs(flat: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each value above 0, and where its runs start and end."""
    edges = np.concatenate([[0], np.flatnonzero(flat[1:] != flat[:-1]) + 1, [len(flat)]])
    values = flat[edges[:-1]]
    order = np.argsort(values, kind="stable")
    for runs in np.split(order, np.flatnonzero(np.diff(values[order])) + 1):
        if value := int(values[runs[0]]):
            yield value, edges[runs], edges[runs + 1]


def _compressed(runs: list[int]) -> str:
    """COCO's text form: each run less the last of its kind, five bits to a character."""
    characters = bytearray()
    for place, run in enumerate(runs):
        value, more = run - (runs[place - 2] if place > 2 else 0), True
        while more:
            bits, value = value & 31, value >> 5
            more = value != (-1 if bits & 16 else 0)
            characters.append(48 + bits + 32 * more)
    return characters.decode()
