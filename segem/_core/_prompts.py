"""What the user has pointed out in an image: marks, a box and clicks."""

import math
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from segem._core._source import Source
from segem._ops import Window, count_labels
from segem._util import MAX_K
from segem.errors import InputError

#: The labels that a box and clicks speak of.
REST, OBJECT = 1, 2

#: The (x, y) of a pixel.
Point = tuple[int, int]


@dataclass(frozen=True)
class Pointing:
    """A box and clicks, the quick ways to point at one object. It is false if it holds nothing.

    Attributes
    ----------
    box : (x0, y0, x1, y1) or None
        The object lies in `image[y0:y1, x0:x1]`.
    inside, outside : tuple of (x, y)
        Pixels of the object, and of the rest. Without a box, the first inside names the object.
    """

    box: tuple[int, int, int, int] | None = None
    inside: tuple[Point, ...] = ()
    outside: tuple[Point, ...] = ()

    @classmethod
    def checked(cls, box: Any = None, inside: Any = None, outside: Any = None) -> Self:
        """From what users give. What depends on the image is checked by `on`."""
        inside, outside = _checked_points("inside", inside), _checked_points("outside", outside)
        if both := set(inside) & set(outside):
            raise InputError(f"the point {min(both)} is given as both inside and outside")
        return cls(None if box is None else _checked_box(box), inside, outside)

    def require_object(self) -> None:
        if not (self.box or self.inside):
            raise InputError("nothing points at the object; add a box, or a point inside")

    def on(self, source: Source) -> Self:
        """With the box cut to the image, since detectors and mice often overshoot it."""
        height, width = source.shape
        image = f"the image, which is {width} wide and {height} high"
        for (x, y), _ in self.clicks:
            if not (0 <= x < width and 0 <= y < height):
                raise InputError(f"{source.name}: the point (x={x}, y={y}) is not in {image}")
            if source.valid is not None and not source.valid[y, x]:
                raise InputError(f"{source.name}: the point (x={x}, y={y}) is on a void pixel")
        if self.box is None:
            return self
        x0, y0, x1, y1 = self.box
        x0, y0, x1, y1 = max(x0, 0), max(y0, 0), min(x1, width), min(y1, height)
        if x0 >= x1 or y0 >= y1:
            raise InputError(f"{source.name}: the box {self.box} is not in {image}")
        if source.valid is not None and not source.valid[y0:y1, x0:x1].any():
            raise InputError(f"{source.name}: the box {self.box} holds only void pixels")
        return replace(self, box=(x0, y0, x1, y1))

    def within(self, window: Window) -> Self:
        """As it lies in a window that holds the box. Points beyond are left out."""
        assert self.box
        (x0, y0, x1, y1), (rows, columns) = self.box, window
        left, top = columns.start, rows.start
        inside, outside = (
            tuple(
                (x - left, y - top)
                for x, y in points
                if left <= x < columns.stop and top <= y < rows.stop
            )
            for points in (self.inside, self.outside)
        )
        return type(self)((x0 - left, y0 - top, x1 - left, y1 - top), inside, outside)

    @property
    def clicks(self) -> list[tuple[Point, int]]:
        """Each point, with its label."""
        return [(p, OBJECT) for p in self.inside] + [(p, REST) for p in self.outside]

    @property
    def window(self) -> Window | None:
        """The box's rows and columns."""
        if self.box is None:
            return None
        x0, y0, x1, y1 = self.box
        return slice(y0, y1), slice(x0, x1)

    def as_options(self) -> dict[str, Any]:
        """The keyword arguments that were given, fit for JSON."""
        return {name: np.array(value).tolist() for name, value in asdict(self).items() if value}

    def __bool__(self) -> bool:
        return bool(self.box or self.inside or self.outside)


def _checked_box(box: Any) -> tuple[int, int, int, int]:
    corners = _numbers(box)
    if corners is None or corners.shape not in ((4,), (1, 4), (2, 2)):
        raise InputError(f"box must be four numbers, x0, y0, x1, y1; got {box!r}")
    (x0, y0), (x1, y1) = np.sort(corners.reshape(2, 2), axis=0).tolist()
    if x0 == x1 or y0 == y1:
        raise InputError(f"the box {box!r} is empty; give two opposite corners, x0, y0, x1, y1")
    return math.floor(x0), math.floor(y0), math.ceil(x1), math.ceil(y1)


def _checked_points(name: str, points: Any) -> tuple[Point, ...]:
    """Each pixel once."""
    rows = _numbers(() if points is None else points)
    if rows is None or (rows.size and (rows.ndim not in (1, 2) or rows.shape[-1] != 2)):
        raise InputError(f"{name} must be a list of (x, y) points; got {points!r}")
    return tuple(dict.fromkeys((math.floor(x), math.floor(y)) for x, y in rows.reshape(-1, 2)))


def _numbers(value: Any) -> np.ndarray | None:
    """As an array, if it is one of finite numbers."""
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array if array.dtype.kind in "uif" and np.isfinite(array).all() else None


@dataclass(frozen=True)
class Prompts:
    """Marks on an image, and perhaps a box and clicks.

    Attributes
    ----------
    marks : (H, W) uint8
        A class's code, or 0 where nothing is known.
    names : dict
        The name of each code, if the marks came with names.
    doubts : tuple of str
        What the user should hear of how they were read.
    pointing : Pointing
    """

    marks: np.ndarray
    names: dict[int, str] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()
    pointing: Pointing = field(default_factory=Pointing)

    @cached_property
    def codes(self) -> list[int]:
        """The classes that have marks, in order."""
        return [code for code, count in enumerate(count_labels(self.marks, MAX_K), 1) if count]

    @property
    def seeks_object(self) -> bool:
        """Whether a box or clicks lead. Otherwise scribbles do, and they only correct those."""
        if self.pointing.box:
            return set(self.codes) <= {REST, OBJECT}
        return bool(self.pointing) and len(self.codes) < 2

    @property
    def labels(self) -> list[int]:
        """Those that the result will have."""
        return [REST, OBJECT] if self.seeks_object else self.codes

    @property
    def unboxed(self) -> Self:
        return replace(self, pointing=replace(self.pointing, box=None))

    @cached_property
    def oversteps_box(self) -> bool:
        """Whether a click or a stroke puts some of the object outside its box."""
        assert self.pointing.box
        (x0, y0, x1, y1), own = self.pointing.box, self.marks == OBJECT
        clicked = any(not (x0 <= x < x1 and y0 <= y < y1) for x, y in self.pointing.inside)
        return clicked or bool(np.count_nonzero(own) > np.count_nonzero(own[y0:y1, x0:x1]))

    def within(self, window: Window) -> Self:
        """As they lie in a window that holds the box."""
        return replace(self, marks=self.marks[window].copy(), pointing=self.pointing.within(window))
