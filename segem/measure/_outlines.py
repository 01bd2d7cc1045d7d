"""Polygons along the edges of pixels, which GDAL traces."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from segem._core import Georeference
from segem.errors import InputError
from segem.io import WGS_84, full_turn, is_on_earth

#: A closed line of [x, y] positions.
Ring = list[list[float]]

_LONGEST_SIDE = 64  # pixels; a straight line of a map is curved in longitude and latitude
_DECIMALS = 9  # of a degree: a tenth of a millimetre
_AT_ONCE = 4096
_ROUNDING = 1e-3  # of a pixel, by which a map of the world may overshoot its edge

_Piece = tuple[int, list[np.ndarray]]


def outlines(ids: np.ndarray, place: Georeference | None) -> Iterator[tuple[int, list[Ring]]]:
    """Each piece's id and its rings, the outer one first, as GeoJSON has them.

    They are in longitude and latitude; or else on the raster's own grid; or else in pixels.
    Pixels that meet only at a corner are separate pieces, since a valid polygon cannot hold both.
    """
    if place is None:
        pieces = _traced(ids)
    elif is_on_earth(place):
        pieces = _in_degrees(_within_one_turn(ids, place), place)
    else:
        pieces = ((n, [_mapped(ring, place) for ring in rings]) for n, rings in _traced(ids))
    for number, rings in pieces:
        yield number, [_wound(ring, is_hole=n > 0).tolist() for n, ring in enumerate(rings)]


def _traced(ids: np.ndarray) -> Iterator[_Piece]:
    from rasterio.features import shapes

    for geometry, number in shapes(ids, ids > 0, 4):
        yield int(number), [np.array(ring, np.int64) for ring in geometry["coordinates"]]


def _mapped(ring: np.ndarray, place: Georeference) -> np.ndarray:
    matrix = np.reshape(place.transform, (2, 3))
    return ring @ matrix[:, :2].T + matrix[:, 2]


def _within_one_turn(ids: np.ndarray, place: Georeference) -> Iterator[_Piece]:
    """In the map's coordinates. Longitudes beyond 180° are cut off, and brought round."""
    every = range(ids.shape[1])
    for columns, shift, limit in _turns(place, len(every)):
        corner = np.array([columns.start, 0])
        part = ids if columns == every else ids.take(columns, 1, mode="wrap")
        for number, rings in _traced(part):
            rings = [_mapped(_densified(ring, _LONGEST_SIDE) + corner, place) for ring in rings]
            ends = (-limit, -np.inf), (limit, np.inf)
            yield number, [(ring - (shift, 0)).clip(*ends) for ring in rings]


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


def _in_degrees(pieces: Iterator[_Piece], place: Georeference) -> Iterator[_Piece]:
    """GDAL cuts a piece of a projected map in two where it crosses the antimeridian."""
    from rasterio import Env
    from rasterio.warp import transform_geom

    while some := list(islice(pieces, _AT_ONCE)):
        on_the_map = [
            {"type": "Polygon", "coordinates": [ring.tolist() for ring in rings]}
            for _, rings in some
        ]
        try:
            with Env(OGR_ENABLE_PARTIAL_REPROJECTION=True):  # a pixel's corner may be off the globe
                moved = transform_geom(place.crs, WGS_84, on_the_map)
        except Exception as error:  # GDAL's errors have no public base
            raise InputError(
                "some outlines lie off the globe, and have no longitudes; "
                "leave those pixels out with nodata or valid"
            ) from error
        for (number, _), geometry in zip(some, moved, strict=True):
            parts = geometry["coordinates"]
            for rings in [parts] if geometry["type"] == "Polygon" else parts:
                yield number, [np.round(ring, _DECIMALS) for ring in rings]


def _densified(ring: np.ndarray, longest: int) -> np.ndarray:
    """With further points on its sides, which are level or upright."""
    sides = np.diff(ring, axis=0)
    counts = -(-np.abs(sides).sum(1) // longest)
    if counts.max() <= 1:
        return ring
    along = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    points = (
        ring[:-1].repeat(counts, 0) + np.sign(sides).repeat(counts, 0) * longest * along[:, None]
    )
    return np.vstack([points, ring[-1:]])


def _wound(ring: np.ndarray, is_hole: bool) -> np.ndarray:
    """Anticlockwise, and a hole clockwise (RFC 7946)."""
    x, y = (ring - ring[0]).T
    is_anticlockwise = x[:-1] @ y[1:] > x[1:] @ y[:-1]
    return ring[::-1] if is_anticlockwise == is_hole else ring
