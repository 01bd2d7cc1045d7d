"""COCO annotations: a run-length mask for each segment or object. `category_id` is its label."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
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

    def __init__(self, images: Spool, annotations: Spool, folder: Path) -> None:
        self._images, self._annotations, self._folder = images, annotations, folder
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
        self.add(image | further, _categories(seg), _annotations(seg, self._folder))


@contextmanager
def _data_set(path: PathLike) -> Iterator[_DataSet]:
    with Spool(Path(path)) as images, Spool(Path(path)) as annotations:
        yield (found := _DataSet(images, annotations, Path(path).parent))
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


def _annotations(seg: Result, folder: Path) -> Iterator[Record]:
    from segem.measure import runs_by_id  # SciPy takes a while to load

    found, (height, width) = seg._objects, seg.labels.shape
    ids, is_speck = (seg.labels, None) if found is None else (found._numbered, specks(found))
    batches = runs_by_id(ids, folder, transposed=True)  # COCO counts down the columns
    for number, runs in chain.from_iterable(batch.each() for batch in batches):
        if is_speck is not None and is_speck[number - 1]:
            continue
        x, top = runs.rows.astype(np.int64), int(runs.starts.min())
        edges = (np.column_stack([runs.starts, runs.stops]) + height * x[:, None]).ravel()
        wraps = np.flatnonzero(edges[1:] == edges[:-1])  # a run goes on in the next column
        counts = np.diff(np.delete(edges, [wraps, wraps + 1]), prepend=0, append=height * width)
        is_tracked = found is not None and found._tracks is not None
        yield {
            **({"track_id": int(found._tracks[number - 1])} if is_tracked else {}),
            "category_id": number if found is None else int(found._class_of[number - 1]),
            "segmentation": {
                "size": [height, width],
                "counts": _compressed(counts if counts[-1] else counts[:-1]),
            },
            "area": int((runs.stops - runs.starts).sum()),
            "bbox": [int(x[0]), top, int(x[-1] - x[0]) + 1, int(runs.stops.max()) - top],
            "iscrowd": 0,
        }


def _compressed(runs: np.ndarray) -> str:
    """COCO's text form: each run less the last of its kind, five bits to a character."""
    characters = bytearray()
    for value in np.append(runs[:3], runs[3:] - runs[1:-2]).data:
        more = True
        while more:
            bits, value = value & 31, value >> 5
            more = value != (-1 if bits & 16 else 0)
            characters.append(48 + bits + 32 * more)
    return characters.decode()
