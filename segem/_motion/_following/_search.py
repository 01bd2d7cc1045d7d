"""Where in a frame a remembered view of the object fits."""

from dataclasses import dataclass

import cv2
import numpy as np

from segem._core import Source
from segem._inference import as_points
from segem._motion._following._close_up import CloseUp, View, translation, window_of
from segem._motion._following._matches import margins
from segem._ops import Window, blur, resize, shape_of, softmax
from segem._regions import RegionModel
from segem._util import kernel

_AREA = 250  # the object is sought on a grid in which it covers so many pixels
_MOST_PIXELS = 300_000
_ALIKE = 12.0  # colour units at which two pixels are half alike
_RING = 2.0  # grid pixels


@dataclass(frozen=True)
class Fits:
    """How well the object fits, from 0 to about 2, with its centre on each pixel of a close-up."""

    near: CloseUp
    scores: np.ndarray

    def distances(self, point: np.ndarray) -> np.ndarray:
        """(h, w): how far each pixel is from a point of the frame."""
        (height, width), near = self.scores.shape, self.near
        offset = near.to_frame[:2, 2] - point
        x, y = (np.arange(n) * near.stride[a] + offset[a] for a, n in enumerate((width, height)))
        return np.hypot(x, y[:, None])

    def best(self, costs: np.ndarray | float = 0.0) -> tuple[np.ndarray, float]:
        """The point of the frame with the highest score less its cost, and that score."""
        y, x = np.unravel_index(np.argmax(self.scores - costs), self.scores.shape)
        return (self.near.to_frame @ [x, y, 1])[:2], float(self.scores[y, x])


def fits_around(
    view: View, zoom: float, model: RegionModel, frame: Source, centre: np.ndarray, reach: float
) -> Fits:
    """By colour, within `reach` of a point. The view is magnified by `zoom`."""
    box = centre + zoom * (view.box - view.centre)
    return _by_color(view, zoom, model, frame, window_of(box, reach, frame.shape))


def fits_anywhere(view: View, zoom: float, model: RegionModel, frame: Source) -> Fits:
    """By the pretrained network too, if there is one: it knows an object that has turned."""
    everywhere = slice(0, frame.shape[0]), slice(0, frame.shape[1])
    by_color = _by_color(view, zoom, model, frame, everywhere)
    if model.transform.weights is None:
        return by_color
    near = by_color.near
    radius = zoom * np.sqrt(view.area / near.stride.prod()) / 4
    by_network = blur(resize(margins(near, view), near.shape), max(radius, 0.5))
    return Fits(near, by_color.scores + by_network)


def _by_color(view: View, zoom: float, model: RegionModel, frame: Source, window: Window) -> Fits:
    """The object's pixels must match, and its mixture must explain them and not those around."""
    pixels = np.prod(shape_of(window)) * _AREA / max(zoom**2 * view.area, 1)
    near = CloseUp(frame, window, model.transform, int(min(pixels, _MOST_PIXELS)) + 1)
    color, mask = _template(view, zoom, near)
    reach = [(side // 2, side // 2) for side in mask.shape]
    planes = np.pad(np.moveaxis(near.color, 2, 0), [(0, 0), *reach], mode="edge")
    alike = _likeness(np.ascontiguousarray(planes), color, mask / (mask.sum() + 1e-6))

    odds = model.log_likelihood(as_points(near.color))
    own = np.ascontiguousarray(softmax(odds)[:, 1]).reshape(near.shape)
    ring = blur(mask, _RING) * (1 - mask)
    contrast = mask / (mask.sum() + 1e-6) - ring / (ring.sum() + 1e-6)
    return Fits(near, alike + cv2.filter2D(own, -1, contrast, borderType=cv2.BORDER_CONSTANT))


def _template(view: View, zoom: float, near: CloseUp) -> tuple[np.ndarray, np.ndarray]:
    """The view's colour and mask at a close-up's scale, with its centre in the middle."""
    scale = zoom / near.stride
    half = np.ceil(np.abs(view.box - view.centre).max(0) * scale + _RING).astype(int)
    half = np.minimum(half, near.shape[::-1])
    matrix = translation(half) @ np.diag([*scale, 1]) @ translation(-view.centre)
    matrix, size = (matrix @ view.near.to_frame)[:2], (2 * half + 1).tolist()
    planes = [
        cv2.warpAffine(blur(plane, max(0.4 / matrix[0, 0], 0.1)), matrix, size)
        for plane in (*np.moveaxis(view.near.color, 2, 0), view.mask)
    ]
    return np.dstack(planes[:-1]), planes[-1]


@kernel()
def _likeness(planes: np.ndarray, template: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A correlation in which a pixel that differs counts for nothing, however much it differs."""
    rows, columns = weights.shape
    height, width = planes.shape[1] - rows + 1, planes.shape[2] - columns + 1
    scores, squares = np.zeros((height, width), np.float32), np.empty(width, np.float32)
    for y in range(height):
        for v in range(rows):
            for u in range(columns):
                if weights[v, u] < 1e-4:
                    continue
                squares[:] = _ALIKE**2
                for c in range(len(planes)):
                    row, value = planes[c, y + v, u : u + width], template[v, u, c]
                    for x in range(width):
                        squares[x] += (row[x] - value) ** 2
                weight = np.float32(_ALIKE**2 * weights[v, u])
                for x in range(width):
                    scores[y, x] += weight / squares[x]
    return scores
