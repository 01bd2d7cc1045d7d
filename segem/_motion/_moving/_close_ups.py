"""A pretrained network's view of the objects, from so near that small ones fill many patches."""

from dataclasses import dataclass

import cv2
import numpy as np

from segem._core import Source
from segem._ops import Window, padded
from segem.features import Network, patches_of, require_picture

_PATCHES = 500
# Room for the parts that motion missed: a share of the objects' extent, and at least some pixels.
_MARGIN, _LEAST_MARGIN = 0.35, 8


@dataclass(frozen=True)
class CloseUp:
    """The (rows, columns, D) features of the `patches` that cover a `part` of the grid."""

    part: Window
    patches: np.ndarray


class KeyFrame:
    """A frame that is held at full size, to be shown to the network once."""

    def __init__(self, source: Source, network: Network) -> None:
        self._source, self._network = require_picture(source), network
        self._seen: CloseUp | None = None

    def close_up(self, objects: np.ndarray) -> CloseUp | None:
        """Around the first (h, w) mask that it is given with anything in it."""
        if self._seen is None and objects.any():
            part = _around(objects)
            patches = patches_of(self._cropped(part, objects.shape), self._network, _PATCHES)
            # Earlier blocks tell a shadow or a wake less well from its object.
            self._seen = CloseUp(part, patches.directions[-1].copy())
        return self._seen

    def _cropped(self, part: Window, grid: tuple[int, ...]) -> Source:
        rows, columns = (
            slice(round(run.start * scale), round(run.stop * scale))
            for run, scale in zip(part, np.divide(self._source.shape, grid), strict=True)
        )
        return self._source.cropped((rows, columns))


def _around(objects: np.ndarray) -> Window:
    left, top, width, height = cv2.boundingRect(objects.view(np.uint8))
    margin = max(round(_MARGIN * max(width, height)), _LEAST_MARGIN)
    return padded((slice(top, top + height), slice(left, left + width)), margin, objects.shape)[0]
