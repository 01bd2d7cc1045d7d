"""What is made on the page: each image's marks, and the classes and the scale for all images."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any, Self

import cv2
import numpy as np

from segem._core import OBJECT, SCALES, Pointing, Prompts, Source, checked_names
from segem._ops import Shape
from segem._util import one_of, whole_number
from segem.errors import InputError
from segem.io import read_prompts

#: The palette has this many colours that are told apart with ease.
MOST_CLASSES = 20
WIDEST_BRUSH = 2000
_FURTHEST = 2**24  # a stroke may stray off the image
_POINT_COUNTS = {"stroke": None, "inside": 1, "outside": 1, "box": 2}
_NOT_TEXT = {"Cc", "Cs"}  # control characters, and halves of a character
_UNNAMED = re.compile(r"background|object|class \d+")


@dataclass(frozen=True, eq=False)
class Marks:
    """One image's strokes, clicks and box, in the order made.

    Each entry has a `kind` and (x, y) `points`; a stroke also a `size`, and a `label` or 0.
    If `corrects`, the box and clicks were made on what a folder's strokes had taught its model.
    """

    shape: Shape
    entries: list[dict[str, Any]]
    corrects: bool = False

    @classmethod
    def checked(cls, shape: Shape, entries: Any, corrects: bool = False) -> Self:
        if not isinstance(entries, list):
            raise InputError("marks must be a list")
        marks = cls(shape, list(map(_checked_entry, entries)), corrects)
        _ = marks.pointing  # which refuses an empty box
        return marks

    @cached_property
    def pointing(self) -> Pointing:
        inside, outside = ([p for (p,) in self._points(kind)] for kind in ("inside", "outside"))
        return Pointing.checked([None, *self._points("box")][-1], inside, outside)

    @property
    def labels(self) -> set[int]:
        """Those that were painted with, even if they are now rubbed out."""
        return {entry.get("label", 0) for entry in self.entries} - {0}

    @property
    def names_object(self) -> bool:
        """Whether there is pointing, and something that says what the object is."""
        pointing = self.pointing
        return bool(pointing and (pointing.box or pointing.inside or OBJECT in self.labels))

    @cached_property
    def classes(self) -> set[int]:
        """Those that the strokes show; none if they only amend the object of a box or a click."""
        if (scribbles := self.scribbles()) is None:
            return set()
        prompts = Prompts(scribbles, pointing=self.pointing)
        return set() if prompts.seeks_object and prompts.codes[-1] <= OBJECT else set(prompts.codes)

    def relabelled(self, labels: Mapping[int, int | None]) -> Self:
        """With other labels for the strokes. Those whose label becomes None go."""
        entries = (
            entry | {"label": labels[entry["label"]]} if entry.get("label") in labels else entry
            for entry in self.entries
        )
        return replace(self, entries=[e for e in entries if e.get("label", 0) is not None])

    def followed_by(self, later: Self) -> Self:
        """As if both were made in turn: a new box, or a click on one pixel, replaces the old."""

        def place(entry: dict[str, Any]) -> Any:
            return {"stroke": entry, "box": "box"}.get(entry["kind"], entry["points"])

        taken = list(map(place, later.entries))
        kept = [entry for entry in self.entries if place(entry) not in taken]
        return replace(later, entries=kept + later.entries)

    def scribbles(self) -> np.ndarray | None:
        """(H, W) uint8: what the strokes have left; None if that is nothing."""
        canvas = np.zeros(self.shape, np.uint8)
        for stroke in (entry for entry in self.entries if entry["kind"] == "stroke"):
            path = np.array(stroke["points"][:1] + stroke["points"], np.int32)  # or a dot is lost
            # OpenCV's lines are a pixel wider than their thickness, once rounded up to be even.
            thickness = max(1, stroke["size"] // 2 * 2)
            cv2.polylines(canvas, [path], False, stroke["label"], thickness)
        return canvas if canvas.any() else None

    def prompts(self, source: Source) -> Prompts | None:
        return read_prompts(source, self.scribbles(), None, pointing=self.pointing)

    def _points(self, kind: str) -> list[Any]:
        return [entry["points"] for entry in self.entries if entry["kind"] == kind]


def _checked_entry(entry: Any) -> dict[str, Any]:
    if not isinstance(entry, dict):
        raise InputError("a mark must be an object with a kind and points")
    kind, points = one_of("kind of mark", entry.get("kind"), _POINT_COUNTS), entry.get("points")
    is_list = isinstance(points, list) and points and all(map(_is_point, points))
    if not is_list or _POINT_COUNTS[kind] not in (None, len(points or ())):
        raise InputError(f"the points of a mark of the kind {kind} are malformed")
    if kind != "stroke":
        return {"kind": kind, "points": points}
    label = whole_number("a stroke's label", entry.get("label"), 0, MOST_CLASSES)
    size = whole_number("a stroke's size", entry.get("size"), 1, WIDEST_BRUSH)
    return {"kind": kind, "label": label, "size": size, "points": points}


def _is_point(point: Any) -> bool:
    match point:
        case [int(x), int(y)]:
            return abs(x) < _FURTHEST and abs(y) < _FURTHEST
    return False


@dataclass(frozen=True)
class Choices:
    """`names[0]` is that of label 1. A box and clicks speak of the first two.

    A class that was removed leaves None, so that every other keeps its label and its colour.
    """

    names: tuple[str | None, ...] = ("background", "object")
    by: str = "auto"

    @classmethod
    def checked(cls, given: Any) -> Self:
        names = given.get("names") if isinstance(given, dict) else None
        if not isinstance(names, list) or not 2 <= len(names) <= MOST_CLASSES:
            raise InputError(f"there must be from 2 to {MOST_CLASSES} classes")
        texts = names[:2] + [name for name in names[2:] if name is not None]
        checked_names(texts)
        for name in texts:
            if name != name.strip() or _NOT_TEXT & set(map(unicodedata.category, name)):
                raise InputError(f"a name must be plain text, with no space around it: {name!r}")
        names = names[: names.index(texts[-1]) + 1]
        return cls(tuple(names), one_of("scale", given.get("by"), ("auto", *SCALES)))

    @property
    def named(self) -> dict[int, str]:
        return {label: name for label, name in enumerate(self.names, 1) if name}

    @property
    def all_names(self) -> tuple[str, ...]:
        """With no gaps, as `--names` takes them."""
        return tuple(self.covering(range(1, len(self.names))).named.values())

    def covering(self, labels: Iterable[int]) -> Self:
        """With a name for each of these labels."""
        named = self.named
        for label in sorted(set(labels) - named.keys()):
            spare = (f"class {n}" for n in count(label))
            named[label] = next(name for name in spare if name not in named.values())
        return self._with(named)

    def joined(self, other: "Choices", labels: Collection[int]) -> tuple[Self, dict[int, int]]:
        """With some classes of the `other`; and the label that each has here.

        A class goes by its name. Where the user has given none, it goes by its number.
        """
        named, theirs, moves = self.named, other.covering(labels).named, {}
        for label in sorted(labels):
            name, here = theirs[label], named.get(label)
            if _UNNAMED.fullmatch(name):
                moves[label] = label
            elif name in named.values():
                moves[label] = next(n for n in named if named[n] == name)
            else:
                is_free = here is None or _UNNAMED.fullmatch(here)
                moves[label] = label if is_free else next(n for n in count(3) if n not in named)
                named[moves[label]] = name
        if max(named) > MOST_CLASSES:
            raise InputError(f"with their classes there would be more than {MOST_CLASSES}")
        return self._with(named).covering(moves.values()), moves

    def _with(self, named: dict[int, str]) -> Self:
        return replace(self, names=tuple(map(named.get, range(1, max(named) + 1))))
