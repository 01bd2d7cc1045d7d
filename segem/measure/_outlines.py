"""Polygons along the edges of pixels.

They are traced from runs, since GDAL would hold all of a map's polygons at once.
"""

import heapq
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from operator import itemgetter
from typing import Any, Self

import numpy as np

from segem._core import Georeference
from segem._util import kernel
from segem.errors import InputError
from segem.io import WGS_84, full_turn, is_on_earth
from segem.measure._runs import Runs, runs_by_id

#: Closed (n, 2) rings of x and y: the outer one, anticlockwise, and then its holes (RFC 7946).
Polygon = list[np.ndarray]

_LONGEST_SIDE = 64  # pixels; a straight line of a map is curved in longitude and latitude
_DECIMALS = 9  # of a degree: a tenth of a millimetre
_AT_ONCE = 2**16  # points
_ROUNDING = 1e-3  # of a pixel, by which a map of the world may overshoot its edge
_RIGHT_ANGLE = 90 - 1e-6


def outlines(ids: Any, place: Georeference | None) -> Iterator[tuple[int, list[Any]]]:
    """Each polygon of an (H, W) map, in plain lists, after its id."""
    for runs in runs_by_id(ids):
        for number, polygons in polygons_of(runs, place, ids.shape[1]):
            yield from ((number, [ring.tolist() for ring in rings]) for rings in polygons)


def polygons_of(
    runs: Runs, place: Georeference | None, width: int
) -> Iterator[tuple[int, list[Polygon]]]:
    """Each id, in order, and a polygon for each of its pieces, in a map of this `width`.

    They are in longitude and latitude; or else on the raster's own grid; or else in pixels.
    Pixels that meet only at a corner are separate pieces, since a valid polygon cannot hold both.
    """
    if place and is_on_earth(place):
        turns = (_in_degrees(rings, place) for rings in _within_one_turn(runs, place, width))
        found: Any = heapq.merge(*turns, key=itemgetter(0))
    else:
        found = (_traced(runs).mapped(place) if place else _traced(runs)).wound().polygons()
    for number, own in groupby(found, itemgetter(0)):
        yield number, [rings for _, rings in own]


@dataclass(frozen=True, eq=False)
class _Rings:
    """`bounds` part the (n, 2) `points` into rings, and `shells` part those into polygons."""

    points: np.ndarray
    bounds: np.ndarray
    shells: np.ndarray
    ids: np.ndarray

    def polygons(self) -> Iterator[tuple[int, Polygon]]:
        return ((number, self.polygon(n)) for n, number in enumerate(self.ids.tolist()))

    def polygon(self, n: int) -> Polygon:
        bounds = self.bounds[self.shells[n] : self.shells[n + 1] + 1].tolist()
        return [self.points[start:stop] for start, stop in pairwise(bounds)]

    def mapped(self, place: Georeference) -> Self:
        matrix = np.reshape(place.transform, (2, 3))
        return replace(self, points=self.points @ matrix[:, :2].T + matrix[:, 2])

    def sides(self) -> np.ndarray:
        """The step from each point to the next of its ring; none from the last."""
        sides = np.diff(self.points, axis=0, append=self.points[:1])
        sides[self.bounds[1:] - 1] = 0
        return sides

    def densified(self) -> Self:
        """With further points on the sides, which are level or upright."""
        sides = self.sides()
        counts = np.maximum(1, -(-np.abs(sides).sum(1) // _LONGEST_SIDE))
        before = np.append(0, np.cumsum(counts))
        along = (np.arange(before[-1]) - before[:-1].repeat(counts)).astype(np.int32)
        steps = np.sign(sides).repeat(counts, 0) * _LONGEST_SIDE * along[:, None]
        points = self.points.repeat(counts, 0) + steps
        return replace(self, points=points, bounds=before[self.bounds])

    def wound(self) -> Self:
        """With those rings turned round that run the wrong way."""
        firsts, lengths = self.bounds[:-1], np.diff(self.bounds)
        x, sides = self.points[:, 0], self.sides()
        middles = x - x[firsts].repeat(lengths) + sides[:, 0] / 2
        is_wrong = np.add.reduceat(middles * sides[:, 1], firsts) > 0
        del sides, middles
        is_wrong[self.shells[:-1]] ^= True
        order = np.arange(len(x))
        mirrors = (2 * firsts + lengths - 1).repeat(lengths)
        np.subtract(mirrors, order, out=order, where=is_wrong.repeat(lengths))
        return replace(self, points=self.points[order])


def _traced(runs: Runs) -> _Rings:
    """An outline goes down the left end of each run, edge n, and up its right, edge n + len(runs).

    Level sides join those. They never overlap, so along a line of the grid the nth edge to arrive
    leads to the nth that leaves. Where a piece touches itself at a corner, left ends come first,
    which keeps its hole a ring of its own.
    """
    pieces, ids = runs.pieces()
    starts, stops, stride = pieces.keys()
    following = np.empty(2 * len(runs), np.int32)
    arriving = np.argsort(np.append(starts + stride, stops), kind="stable")
    following[arriving] = np.argsort(np.append(starts, stops + stride), kind="stable")
    del starts, stops, arriving
    x, rows = np.append(pieces.starts, pieces.stops), np.ascontiguousarray(pieces.rows)
    points, bounds, firsts = _walk(following, x, rows)
    shells = np.append(np.flatnonzero(np.diff(pieces.ids[firsts], prepend=-1)), len(firsts))
    return _Rings(points, bounds, shells, ids)


@kernel(writes=("following",))
def _walk(following: np.ndarray, x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """The rings' corners, their bounds, and each one's first run. It uses up `following`."""
    count, size, rings = len(rows), 0, 0
    points = np.empty((5 * count, 2), np.int32)  # what is not written takes no memory
    bounds, firsts = np.zeros(count + 1, np.int64), np.empty(count, np.int64)
    for first in range(count):
        if following[first] < 0:
            continue
        points[size, 0], points[size, 1] = x[first], rows[first]
        edge, size = first, size + 1
        while following[edge] >= 0:
            after = following[edge]
            if x[after] != x[edge]:
                y = rows[edge] + 1 if edge < count else rows[edge - count]
                points[size, 0], points[size, 1] = x[edge], y
                points[size + 1, 0], points[size + 1, 1] = x[after], y
                size += 2
            following[edge] = -1
            edge = after
        firsts[rings], bounds[rings + 1] = first, size
        rings += 1
    return points[:size], bounds[: rings + 1], firsts[:rings]


def _within_one_turn(runs: Runs, place: Georeference, width: int) -> Iterator[_Rings]:
    """In the map's coordinates. Longitudes beyond 180° are cut off, and brought round."""
    for columns, shift, limit in _turns(place, width):
        if part := runs if columns == range(width) else _in_columns(runs, columns, width):
            rings = _traced(part).densified().mapped(place)
            rings.points[:, 0] = (rings.points[:, 0] - shift).clip(-limit, limit)
            yield rings


def _in_columns(runs: Runs, columns: range, width: int) -> Runs:
    """Those beyond the map repeat it."""
    parts = []
    for turn in range(columns.start // width, (columns.stop - 1) // width + 1):
        starts, stops = (
            (x + turn * width).clip(columns.start, columns.stop) for x in (runs.starts, runs.stops)
        )
        parts.append(np.array([runs.ids, runs.rows, starts, stops])[:, starts < stops])
    return Runs.of(*np.hstack(parts))


def _turns(place: Georeference, width: int) -> Iterator[tuple[range, float, float]]:
    """The columns in each turn of the globe, how far east that lies, and where it is cut."""
    step, tilt, left = place.transform[:3]
    if math.isinf(turn := full_turn(place)):
        yield range(width), 0, math.inf
    elif tilt:  # its columns follow no meridian, so it stays whole
        yield range(width), turn * round(left / turn), math.inf
    else:
        is_global = abs(turn / abs(step) - width) < _ROUNDING  # its columns then run round
        for shift in (0,) if is_global else (-turn, 0, turn):
            ends = np.sort((shift + np.array([-turn, turn]) / 2 - left) / step)
            start, stop = ends if is_global else ends.clip(0, width)
            if columns := range(math.floor(start + _ROUNDING), math.ceil(stop - _ROUNDING)):
                yield columns, shift, turn / 2


def _in_degrees(rings: _Rings, place: Georeference) -> Iterator[tuple[int, Polygon]]:
    """A piece that reaches a pole, the antimeridian or the globe's edge takes more than moving."""
    from rasterio.warp import transform

    points = np.full_like(rings.points, np.nan)
    for start in range(0, len(points), _AT_ONCE):
        some = slice(start, start + _AT_ONCE)
        with suppress(Exception):  # GDAL's errors have no public base
            points[some].T[:] = transform(place.crs, WGS_84, *rings.points[some].T.tolist())
    points[np.isinf(points)] = np.nan
    points.round(_DECIMALS, points)
    moved = replace(rings, points=points)
    is_plain = (np.abs(moved.sides()[:, 0]) < _RIGHT_ANGLE) & (np.abs(points[:, 1]) < _RIGHT_ANGLE)
    is_plain = np.logical_and.reduceat(is_plain, rings.bounds[rings.shells[:-1]])
    for n, (number, polygon) in enumerate(moved.wound().polygons()):
        parts = [polygon] if is_plain[n] else _cut(rings.polygon(n), place)
        yield from ((number, part) for part in parts)


def _cut(polygon: Polygon, place: Georeference) -> list[Polygon]:
    """In degrees. GDAL cuts it in two where it crosses the antimeridian."""
    from rasterio import Env
    from rasterio.warp import transform_geom

    on_the_map = {"type": "Polygon", "coordinates": [ring.tolist() for ring in polygon]}
    try:
        with Env(OGR_ENABLE_PARTIAL_REPROJECTION=True):  # a pixel's corner may be off the globe
            moved = transform_geom(place.crs, WGS_84, on_the_map)
    except Exception as error:
        raise InputError(
            "some outlines lie off the globe, and have no longitudes; "
            "leave those pixels out with nodata or valid"
        ) from error
    parts = [moved["coordinates"]] if moved["type"] == "Polygon" else moved["coordinates"]
    rings = [ring for part in parts for ring in part]
    bounds, shells = (np.cumsum([0, *map(len, some)]) for some in (rings, parts))
    cut = _Rings(np.vstack(rings).round(_DECIMALS), bounds, shells, np.arange(len(parts)))
    return [part for _, part in cut.wound().polygons()]
