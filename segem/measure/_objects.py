"""`Objects`: the connected pieces of some of a result's labels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import cv2
import numpy as np

from segem._core import Result
from segem._ops import label_counts
from segem._util import in_hectares
from segem.measure._query import Query


@dataclass(frozen=True, eq=False, repr=False)
class Objects:
    """What `Segmentation.objects` found. `len` counts them.

    Attributes
    ----------
    labels : (H, W) int32
        Each object's id, from 1 and from the top down; 0 elsewhere. From `track`, it is
        the id of its track.
    """

    labels: np.ndarray
    _result: Result
    _query: Query
    _classes: list[int]  # the labels that were searched
    _class_of: np.ndarray  # each object's label, and below its pixels and its area
    _pixels: np.ndarray
    _areas: np.ndarray
    _left_out: int  # as specks, or as too small
    _tracks: np.ndarray | None = None  # each object's id, in rising order, if they are tracked
    _frame: int = 0

    @classmethod
    def _of(cls, result: Result, query: Query) -> Self:
        classes = query.labels(result)
        ids = np.zeros(result.labels.shape, np.int32)
        class_of, is_speck = np.zeros(0, np.uint8), np.zeros(0, bool)
        for label in classes:
            if result.segments[label - 1].pixels:
                own, specks = _pieces(result, label, classes, query.split)
                np.add(own, len(class_of), out=ids, where=(own > 0) & (ids == 0))
                class_of = np.append(class_of, np.full(len(specks), label, np.uint8))
                is_speck = np.append(is_speck, specks)

        pixels = label_counts(ids, len(class_of))
        areas = (
            result._calibration.areas(ids, pixels) if result._calibration else pixels.astype(float)
        )
        is_small = is_speck if query.min_area is None else areas < query.min_area * (1 - 1e-9)
        kept = _from_the_top(ids)
        kept = kept[~is_small[kept]]
        numbers = np.zeros(len(pixels) + 1, np.int32)
        numbers[kept + 1] = np.arange(1, len(kept) + 1)
        measures = class_of[kept], pixels[kept], areas[kept]
        return cls(numbers[ids], result, query, classes, *measures, int(is_small.sum()))

    def _renumbered(self, ids: np.ndarray, labels: Mapping[int, int], frame: int) -> Self:
        """The same pixels as tracked objects, given their (H, W) ids and each id's label."""
        tracks = np.unique(ids[ids > 0]).astype(np.int64)
        class_of = np.array([labels[number] for number in tracks.tolist()], np.uint8)
        places = _places(ids, tracks)
        pixels, ruler = label_counts(places, len(tracks)), self._result._calibration
        areas = ruler.areas(places, pixels) if ruler else pixels.astype(float)
        measured = replace(self, _class_of=class_of, _pixels=pixels, _areas=areas)
        return replace(measured, labels=ids, _tracks=tracks, _frame=frame)

    @property
    def _numbered(self) -> np.ndarray:
        """As `labels`, but always from 1 to `len`."""
        return self.labels if self._tracks is None else _places(self.labels, self._tracks)

    def __len__(self) -> int:
        return len(self._class_of)

    def table(self) -> dict[str, np.ndarray]:
        """A column for each measure, and a row for each object, as `pandas.DataFrame` takes them.

        Positions are in pixels. Lengths and areas are in the column `unit`, which is "px" if the
        size of a pixel is not known. docs/objects.md describes the columns.
        """
        return {name: column.copy() for name, column in self._table.items()}

    def polygons(self) -> list[dict[str, Any]]:
        """A GeoJSON geometry for each object, along its pixels' edges and with its holes.

        They are in longitude and latitude; or else on the raster's own grid; or else in pixels.
        An object whose parts meet only at corners is a MultiPolygon.
        """
        from segem.measure._outlines import outlines

        parts: list[list[Any]] = [[] for _ in range(len(self))]
        for number, rings in outlines(self._numbered, self._result._source.place):
            parts[number - 1].append(rings)
        return [
            {"type": "MultiPolygon", "coordinates": own}
            if len(own) > 1
            else {"type": "Polygon", "coordinates": own[0]}
            for own in parts
        ]

    @cached_property
    def _table(self) -> dict[str, np.ndarray]:
        from segem.measure._table import measured

        result = self._result
        table = measured(result, self._numbered, self._class_of, self._pixels, self._areas)
        table |= in_hectares(self._areas, result.unit)
        if self._tracks is None:
            return table
        time = np.nan if result.time is None else result.time
        when = {"frame": np.full(len(self), self._frame), "time": np.full(len(self), time)}
        return when | table | {"id": self._tracks}

    def __repr__(self) -> str:
        return f"<{len(self)} objects>"


def _pieces(
    result: Result, label: int, classes: list[int], parted: bool
) -> tuple[np.ndarray, np.ndarray]:
    """One label's pieces as (H, W) ids from 1, and whether each looks like debris."""
    mask = result.labels == label
    if not parted:
        count, ids = cv2.connectedComponents(mask.view(np.uint8), connectivity=8)
        return ids, np.zeros(count - 1, bool)
    from segem.measure._likeness import likeness
    from segem.measure._splitting import split

    is_fillable = np.ones(256, bool)
    is_fillable[[0, *classes]] = False
    pieces = split(mask, is_fillable[result.labels], likeness(result._source, mask))
    return pieces.ids, pieces.is_speck


def _places(ids: np.ndarray, tracks: np.ndarray) -> np.ndarray:
    """For each pixel, where its id stands among the sorted `tracks`, from 1."""
    places, inside = np.zeros_like(ids), ids > 0
    places[inside] = np.searchsorted(tracks, ids[inside]) + 1
    return places


def _from_the_top(ids: np.ndarray) -> np.ndarray:
    """The ids less 1, in the order of their first pixels."""
    flat = ids.ravel()
    runs = flat[np.flatnonzero(np.concatenate([[True], flat[1:] != flat[:-1]]))]
    present, first = np.unique(runs[runs > 0], return_index=True)
    return present[np.argsort(first)] - 1
