"""GeoJSON: a feature for each object, or else for each piece of each segment."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from segem._core import Result, Segment
from segem._ops import label_counts
from segem._util import beside, in_hectares
from segem.export._data_sets import pieces_of
from segem.export._record import Record, Spool, write_json
from segem.measure import outlines

_HEAD = {"type": "FeatureCollection", "generator": "segem", "format": 1}


def geojson(seg: Result, base: Path) -> list[Path]:
    path = beside(base, ".geojson")
    place = seg._source.place
    with Spool(path) as features:
        for geometry, segment, measures in _things(seg):
            properties = {"label": segment.label, "name": segment._title} | measures
            if not place:
                properties = _for_qupath(properties, segment, is_object=seg._objects is not None)
            features.append({"type": "Feature", "geometry": geometry, "properties": properties})
        write_json(path, _HEAD, features=features)
    return [path]


def _things(seg: Result) -> Iterator[tuple[Record, Segment, Record]]:
    """Each one's geometry, its segment, and its measures."""
    if seg._objects is None:
        yield from _pieces(seg)
        return
    table = seg._objects._table
    for n, geometry in enumerate(seg._objects.polygons()):
        row = {name: column.item(n) for name, column in table.items()}
        row = {name: None if _is_nan(value) else value for name, value in row.items()}
        yield geometry, seg.segments[row["label"] - 1], row


def _pieces(seg: Result) -> Iterator[tuple[Record, Segment, Record]]:
    """A piece that the antimeridian cuts gives two polygons, which share its area."""
    ids, labels = pieces_of(seg, 1)
    pixels = label_counts(ids, len(labels))
    areas = seg._calibration.areas(ids, pixels) if seg._calibration else pixels
    parts: dict[int, list] = {}
    for number, rings in outlines(ids, seg._source.place):
        parts.setdefault(number, []).append(rings)
    for number, polygons in parts.items():
        sizes = [abs(sum(map(_signed_area, rings))) for rings in polygons] if polygons[1:] else [1]
        for rings, size in zip(polygons, sizes, strict=True):
            area = float(areas[number - 1]) * size / sum(sizes)
            measures = {"area": area, "unit": seg.unit or "px"} | in_hectares(area, seg.unit)
            geometry = {"type": "Polygon", "coordinates": rings}
            yield geometry, seg.segments[labels[number - 1] - 1], measures


def _signed_area(ring: list[list[float]]) -> float:
    x, y = np.subtract(ring, ring[0]).T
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
