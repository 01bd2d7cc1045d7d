"""The measures of objects, under scikit-image's names."""

from collections.abc import Sequence

import cv2
import numpy as np
from scipy.ndimage import find_objects
from skimage.measure import regionprops_table

from segem._core import Result
from segem._ops import label_sums

Table = dict[str, np.ndarray]
Box = tuple[slice, slice]

_STAIR = 0.9  # pixels; a side of one pixel is still a side


def measured(
    result: Result, ids: np.ndarray, labels: np.ndarray, pixels: np.ndarray, areas: np.ndarray
) -> Table:
    """Given each object's label, pixels and area."""
    source, count = result._source, len(labels)
    boxes = find_objects(ids, count) if count else []
    corners = [(x.start, y.start, x.stop, y.stop) for y, x in boxes]
    x0, y0, x1, y1 = np.reshape(corners, (count, 4)).astype(np.int64).T
    x, y, spread = _moments(ids, x0, y0)
    steps = (
        result._calibration.steps_at(x, y)
        if result._calibration
        else np.tile(np.eye(2), (count, 1, 1))
    )
    least, most = np.linalg.eigvalsh(steps @ spread @ steps.transpose(0, 2, 1)).clip(0).T
    shapes = regionprops_table(ids, properties=("perimeter", "solidity"))
    titles = np.array(["", *(segment._title for segment in result.segments)], object)
    means = zip(source.measured_titles, source.measured_means(ids, count).T, strict=True)
    return {
        "id": np.arange(1, count + 1),
        "label": labels.astype(np.int64),
        "name": titles[labels],
        "pixels": pixels,
        "area": areas,
        "unit": np.full(count, result.unit or "px", object),
        **{"x": x, "y": y, "x0": x0, "y0": y0, "x1": x1, "y1": y1},
        **_on_the_map(result, x, y),
        "perimeter": _perimeters(shapes["perimeter"], steps, ids, boxes),
        "equivalent_diameter_area": np.sqrt(4 * areas / np.pi),
        "axis_major_length": 4 * np.sqrt(most),
        "axis_minor_length": 4 * np.sqrt(least),
        "eccentricity": np.sqrt(1 - np.divide(least, most, out=np.ones(count), where=most > 0)),
        "solidity": shapes["solidity"],
        "touches_border": _touches_border(ids, count, source.valid),
        **{f"mean_{band}": mean for band, mean in means},
        "probability": _probabilities(result, ids, labels),
    }


def _moments(ids: np.ndarray, left: np.ndarray, top: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each centroid's x and y, and (n, 2, 2) covariances; `regionprops` takes 100 times as long."""
    left, top = np.append(0, left), np.append(0, top)

    def powers(rows: slice) -> np.ndarray:  # from each box's corner, which keeps them exact
        x = np.arange(ids.shape[1], dtype=float) - left[ids[rows]]
        y = np.arange(rows.start, rows.stop, dtype=float)[:, None] - top[ids[rows]]
        return np.moveaxis(np.array([x, y, x * x, x * y, y * y]), 0, 2)

    x, y, xx, xy, yy = np.divide(*label_sums(powers, ids, len(left) - 1, 5)).T
    spread = np.array([[xx - x * x, xy - x * y], [xy - x * y, yy - y * y]])
    return left[1:] + x, top[1:] + y, spread.transpose(2, 0, 1)


def _on_the_map(result: Result, x: np.ndarray, y: np.ndarray) -> Table:
    if (place := result._source.place) is None:
        return {}
    map_x, map_y = np.reshape(place.transform, (2, 3)) @ [x + 0.5, y + 0.5, np.ones_like(x)]
    return {"map_x": map_x, "map_y": map_y}


def _perimeters(
    in_pixels: np.ndarray, steps: np.ndarray, ids: np.ndarray, boxes: Sequence[Box]
) -> np.ndarray:
    """scikit-image measures only square pixels. Others stretch that as they do the outline.

    That is first rid of its stairs, whose steps would count in full along a pixel's longer side.
    """
    longer, shorter = np.linalg.svd(steps, compute_uv=False).T
    stretch = longer.copy()
    for n in np.flatnonzero((longer > shorter * (1 + 1e-6)) & (in_pixels > 0)).tolist():
        mask = (ids[boxes[n]] == n + 1).view(np.uint8)
        rings = cv2.findContours(mask, cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)[0]
        rings = [_without_stairs(ring) for ring in rings]
        sides = np.vstack([ring[:, 0] - np.roll(ring[:, 0], 1, 0) for ring in rings])
        stretch[n] = np.hypot(*steps[n] @ sides.T).sum() / np.hypot(*sides.T).sum()
    return in_pixels * stretch


def _without_stairs(ring: np.ndarray) -> np.ndarray:
    straight = cv2.approxPolyDP(ring, _STAIR, closed=True)
    return straight if len(straight) > 2 else ring


def _touches_border(ids: np.ndarray, count: int, valid: np.ndarray | None) -> np.ndarray:
    """The image's, or that of its void: the object may go on beyond either."""
    touches = np.zeros(count + 1, bool)
    for edge in (ids[0], ids[-1], ids[:, 0], ids[:, -1]):
        touches[edge] = True
    if valid is not None:
        touches[ids[cv2.erode(valid.view(np.uint8), None) == 0]] = True
    return touches[1:]


def _probabilities(result: Result, ids: np.ndarray, labels: np.ndarray) -> np.ndarray:
    planes = np.append(0, np.searchsorted(np.sort(result._codes), labels))

    def own(rows: slice) -> np.ndarray:
        return np.take_along_axis(result._proba_of(rows), planes[ids[rows], None], 2)

    return np.divide(*label_sums(own, ids, len(labels)))[:, 0]
