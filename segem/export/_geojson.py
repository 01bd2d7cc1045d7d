"""GeoJSON: a feature for each object, or else for each piece of each segment."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from segem._core import Result, Segment
from segem._util import atomic, beside, in_hectares
from segem.export._data_sets import pieces_of
from segem.export._record import Record
from segem.measure import polygons_of, runs_by_id

_HEAD = {"type": "FeatureCollection", "generator": "segem", "format": 1}
_AT_ONCE = 2**14  # points; as lists, they take eight times the memory

#: Its polygons, its segment, and its measures.
_Thing = tuple[list[list[np.ndarray]], Segment, Record]


def geojson(seg: Result, base: Path) -> list[Path]:
    """A feature to a line. Each is written bit by bit, since one may span a whole raster."""
    path, is_object = beside(base, ".geojson"), seg._objects is not None
    with atomic(path) as draft, draft.open("w", encoding="ascii", newline="\n") as file:
        file.write(json.dumps(_HEAD, indent=2).removesuffix("\n}") + ',\n  "features": [')
        things = (_objects if is_object else _pieces)(seg, path.parent)
        for n, (polygons, segment, measures) in enumerate(things):
            properties = {"label": segment.label, "name": segment._title} | measures
            if not seg._source.place:
                properties = _for_qupath(properties, segment, is_object)
            kind, parts = ("MultiPolygon", polygons) if polygons[1:] else ("Polygon", polygons[0])
            file.write("," * (n > 0) + '\n    {"type": "Feature", "geometry": ')
            file.write(f'{{"type": "{kind}", "coordinates": ')
            file.writelines(_as_json(parts))
            file.write(f'}}, "properties": {json.dumps(properties, allow_nan=False)}}}')
        file.write("\n  ]\n}\n")
    return [path]


def _as_json(parts: Any) -> Iterator[str]:
    """A ring, or lists of them to any depth."""
    is_ring = isinstance(parts, np.ndarray)
    for n in range(0, len(parts), _AT_ONCE if is_ring else 1):
        yield ", " if n else "["
        if is_ring:
            yield json.dumps(parts[n : n + _AT_ONCE].tolist())[1:-1]
        else:
            yield from _as_json(parts[n])
    yield "]"


def _objects(seg: Result, folder: Path) -> Iterator[_Thing]:
    table = seg._objects._table
    for runs in runs_by_id(seg._objects._numbered, folder):
        for number, polygons in polygons_of(runs, seg._source.place, seg.labels.shape[1]):
            row = {name: column.item(number - 1) for name, column in table.items()}
            row = {name: None if _is_nan(value) else value for name, value in row.items()}
            yield polygons, seg.segments[row["label"] - 1], row


def _pieces(seg: Result, folder: Path) -> Iterator[_Thing]:
    """A piece that the antimeridian cuts gives two polygons, which share its area."""
    found, ruler, unit = pieces_of(seg), seg._calibration, seg.unit
    for runs in runs_by_id(found.labels, folder):
        runs, ids = runs.pieces()
        rows, starts, stops = runs.rows, runs.starts, runs.stops
        of_runs = ruler.run_areas(rows, starts, stops) if ruler else stops - starts
        areas = np.bincount(runs.ids, of_runs)
        for n, polygons in polygons_of(runs, seg._source.place, seg.labels.shape[1]):
            sizes = [abs(sum(map(_signed_area, x))) for x in polygons] if polygons[1:] else [1]
            for rings, size in zip(polygons, sizes, strict=True):
                area = float(areas[n]) * size / sum(sizes)
                measures = {"area": area, "unit": unit or "px"} | in_hectares(area, unit)
                yield [rings], seg.segments[found._class_of[ids[n] - 1] - 1], measures


def _signed_area(ring: np.ndarray) -> float:
    x, y = (ring - ring[0]).T
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def _for_qupath(properties: Record, segment: Segment, is_object: bool) -> Record:
    """QuPath takes a class only as a `classification`, and numbers only as `measurements`."""
    color = list(bytes.fromhex(segment.color[1:]))
    known = {"classification": {"name": segment._title, "color": color}}
    if not is_object:
        return properties | known | {"objectType": "annotation"}
    numbers = {name: value for name, value in properties.items() if isinstance(value, float)}
    return properties | known | {"objectType": "detection", "measurements": numbers}


def _is_nan(value: object) -> bool:
    return isinstance(value, float) and math.isnan(value)
