"""One image's marks, as the page makes them: strokes, clicks and a box, in the order made."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import cv2
import numpy as np

from segem._core import OBJECT, Pointing, Prompts, Source
from segem._ops import Shape
from segem._util import one_of, whole_number
from segem.errors import InputError
from segem.io import read_prompts

#: The palette has this many colours that are told apart with ease.
MOST_CLASSES = 20
WIDEST_BRUSH = 2000
_FURTHEST = 2**24  # a stroke may stray off the image
_POINT_COUNTS = {"stroke": None, "inside": 1, "outside": 1, "box": 2}


@dataclass(frozen=True, eq=False)
class Marks:
    """Each entry has a `kind` and (x, y) `points`; a stroke also a `size`, and a `label` or 0.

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
