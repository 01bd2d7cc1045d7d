"""What the pixels nearby that look alike are: the object, or the ground.

It tells a leg from the sand beside it, though sand elsewhere has the colour of the leg.
"""

import numpy as np

from segem._util import kernel

_NEIGHBOURS = 3  # on each side
_ALIKE = 7.0  # colour units


def votes(color: np.ndarray, known: np.ndarray, mask: np.ndarray, spacing: int) -> np.ndarray:
    """(2, h, w): the log density of each pixel's colour among the ground's, and the object's.

    Those are the neighbours, `spacing` apart, in a picture with the same shape whose (h, w) `mask`
    is `known`.
    """
    reach = _NEIGHBOURS * spacing
    planes, others = np.moveaxis(color, 2, 0), np.moveaxis(known, 2, 0)
    others = np.pad(others, ((0, 0), (reach, reach), (reach, reach)), mode="edge")
    shares = np.pad(mask, reach, mode="edge")
    sums = _sums(np.ascontiguousarray(planes), np.ascontiguousarray(others), shares, spacing)
    return np.log(sums + np.float32(0.01))


@kernel()
def _sums(planes: np.ndarray, others: np.ndarray, shares: np.ndarray, spacing: int) -> np.ndarray:
    channels, height, width = planes.shape
    sums, squares = np.zeros((2, height, width), np.float32), np.empty(width, np.float32)
    one, scale = np.float32(1), np.float32(_ALIKE**2)
    for y in range(height):
        ground, own = sums[0, y], sums[1, y]
        for v in range(y, y + 2 * _NEIGHBOURS * spacing + 1, spacing):
            for u in range(0, 2 * _NEIGHBOURS * spacing + 1, spacing):
                squares[:] = scale
                for c in range(channels):
                    here, there = planes[c, y], others[c, v, u : u + width]
                    for x in range(width):
                        squares[x] += (here[x] - there[x]) ** 2
                share = shares[v, u : u + width]
                for x in range(width):
                    alike = (scale / squares[x]) ** 2
                    ground[x] += alike * (one - share[x]) ** 2
                    own[x] += alike * share[x] ** 2
    return sums
