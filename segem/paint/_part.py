"""The part of an image that the page is looking at, and its pictures."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from segem._core import Source
from segem._ops import Shape
from segem._util import whole_number
from segem.io import Display
from segem.viz import centres

#: A longer part is sent reduced. The page asks for a smaller one as it zooms in.
LONGEST_SIDE = 2048


@dataclass(frozen=True)
class Part:
    x: int
    y: int
    width: int
    height: int

    @classmethod
    def checked(cls, query: Mapping[str, int], shape: Shape) -> Self:
        """By default, all of the image."""
        height, width = shape
        x = whole_number("x", query.get("x", 0), 0, width - 1)
        y = whole_number("y", query.get("y", 0), 0, height - 1)
        across = whole_number("width", query.get("width", width - x), 1, width - x)
        down = whole_number("height", query.get("height", height - y), 1, height - y)
        return cls(x, y, across, down)

    @property
    def shape(self) -> Shape:
        """Its rows and columns as they are sent."""
        step = math.ceil(max(self.width, self.height) / LONGEST_SIDE)
        return math.ceil(self.height / step), math.ceil(self.width / step)

    @property
    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The image's row and column at the middle of each of those."""
        rows, columns = self.shape
        return self.y + centres(self.height, rows), self.x + centres(self.width, columns)

    def of_labels(self, labels: np.ndarray) -> bytes:
        ys, xs = self.samples
        return labels[ys].take(xs, axis=1).tobytes()

    def of_image(self, source: Source, band: int = 0) -> bytes:
        """A PNG, stretched as the whole image is."""
        show = Display.for_image(source, whole_number("band", band, 0, source.pixels.shape[2]))
        pixels = source.pixels[self.y :, self.x :][: self.height, : self.width]
        rgb = cv2.resize(show.in_strips(pixels), self.shape[::-1], interpolation=cv2.INTER_AREA)
        return cv2.imencode(".png", cv2.cvtColor(rgb, cv2.COLOR_RGB2BGR))[1].tobytes()
