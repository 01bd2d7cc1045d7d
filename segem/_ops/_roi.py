"""A region of interest: the window around an object, in any number of dimensions.

A box is a (2, n) array of its least and its greatest corner, in the order of the array's axes.
"""

from typing import cast

import numpy as np

from segem._ops._filters import Window


def bounding_box(mask: np.ndarray) -> np.ndarray:
    """The box of a mask's nonzero pixels. An empty mask's is all 0."""
    box = np.zeros((2, mask.ndim), int)
    for axis in range(mask.ndim):
        present = np.flatnonzero(mask.any(tuple(n for n in range(mask.ndim) if n != axis)))
        if present.size:
            box[:, axis] = present[0], present[-1] + 1
    return box


def roi_window(box: np.ndarray, margin: float, shape: tuple[int, ...]) -> Window:
    """A box with a margin, as far as the image goes. Off the image, it is the nearest rim."""
    size = np.array(shape)
    starts = np.clip(box[0] - margin, 0, np.maximum(size - margin, 0)).astype(int)
    stops = np.clip(box[1] + margin, np.minimum(margin, size), size).astype(int)
    return cast(Window, tuple(map(slice, starts.tolist(), stops.tolist())))
