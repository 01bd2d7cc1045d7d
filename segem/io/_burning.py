"""Laying shapes on pixels, as GDAL does, but so that none is lost for being small."""

from collections.abc import Sequence

import numpy as np

from segem._ops import Window, shape_of
from segem._util import tiles
from segem.io._geojson import Shape

_TILE = 2048, 2048
_DIMENSIONS = {"Point": 0, "LineString": 1, "Polygon": 2}


def burnt(shapes: Sequence[Shape], labels: Sequence[int], size: tuple[int, int]) -> np.ndarray:
    """(H, W) uint8. Where shapes overlap, the smaller wins, as an area drawn inside another should.

    It goes by tiles and writes only what is marked, so a large raster's blank parts cost nothing.
    """
    order = sorted(range(len(shapes)), key=lambda n: _size(shapes[n]), reverse=True)
    shapes, label_of = [shapes[n] for n in order], np.array(labels, np.uint8)[order]
    lows, highs = (np.array([end(s.lines[0], axis=0) for s in shapes]) for end in (np.min, np.max))
    marks = np.zeros(size, np.uint8)
    for rows, columns in tiles(size, _TILE):
        is_near = (highs >= (columns.start, rows.start)) & (lows <= (columns.stop, rows.stop))
        if near := np.flatnonzero(is_near.all(1)).tolist():
            owners = _owners([shapes[n] for n in near], (rows, columns))
            own = np.insert(label_of[near], 0, 0)[owners]
            np.copyto(marks[rows, columns], own, where=own > 0)
    return marks


def _owners(shapes: list[Shape], window: Window) -> np.ndarray:
    """The last shape on each pixel, from 1. One that covers no pixel's centre takes one pixel."""
    from rasterio import Affine
    from rasterio.features import rasterize

    owners, corner = np.zeros(shape_of(window), np.int32), (window[1].start, window[0].start)
    geometries = ((_geometry(shape), n) for n, shape in enumerate(shapes, 1))
    rasterize(geometries, out=owners, transform=Affine.translation(*corner))
    pixels = np.bincount(owners[owners > 0], minlength=len(shapes) + 1)
    for n in np.flatnonzero(pixels[1:] == 0).tolist():
        x, y = np.floor(_inside(shapes[n]) - corner).astype(int)
        if 0 <= y < owners.shape[0] and 0 <= x < owners.shape[1]:
            owners[y, x] = max(owners[y, x], n + 1)
    return owners


def _size(shape: Shape) -> tuple[int, float]:
    """A point is smaller than any line, and a line than any area."""
    if shape.kind != "Polygon":
        return _DIMENSIONS[shape.kind], np.hypot(*np.diff(shape.lines[0], axis=0).T).sum()
    rings = ((ring - ring[0]).T for ring in shape.lines)
    outer, *holes = (abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 for x, y in rings)
    return _DIMENSIONS[shape.kind], outer - sum(holes)


def _geometry(shape: Shape) -> dict[str, object]:
    """As rasterio takes it, which wants two points in a line and four in a ring."""
    lines = [line.tolist() for line in shape.lines]
    if shape.kind == "Polygon":
        return {"type": "Polygon", "coordinates": [ring + ring[:1] * 3 for ring in lines]}
    return {"type": "LineString", "coordinates": lines[0] + lines[0][-1:]}


def _inside(shape: Shape) -> np.ndarray:
    """A point on a shape: of an area, the middle of its widest stretch at half its height."""
    starts = np.vstack(shape.lines)
    ends = np.vstack([np.roll(line, -1, 0) for line in shape.lines])
    y = (starts[:, 1].min() + starts[:, 1].max()) / 2
    crosses = (starts[:, 1] > y) != (ends[:, 1] > y)
    if shape.kind != "Polygon" or not crosses.any():
        return starts[0]
    (x0, y0), (x1, y1) = starts[crosses].T, ends[crosses].T
    stretches = np.sort(x0 + (y - y0) / (y1 - y0) * (x1 - x0)).reshape(-1, 2)
    return np.array([stretches[np.diff(stretches).argmax()].mean(), y])
