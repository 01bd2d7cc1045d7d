"""Turning drawn shapes into marks: numbering their classes, and laying them on the pixels."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from segem._core import Names, Place, Prompts, Source
from segem._util import MAX_K, natural_order
from segem.errors import FileError, InputError
from segem.io._burning import burnt
from segem.io._geojson import Drawing, Shape, spaced
from segem.io._ground import WGS_84, full_turn, is_on_earth

# Only an authority and a code are passed on: GDAL would take other text for a file or an address.
# Of a compound system that is the first part, since the second is for heights.
_CRS_NAME = re.compile(r"(?:^|crs[:/])(?!crs)([a-z][\w]*)[:/](?:[\d.]*[:/])?(\w+)(?:$|[,+&])", re.I)
_FARTHEST = 2**30  # pixels; GDAL counts them in 32 bits


@dataclass(frozen=True)
class Classes:
    """The classes of some drawings: the label of each, and the labels' names."""

    labels: dict[str, int]
    names: dict[int, str]

    @classmethod
    def of(cls, drawings: Iterable[Drawing], given: Names | None) -> Self:
        """Labels follow the names `given`, or the shapes' own numbers, or else the alphabet."""
        shapes = [(d.path, shape) for d in drawings for shape in d.shapes if _key(shape)]
        names, numbers = _names_and_numbers([shape for _, shape in shapes])
        titles = {key: names.get(key, key) for key in (_key(shape) for _, shape in shapes)}
        wanted = dict(enumerate(given, 1)) if isinstance(given, tuple) else given or {}
        by_name = {_folded(name): label for label, name in wanted.items()}
        strays = {key for key, title in titles.items() if _folded(title) not in by_name}
        if not strays:
            labels = {key: by_name[_folded(title)] for key, title in titles.items()}
            return cls(labels, wanted if shapes else {})
        if len(numbers) == len(titles) and all(1 <= n <= MAX_K for n in numbers.values()):
            is_named = not given and len(names) == len(titles)
            return cls(numbers, {n: names[key] for key, n in numbers.items() if is_named})
        if given:
            path, stray = next((path, _key(s)) for path, s in shapes if _key(s) in strays)
            raise FileError(
                f"{path}: has the class {titles[stray]!r}, "
                f"which is not among the names {', '.join(wanted.values())}"
            )
        if (count := len(order := set(map(_folded, titles.values())))) > MAX_K:
            raise FileError(f"{shapes[0][0]}: has {count} classes; the most is {MAX_K}")
        by_name = {name: n for n, name in enumerate(sorted(order, key=natural_order), 1)}
        labels = {key: by_name[_folded(title)] for key, title in titles.items()}
        return cls(labels, {labels[key]: title for key, title in titles.items()})


def as_prompts(drawing: Drawing, classes: Classes, source: Source) -> Prompts:
    here = replace(drawing, shapes=_on_its_plane(drawing, source))
    shapes = [shape for shape in here.shapes if _key(shape)]
    if not shapes:
        raise FileError(f"{drawing.path}: holds no shapes that have a class")
    copies = _in_pixels(shapes, drawing, source)
    placed = [shape for copy in copies for shape in copy]
    marks = burnt(placed, [classes.labels[_key(shape)] for shape in placed], source.shape)
    source.clear_void(marks)
    if not marks.any():
        points = np.vstack([shape.lines[0] for shape in copies[0]])
        (left, top), (right, bottom) = points.min(0), points.max(0)
        raise InputError(
            f"{drawing.path}: its shapes miss {source.name}, or cover no valid pixel of it. They "
            f"lie from ({left:.0f}, {top:.0f}) to ({right:.0f}, {bottom:.0f}) in the pixels of "
            f"that image, which has {source.shape[1]} x {source.shape[0]}"
        )
    notes = tuple(_doubts(here, classes, Prompts(marks).codes, source))
    if others := len(drawing.shapes) - len(here.shapes):
        notes += (f"{drawing.path}: shapes on other planes were left out ({others})",)
    return Prompts(marks, classes.names, notes)


def _key(shape: Shape) -> str:
    """One for all the shapes of a class, however its name was typed; "" if it has none."""
    return "" if shape.group is None else _folded(str(shape.group))


@lru_cache(maxsize=MAX_K)
def _folded(name: str) -> str:
    """Without what cannot be seen, and with its accents apart, to sort beside their letters."""
    seen = (c for c in unicodedata.normalize("NFD", name) if unicodedata.category(c) != "Cf")
    return spaced("".join(seen)).casefold()


def _names_and_numbers(shapes: list[Shape]) -> tuple[dict[str, str], dict[str, int]]:
    """By each class's key. An alias is its class's if each class has one, and no two the same."""
    values = [(_key(shape), shape.group) for shape in shapes]
    pairs = {(_key(s), None if s.alias is None else _folded(str(s.alias))) for s in shapes}
    keys, aliases = {key for key, _ in pairs}, {alias for _, alias in pairs} - {None}
    if len(pairs) == len(keys) == len(aliases):
        values += [(_key(shape), shape.alias) for shape in shapes]
    return (
        {key: value for key, value in values[::-1] if isinstance(value, str)},
        {key: value for key, value in values[::-1] if isinstance(value, int)},
    )


def _on_its_plane(drawing: Drawing, source: Source) -> list[Shape]:
    """QuPath exports the shapes of all of a stack's planes together."""
    planes = sorted({shape.plane for shape in drawing.shapes})
    if planes in ([], [(0, 0)]) or (source.frame is None and len(planes) == 1):
        return drawing.shapes
    own = {(source.frame, 0), (0, source.frame)}.intersection(planes)
    if len(own) == 1:
        return [shape for shape in drawing.shapes if shape.plane in own]
    listed = "; ".join(f"z={z}, t={t}" for z, t in planes[:3]) + "; ..." * (len(planes) > 3)
    what = "one image" if source.frame is None else f"taken from its frame {source.frame}"
    raise InputError(
        f"{drawing.path}: has shapes on {len(planes)} plane(s) of a stack ({listed}), but "
        f"{source.name} is {what}; in QuPath, export the annotations of that plane alone"
    )


def _in_pixels(shapes: list[Shape], drawing: Drawing, source: Source) -> list[list[Shape]]:
    """The shapes on the image; and if it is in longitudes, again a turn to the east and west."""
    lines = [line for shape in shapes for line in shape.lines]
    points, place = np.vstack(lines), source.place
    if drawing.is_from_qupath and not drawing.crs:  # it knows no maps
        copies = [points]
    elif place:
        matrix = np.reshape(place.transform, (2, 3))
        copies = [
            np.linalg.solve(matrix[:, :2], (on_the_map - matrix[:, 2]).T).T
            for on_the_map in _on_the_map(points, drawing, place)
        ]
    elif points[:, 1].mean() < 0:  # QGIS hangs a picture that has no place below 0
        copies = [points * (1, -1)]
    elif drawing.crs:
        raise InputError(
            f"{drawing.path}: is in the map coordinates {drawing.crs}, "
            f"but {source.name} is not georeferenced"
        )
    else:
        copies = [points]
    ends = np.cumsum([len(line) for line in lines])[:-1]
    parts = [iter(np.split(copy.clip(-_FARTHEST, _FARTHEST), ends)) for copy in copies]
    return [[replace(s, lines=[next(own) for _ in s.lines]) for s in shapes] for own in parts]


def _on_the_map(points: np.ndarray, drawing: Drawing, place: Place) -> list[np.ndarray]:
    if not is_on_earth(place):  # nothing can be converted to its grid, so they are drawn on it
        return [points]
    # Longitude and latitude are the standard, but many scripts write the raster's own coordinates.
    is_in_degrees = (np.abs(points) <= (360, 90)).all()
    if crs := drawing.crs or (WGS_84 if is_in_degrees else None):
        points = _reprojected(points, crs, place, drawing)
    turn = full_turn(place)
    return [points] if math.isinf(turn) else [points + np.array([n * turn, 0]) for n in (0, 1, -1)]


def _reprojected(points: np.ndarray, crs: str, place: Place, drawing: Drawing) -> np.ndarray:
    from rasterio import Env, warp
    from rasterio.crs import CRS

    try:
        with Env():
            if not (match := _CRS_NAME.search(crs)):
                raise ValueError("it is not a name like urn:ogc:def:crs:EPSG::32633")
            known = CRS.from_authority(match[1].upper(), match[2])
            moved = np.transpose(warp.transform(known, CRS.from_wkt(place.crs), *points.T))
        if not np.isfinite(moved).all():
            raise ValueError("they lie outside its projection")
    except Exception as error:  # GDAL's errors have no public base
        raise InputError(
            f"{drawing.path}: its shapes, in {crs}, cannot be laid on the image: {error}"
        ) from error
    if known.is_projected and math.isfinite(turn := full_turn(place)):
        moved[:, 0] = np.unwrap(moved[:, 0], period=turn)  # or a shape at 180° would span the globe
    return moved


def _doubts(drawing: Drawing, classes: Classes, found: list[int], source: Source) -> Iterator[str]:
    if unclassified := sum(not _key(shape) for shape in drawing.shapes):
        yield f"{drawing.path}: shapes with no class were left out ({unclassified})"
    drawn = {classes.labels[key] for key in map(_key, drawing.shapes) if key}
    for label in sorted(drawn - set(found)):
        name = classes.names.get(label, label)
        yield f"{drawing.path}: the class {name} marks no pixel of {source.name}"
