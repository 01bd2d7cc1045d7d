"""Polygons along the edges of pixels, which GDAL traces."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from segem._core import Place

#: A closed line of [x, y] positions.
Ring = list[list[float]]

_LONGEST_SIDE = 64  # pixels; a straight line of a map is curved in longitude and latitude
_DECIMALS = 9  # of a degree: a tenth of a millimetre
_AT_ONCE = 4096


def outlines(ids: np.ndarray, place: Place | None) -> Iterator[tuple[int, list[Ring]]]:
    """Each piece's id and its rings, the outer one first, as GeoJSON has them.

    Pixels that meet only at a corner are separate pieces, since a valid polygon cannot hold both.
    """
    pieces = _traced(ids, 4)
    if place and place.crs:
        pieces = (moved for some in _batches(pieces) for moved in _in_degrees(some, place))
    for number, rings in pieces:
        yield number, [_wound(ring, is_hole=n > 0).tolist() for n, ring in enumerate(rings)]


def _traced(ids: np.ndarray, connectivity: int) -> Iterator[tuple[int, list[np.ndarray]]]:
    from rasterio.features import shapes

    for geometry, number in shapes(ids, ids > 0, connectivity):
        yield int(number), [np.array(ring, np.int64) for ring in geometry["coordinates"]]


def _batches(items: Iterator[Any]) -> Iterator[list[Any]]:
    while some := list(islice(items, _AT_ONCE)):
        yield some


def _in_degrees(
    pieces: list[tuple[int, list[np.ndarray]]], place: Place
) -> Iterator[tuple[int, list[np.ndarray]]]:
    """GDAL cuts a piece that crosses the antimeridian in two."""
    from rasterio.warp import transform_geom

    matrix = np.reshape(place.transform, (2, 3))
    on_the_map = [
        {
            "type": "Polygon",
            "coordinates": [
                (_densified(ring, _LONGEST_SIDE) @ matrix[:, :2].T + matrix[:, 2]).tolist()
                for ring in rings
            ],
        }
        for _, rings in pieces
    ]
    moved = transform_geom(place.crs, "EPSG:4326", on_the_map)
    for (number, _), geometry in zip(pieces, moved, strict=True):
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
