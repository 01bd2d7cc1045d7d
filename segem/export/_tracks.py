"""`tracks.csv`, a row for each object in each frame; and `objects.csv`, one for each track."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict

import numpy as np

from segem._core import Result
from segem.export._clips import ClipFolder, Sink
from segem.export._csv import growing_table, write_table
from segem.export._json import Record
from segem.export._table import BRIEF, OBJECTS
from segem.measure import TrackLog


@contextmanager
def tracks(folder: ClipFolder) -> Iterator[Sink]:
    log, labels = TrackLog(folder.line), set[int]()
    query: Record = {}

    def add(seg: Result, _: str) -> None:
        write(seg._objects._table)
        log.add(seg._objects)
        labels.update(seg._objects._classes)
        query.update(asdict(seg._objects._query))

    with growing_table(folder.entry(OBJECTS, "tracks.csv")) as write:
        yield add
    write_table(folder.entry(OBJECTS, "objects.csv"), table := log.table())
    count = len(table["id"])
    folder.notes[OBJECTS] = query | {
        "count": count,
        "counts": {str(label): int(np.sum(table["label"] == label)) for label in sorted(labels)},
        "median_area": float(np.median(table["area"])) if count else None,
        "brief": int(np.sum(table["frames"] < BRIEF)),
        "left_out": len(log) - count,
    }
    if folder.line:
        ways = (name for name in table if name.startswith("crossings_"))
        crossings = {name.removeprefix("crossings_"): int(table[name].sum()) for name in ways}
        folder.notes[OBJECTS] |= {"line": folder.line, "crossings": crossings}
