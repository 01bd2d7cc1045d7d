"""Taking a raster's georeference from GDAL, and giving it to the files made from it."""

import tempfile
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import tifffile
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine, RPCTransformer

from segem._core import Georeference
from segem._ops import Shape
from segem.io._layout import to_stored, turned_shape
from segem.io._reading import quiet_decoders
from segem.io._tiff import GEOREFERENCE_TAGS, Tag, copied_tags

_RPC_CRS = "EPSG:4326"  # by the definition of RPCs


def read_georeference(dataset: Any, shape: Shape, orientation: int) -> Georeference | None:
    """That of an open dataset, for an image that is stored in this shape and orientation."""
    crs, matrix = dataset.crs, np.reshape(dataset.transform[:9], (3, 3))
    points, points_crs = dataset.gcps
    gcps = tuple((p.row, p.col, p.x, p.y, p.z or 0.0) for p in points)
    rpcs = tuple(dataset.tags(ns="RPC").items())
    is_fitted = dataset.transform.is_identity and bool(gcps or rpcs)
    if is_fitted and gcps:
        crs, matrix = points_crs, _fitted(np.array(gcps))
    elif is_fitted:
        crs, matrix = rasterio.CRS.from_user_input(_RPC_CRS), _fitted(_rpc_points(dataset, shape))
    elif dataset.transform.is_identity:  # a CRS alone says neither where nor how large
        return None
    if not np.isfinite(matrix).all() or not np.linalg.det(matrix):
        return None
    transform = matrix @ to_stored(orientation, *turned_shape(shape, orientation))
    return Georeference(
        crs.to_wkt(version="WKT2_2019") if crs else None,
        tuple(transform[:2].ravel().tolist()),
        is_fitted,
        gcps if is_fitted else (),
        rpcs,
        orientation,
    )


def _fitted(points: np.ndarray) -> np.ndarray:
    """The affine matrix that best takes each point's (column, row) to its (x, y)."""
    pixels, ground = points[:, [1, 0]], points[:, 2:4]
    if len(points) == 2:  # opposite corners of a north-up image, as GDAL takes them
        with np.errstate(all="ignore"):
            linear = np.diag(np.diff(ground, axis=0)[0] / np.diff(pixels, axis=0)[0])
    else:
        linear = np.linalg.lstsq(pixels - pixels.mean(0), ground - ground.mean(0))[0].T
    return np.vstack([np.c_[linear, ground.mean(0) - linear @ pixels.mean(0)], (0, 0, 1)])


def _rpc_points(dataset: Any, shape: Shape) -> np.ndarray:
    """A grid of control points, on ground at the scene's mean height."""
    rows, columns = (np.indices((3, 3)).reshape(2, -1).T * shape / 2).T
    with RPCTransformer(dataset.rpcs) as model:
        x, y = model.xy(rows, columns, np.full(len(rows), dataset.rpcs.height_off), offset="ul")
    return np.c_[rows, columns, x, y]


@lru_cache(maxsize=1)  # the frames of a clip share theirs
def georeference_tags(georeference: Georeference, shape: Shape) -> tuple[list[Tag], bytes | None]:
    """The tags that GDAL writes for the georeference of an upright image of this shape.

    With them comes the `.aux.xml` in which it keeps a CRS that GeoTIFF cannot express, if any.
    """
    with tempfile.TemporaryDirectory(prefix="segem-") as folder, quiet_decoders:
        path, sidecar = Path(folder, "tags.tif"), Path(folder, "tags.tif.aux.xml")
        with rasterio.open(path, "w", "GTiff", 1, 1, 1, dtype="uint8") as dataset:
            _assign(dataset, georeference, shape)
        with tifffile.TiffFile(path) as file:
            tags = copied_tags(file.pages.first, GEOREFERENCE_TAGS)
        return tags, sidecar.read_bytes() if sidecar.exists() else None


def _assign(dataset: Any, georeference: Georeference, shape: Shape) -> None:
    crs = rasterio.CRS.from_wkt(georeference.crs) if georeference.crs else rasterio.CRS()
    if georeference.gcps:
        dataset.gcps = [GroundControlPoint(*point) for point in georeference.gcps], crs
    if georeference.rpcs:
        dataset.update_tags(ns="RPC", **dict(georeference.rpcs))
    if not georeference.is_fitted:
        upright = np.reshape([*georeference.transform, 0, 0, 1], (3, 3))
        stored = upright @ np.linalg.inv(to_stored(georeference.orientation, *shape))
        dataset.transform = Affine(*stored[:2].ravel())
        if crs:
            dataset.crs = crs
