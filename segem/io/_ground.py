"""How large an image's pixels really are: by its calibration, or on the ground."""

import math
from contextlib import suppress
from functools import lru_cache

import numpy as np

from segem._core import Calibration, Georeference, Source
from segem._ops import Shape

WGS_84 = "EPSG:4326"  # rasterio takes it as longitude and latitude, as GeoJSON does

_GEOCENTRIC = "EPSG:4978"  # metres from the earth's centre, which have no pole and no seam
_PARTS = 128  # along each side; on a map of the world, areas are then right to 0.01 %
_FEWEST_PARTS = 16  # that are tried together, at the edge of the globe
# A projection's own areas and lengths are taken at their word, as every GIS does, where they are
# this near to the ground's. UTM's are; Web Mercator's are not; an equal-area grid's areas are.
_DISTORTION = 0.01


def calibration_of(source: Source) -> Calibration | None:
    """None if nothing tells the size of a pixel."""
    if source.spacing:
        return Calibration.even(source.spacing, source.shape)
    if source.place and source.place.crs:
        return _on_the_ground(source.place, source.shape)
    return None


@lru_cache(maxsize=1)
def is_on_earth(georeference: Georeference) -> bool:
    """Whether it has longitudes and latitudes. A site's own grid has none, nor has a world file."""
    from rasterio import Env, warp

    if georeference.crs:
        with suppress(Exception), Env():  # GDAL's errors have no public base
            # This fails only if there is no way.
            warp.transform_bounds(georeference.crs, WGS_84, 0, 0, 1, 1)
            return True
    return False


def full_turn(georeference: Georeference) -> float:
    """After how many of its units a map's x repeats: 360 for degrees, and infinity for lengths."""
    from rasterio.crs import CRS

    crs = CRS.from_wkt(georeference.crs)
    return round(math.tau / crs.units_factor[1], 9) if crs.is_geographic else math.inf


@lru_cache(maxsize=1)  # the frames of a clip share it
def _on_the_ground(georeference: Georeference, shape: Shape) -> Calibration | None:
    from rasterio.crs import CRS

    crs, matrix = CRS.from_wkt(georeference.crs), np.reshape(georeference.transform, (2, 3))
    true = _ground_steps(crs, matrix, shape) if is_on_earth(georeference) else None
    if crs.is_geographic:
        return None if true is None else Calibration("m", true, shape)
    nominal = matrix[None, None, :, :2] * crs.units_factor[1]
    if true is None:
        return Calibration("m", nominal, shape)
    stretches = np.linalg.svd(true @ np.linalg.inv(nominal), compute_uv=False)
    if not _is_near_one(swelling := stretches.prod(2)):
        return Calibration("m", true, shape)
    steps = nominal if _is_near_one(stretches) else true / np.sqrt(swelling)[..., None, None]
    return Calibration("m", steps, shape)


def _is_near_one(ratios: np.ndarray) -> bool:
    return bool((np.abs(ratios - 1) <= _DISTORTION).all())


def _ground_steps(crs: object, matrix: np.ndarray, shape: Shape) -> np.ndarray | None:
    """(h, w, 2, 2): a pixel's sides on the ellipsoid, in metres along its row and across it.

    Parts that are off the globe take the nearest part's. None if all are.
    """
    y, x = np.meshgrid(
        *((np.arange(min(n, _PARTS)) + 0.5) * n / min(n, _PARTS) for n in shape), indexing="ij"
    )
    # The middles of a pixel's four sides: left and top, then right and bottom.
    sides = np.stack([x, y], 2)[:, :, None] + [(-0.5, 0), (0, -0.5), (0.5, 0), (0, 0.5)]
    points = _geocentric(crs, sides @ matrix[:, :2].T + matrix[:, 2])
    across, down = np.moveaxis(points[:, :, 2:] - points[:, :, :2], 2, 0)
    width, area = (np.linalg.norm(v, axis=2) for v in (across, np.cross(across, down)))
    if (is_off := ~(area > 0)).all():
        return None
    steps = np.array([[width**2, np.vecdot(across, down)], [0 * area, area]])
    steps = (steps / np.where(is_off, 1, width)).transpose(2, 3, 0, 1)
    if not is_off.any():
        return steps
    from scipy.ndimage import distance_transform_edt

    return steps[*distance_transform_edt(is_off, return_distances=False, return_indices=True)]


def _geocentric(crs: object, points: np.ndarray) -> np.ndarray:
    """(h, w, 4, 3), from (h, w, 4, 2) on the map; NaN off the globe.

    GDAL refuses all the points if one is off, so they are then tried in halves.
    """
    from rasterio import Env, warp

    shape, (x, y) = (*points.shape[:3], 3), points.reshape(-1, 2).T
    with suppress(Exception), Env():  # which sends GDAL's complaints to the log
        degrees = warp.transform(crs, WGS_84, x, y)
        found = np.transpose(warp.transform(WGS_84, _GEOCENTRIC, *degrees, 0 * x)).reshape(shape)
        return np.where(np.isfinite(found), found, np.nan)
    if shape[0] * shape[1] <= _FEWEST_PARTS:
        return np.full(shape, np.nan)
    axis = int(shape[1] > shape[0])
    return np.concatenate(
        [_geocentric(crs, half) for half in np.array_split(points, 2, axis)], axis
    )
