"""Objects as runs of pixels, a batch of whole objects at a time, however large their map is."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy.sparse import coo_array, csgraph

from segem._ops import label_runs
from segem._util import Scratch
from segem.measure._label_map import blocks, indices

_BATCH_RUNS = 2**17


@dataclass(frozen=True, eq=False)
class Runs:
    """Run n has `ids[n]`, and lies in `rows[n]` from `starts[n]` to before `stops[n]`.

    They are sorted in that order, and none goes on where one of the same id stops.
    """

    ids: np.ndarray
    rows: np.ndarray
    starts: np.ndarray
    stops: np.ndarray

    @classmethod
    def of(cls, ids: np.ndarray, rows: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> Self:
        """From runs in any order, of which some may adjoin."""
        order = np.lexsort((starts, rows, ids))
        ids, rows, starts, stops = ids[order], rows[order], starts[order], stops[order]
        is_first = np.ones(len(ids), bool)
        is_first[1:] = (ids[1:] != ids[:-1]) | (rows[1:] != rows[:-1]) | (starts[1:] != stops[:-1])
        return cls(ids[is_first], rows[is_first], starts[is_first], stops[np.roll(is_first, -1)])

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, some: Any) -> Self:
        return type(self)(self.ids[some], self.rows[some], self.starts[some], self.stops[some])

    def each(self) -> Iterator[tuple[int, Self]]:
        """Each id and its runs."""
        for first, last in pairwise([*self._firsts().tolist(), len(self)]):
            yield int(self.ids[first]), self[first:last]

    def pieces(self) -> tuple[Self, np.ndarray]:
        """The same runs by their pieces, from 0 and in the order of the ids; and each one's id.

        Pixels that meet only at a corner are separate pieces.
        """
        starts, stops, stride = self.keys()
        first = stops.searchsorted(starts + stride, "right")  # of the runs just below each one
        counts = starts.searchsorted(stops + stride) - first
        above = np.arange(len(self), dtype=np.int32).repeat(counts)
        below = np.arange(len(above)) + (first - np.cumsum(counts) + counts)[above]
        graph = coo_array((np.ones(len(above), bool), (above, below)), (len(self),) * 2)
        numbers = csgraph.connected_components(graph, directed=False)[1]
        order = np.argsort(numbers, kind="stable")
        pieces = type(self)(numbers, self.rows, self.starts, self.stops)[order]
        return pieces, self.ids[order[pieces._firsts()]]

    def keys(self) -> tuple[np.ndarray, np.ndarray, int]:
        """Rising numbers for the starts and the stops; and what one row further down adds."""
        left = int(self.starts.min())
        stride = int(self.stops.max()) - left + 1
        ranks = np.cumsum(np.diff(self.ids, prepend=self.ids[0]) > 0)
        lines = (ranks * (int(self.rows.max()) + 2) + self.rows) * stride - left
        return lines + self.starts, lines + self.stops, stride

    def _firsts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.ids, prepend=-1))


def runs_by_id(ids: Any, folder: Path | None = None, transposed: bool = False) -> Iterator[Runs]:
    """The runs of an (H, W) map's ids above 0, in their order. No id lies in two batches.

    It is a counting sort in two passes, through a file in `folder` if the map lies on disk.
    """

    def by_block() -> Iterator[np.ndarray]:
        for block in blocks(ids.shape):
            own, starts, lengths = label_runs(ids[block].T if transposed else ids[block])
            rows, starts = indices(starts, block[::-1] if transposed else block)
            yield np.stack([own, rows, starts, starts + lengths], 1, dtype=np.int32)

    counts = np.zeros(1, np.int64)
    for table in by_block():
        more = np.bincount(table[:, 0], minlength=len(counts))
        more[: len(counts)] += counts
        counts = more
    before, size = np.cumsum(counts) - counts, (int(counts.sum()), 4)
    # Each batch's first id, and where its runs start.
    firsts = np.unique(before // _BATCH_RUNS, return_index=True)[1]
    places = before[firsts]
    held: Any = np.empty(size, "i4") if isinstance(ids, np.ndarray) else Scratch(size, "i4", folder)
    ends = places.copy()
    for table in by_block():
        table = table[np.argsort(table[:, 0], kind="stable")]
        for batch, part in enumerate(np.split(table, table[:, 0].searchsorted(firsts[1:]))):
            held[ends[batch] : ends[batch] + len(part)] = part
            ends[batch] += len(part)
    for start, end in zip(places, ends, strict=True):
        if end > start:
            yield Runs.of(*held[start:end].T)
