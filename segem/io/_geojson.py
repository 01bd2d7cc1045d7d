"""Reading training areas from GeoJSON, as QGIS and QuPath save them."""

import json
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from segem._util import cause
from segem.errors import FileError

GEOJSON_SUFFIXES = frozenset({".geojson", ".json"})

# The attributes that may hold the class, the likeliest first. "classification" is QuPath's.
_CLASS_FIELDS = (
    *("classification", "class", "classname", "classid", "label", "category", "landcover"),
    *("landuse", "cover", "code", "name"),
)
_BOOKKEEPING = frozenset({"objecttype", "fid", "objectid", "color", "colour"})
# QuPath marks where to look with this, and leaves it out of its own training. "Ignore*" is a class.
_REGION = "Region*"
# How deep each type of geometry nests its lists of positions.
_DEPTHS = {"Point": 0, "LineString": 1, "Polygon": 2}

#: An attribute's values, by the row of each feature that has one.
_Column = dict[int, Any]


@dataclass(frozen=True)
class Shape:
    """A "Point", "LineString" or "Polygon", as (n, 2) arrays: one, or one for each ring.

    `group` is its class, a name or a number, or None if it was left unclassified. `alias` is of
    the other kind, and may be the class's or merely this shape's. `plane` is QuPath's (z, t).
    """

    kind: str
    lines: list[np.ndarray]
    group: str | int | None
    alias: str | int | None
    plane: tuple[int, int]


@dataclass(frozen=True)
class Drawing:
    """A file's shapes, and the coordinate reference system that it names, if it does."""

    path: Path
    shapes: list[Shape]
    crs: str | None
    is_from_qupath: bool


def read_drawing(path: Path) -> Drawing:
    try:
        contents = json.loads(path.read_bytes())
    except OSError as error:
        raise FileError(f"{path}: {cause(error)}") from error
    except (ValueError, RecursionError) as error:
        raise FileError(f"{path}: not valid JSON in UTF-8: {error}") from error
    try:
        features = [feature for feature in _features(contents) if _is_training(feature)]
        properties = [feature.get("properties") or {} for feature in features]
        groups, aliases = _classes(properties, path)
        shapes = [
            Shape(kind, lines, groups.get(row), aliases.get(row), _plane(feature["geometry"]))
            for row, feature in enumerate(features)
            for kind, lines in _parts(feature["geometry"])
        ]
        crs = contents.get("crs") if isinstance(contents, dict) else None
        is_from_qupath = any("objectType" in own for own in properties)
        return Drawing(path, shapes, crs and str(crs["properties"]["name"]), is_from_qupath)
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
        reason = f"no member {error}" if isinstance(error, KeyError) else error
        raise FileError(f"{path}: not GeoJSON features, or damaged ones ({reason})") from error


def spaced(text: str) -> str:
    """With one plain space between its words, whatever kinds were typed."""
    return " ".join(text.replace("\0", " ").split())


def _features(contents: Any) -> list[dict[str, Any]]:
    if isinstance(contents, list):  # QuPath's, unless it is told to export a collection
        return contents
    return [contents] if contents["type"] == "Feature" else contents["features"]


def _is_training(feature: dict[str, Any]) -> bool:
    own = (feature.get("properties") or {}).get("classification")
    return bool(feature["geometry"]) and _plain("classification", own) != _REGION


def _parts(geometry: dict[str, Any]) -> Iterator[tuple[str, list[np.ndarray]]]:
    if geometry["type"] == "GeometryCollection":
        for member in geometry["geometries"]:
            yield from _parts(member)
        return
    kind, coordinates = geometry["type"].removeprefix("Multi"), geometry["coordinates"]
    if kind not in _DEPTHS:
        raise ValueError(f"the geometry {geometry['type']!r} is unknown")
    for part in filter(None, [coordinates] if kind == geometry["type"] else coordinates):
        for _ in range(2 - _DEPTHS[kind]):
            part = [part]
        lines = [np.array([position[:2] for position in line], float) for line in part]
        if not all(line.shape[1:] == (2,) and np.isfinite(line).all() for line in lines):
            raise ValueError("a position is not a pair of numbers")
        yield kind, lines


def _plane(geometry: dict[str, Any]) -> tuple[int, int]:
    plane = geometry.get("plane") or {}
    return int(plane.get("z", 0)), int(plane.get("t", 0))


def _classes(properties: list[dict[str, Any]], path: Path) -> tuple[_Column, _Column]:
    """The attribute that holds the classes, and the likeliest one of the other kind."""
    columns: dict[str, _Column] = defaultdict(dict)
    for row, own in enumerate(properties):
        for field, value in own.items():
            key = "".join(filter(str.isalnum, field.casefold()))
            if key not in _BOOKKEEPING and (value := _plain(key, value)) is not None:
                columns[key][row] = value
    texts = [key for key, column in columns.items() if str in map(type, column.values())]
    columns |= {key: {row: str(x) for row, x in columns[key].items()} for key in texts}
    ranked = [key for key in _CLASS_FIELDS if key in columns]
    if ranked == ["code", "name"] and _repeats(columns["name"]) and not _repeats(columns["code"]):
        ranked.reverse()  # such a code is the shape's own
    if not ranked and len(candidates := texts or list(columns)) == 1:
        ranked = candidates
    if properties and not ranked:
        found = f"has the attributes {', '.join(columns)}" if columns else "has no attributes"
        raise FileError(
            f'{path}: {found}; give each shape its class in one called "class", '
            "or classify them in QuPath"
        )
    others = (columns[key] for key in ranked if (key in texts) != (ranked[0] in texts))
    return columns[ranked[0]] if ranked else {}, next(others, {})


def _repeats(column: _Column) -> bool:
    return len(set(column.values())) < len(column)


def _plain(key: str, value: Any) -> str | int | None:
    """An attribute as a name or a whole number, if it is either."""
    if key == "classification" and isinstance(value, dict):
        value = value.get("name") or ": ".join(value.get("names", ()))
    if isinstance(value, str):
        text = unicodedata.normalize("NFC", spaced(value))
        return int(text) if text.isdecimal() else text or None
    return int(value) if type(value) in (int, float) and value % 1 == 0 else None
