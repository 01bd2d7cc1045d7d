"""Distances along paths through a picture: geodesic, and the minimum barrier."""

import numpy as np

from segem._ops._filters import length
from segem._util import helper, kernel

_ROUNDS = 3  # of a sweep down and one up; each sweep lets paths take one more bend
_FAR = 1e6
_BEHIND = (0, -1), (-1, -1), (-1, 0), (-1, 1)


class Geodesic:
    """The cheapest path over an (h, w, c) guidance image, where a step costs the change it crosses.

    Where that is even, a step of one pixel costs `flat`.
    """

    def __init__(self, guide: np.ndarray, flat: float) -> None:
        height, width = guide.shape[:2]
        # A rim that no path crosses spares the kernel any test of its bounds.
        self._costs = np.full((len(_BEHIND), height + 2, width + 2), _FAR, np.float32)
        rimmed = np.pad(guide, ((1, 1), (1, 1), (0, 0)), mode="edge")
        for costs, (dy, dx) in zip(self._costs, _BEHIND, strict=True):
            change = guide - rimmed[1 + dy : 1 + dy + height, 1 + dx : 1 + dx + width]
            squares = np.einsum("yxc,yxc->yx", change, change)
            costs[1:-1, 1:-1] = np.sqrt(squares + flat**2 * (dy**2 + dx**2))

    def __call__(self, seeds: np.ndarray) -> np.ndarray:
        """(h, w) distances from the (h, w) seeds."""
        distances = np.where(np.pad(seeds, 1), np.float32(0), np.float32(_FAR))
        _relax(distances, self._costs)
        return distances[1:-1, 1:-1]


@kernel(writes=("distances",))
def _relax(distances: np.ndarray, costs: np.ndarray) -> None:
    """`costs[n, y, x]` is that of the step from a pixel to its neighbour `_BEHIND[n]`."""
    height, width = distances.shape
    for _ in range(_ROUNDS):
        for y in range(1, height - 1):
            row = distances[y]
            for n in range(3):
                _lower(row[1:-1], distances[y - 1, n : width - 2 + n], costs[n + 1, y, 1:-1])
            for x in range(1, width - 1):
                row[x] = min(row[x], row[x - 1] + costs[0, y, x])
        for y in range(height - 2, 0, -1):
            row = distances[y]
            for n in range(3):
                below = slice(2 - n, width - n)
                _lower(row[1:-1], distances[y + 1, below], costs[n + 1, y + 1, below])
            for x in range(width - 2, 0, -1):
                row[x] = min(row[x], row[x + 1] + costs[0, y, x + 1])


@helper
def _lower(row: np.ndarray, beside: np.ndarray, costs: np.ndarray) -> None:
    for x in range(len(row)):
        row[x] = min(row[x], beside[x] + costs[x])


def border(array: np.ndarray) -> np.ndarray:
    """The outermost pixels of an (h, w) array, in a row."""
    return np.concatenate([array[0], array[-1], array[:, 0], array[:, -1]])


def barrier_distance(values: np.ndarray, ground: np.ndarray) -> np.ndarray:
    """(h, w): the least range that (h, w, c) values must cross on a path to the border.

    That is the minimum barrier distance of Zhang et al. (2015). It is near 0 for sky, road or
    water, which get there by small changes. A path may end only
    where the (h, w) mask `ground` is true, which it must be somewhere on the border.
    """
    # A rim of copies spares the kernel any test of its bounds.
    ends = np.pad(ground, 1, mode="edge")
    ends[1:-1, 1:-1] = False
    planes = np.pad(np.moveaxis(values, 2, 0), ((0, 0), (1, 1), (1, 1)), mode="edge")
    distances = [_barrier(np.ascontiguousarray(plane), ends)[1:-1, 1:-1] for plane in planes]
    return length(np.dstack(distances))


@kernel()
def _barrier(plane: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Sweep from each corner. A pixel extends the path of a neighbour if that is a lower one."""
    height, width = plane.shape
    distance = np.where(ends, np.float32(0), np.float32(np.inf))
    highest, lowest = plane + distance, plane - distance
    for down, right in ((1, 1), (-1, -1), (1, -1), (-1, 1)):
        for row in range(1, height - 1):
            y = row if down > 0 else height - 1 - row
            for column in range(1, width - 1):
                x = column if right > 0 else width - 1 - column
                for v, u in ((y - down, x), (y, x - right)):
                    high, low = max(highest[v, u], plane[y, x]), min(lowest[v, u], plane[y, x])
                    if high - low < distance[y, x]:
                        distance[y, x], highest[y, x], lowest[y, x] = high - low, high, low
    return distance
