"""Saving a stream of results, so that whatever ends it, the frames that were done are kept."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

from segem._core import Result
from segem.batch._layer_saving import LayerSaver
from segem.batch._totals import Totals
from segem.errors import FileError, SegemError
from segem.export import (
    CLIP_RECORD,
    CLIP_WRITERS,
    ClipFolder,
    Ledger,
    Record,
    Spool,
    counts_of,
    described,
    entry_of,
    plain_segments,
    read_record,
)
from segem.io import Span

# What the record says of an export, which stays with it.
_NOTES = {"mosaics": ("mosaic_origins", "layers_by_shot"), "render": ("without",)}


def require_covered(record_path: Path, span: Span, first: Result) -> None:
    """Refuse to replace an earlier run's frames with a span, from `first`, that lacks some."""
    record, start = read_record(record_path), first.index or 0
    lost = [
        frame["index"]
        for frame in (record["frames"] if record else ())
        if frame["index"] < start
        or (frame["index"] - start) % span.step
        or frame["time"] > span.end
        or math.isclose(frame["time"], span.end, abs_tol=1e-6)
    ]
    if lost:
        raise FileError(
            f"{record_path.parent}: holds {len(lost)} frame(s) of an earlier run, from {lost[0]} "
            f"to {lost[-1]}, that this span would delete; choose another folder with -o, or "
            "replace them with --force"
        )


def save_clip(
    first: Result,
    results: Iterator[Result],
    folder: ClipFolder,
    what: tuple[str, ...],
    ledger: Ledger,
    further: Record,
    tick: Callable[[int], object],
) -> None:
    """Write the exports and the record, of the `first` frame and the `results` that follow it.

    Only a finished record gets the `further` keys. After a failed write there is no record, since
    the files that were open are not whole.
    """
    totals, stopped, is_writing = Totals(), None, False
    with Spool(folder.path / CLIP_RECORD) as frames:
        with ExitStack() as stack:
            sinks = [
                stack.enter_context(CLIP_WRITERS[n].load()(folder))
                for n in what
                if n in CLIP_WRITERS
            ]
            layers = None if first.motion is None else LayerSaver(folder, what)
            sinks += [layers.add] if layers else []
            try:
                for seg, name in _named(chain([first], results), folder.source):
                    is_writing = True
                    for sink in sinks:
                        sink(seg, name)
                    ledger.land()
                    frames.append(_frame_record(seg, name, folder.source))
                    is_writing = False
                    totals.add(seg)
                    tick(len(frames))
            except (SegemError, KeyboardInterrupt) as error:
                if not frames or (is_writing and isinstance(error, FileError)):
                    raise
                stopped = error
        try:
            if layers:
                layers.finish()
        except (SegemError, KeyboardInterrupt) as error:
            stopped = stopped or error
        if stopped and ledger.kept:  # a finished record is worth more than this run's
            raise stopped
        ledger.land()
        contents = described(first) | totals.as_record()
        contents |= {
            "notes": [*first._notes, *totals.notes(folder.source)],
            "files": {name: folder.entries.get(name, [entry_of(name)]) for name in what},
            "complete": stopped is None,
        }
        kept = (key for export in ledger.kept.get("files", ()) for key in _NOTES.get(export, ()))
        contents |= folder.notes | {key: ledger.kept[key] for key in kept}
        ending = further if stopped is None else {"error": str(stopped) or "interrupted"}
        ledger.close(folder.source, contents | ending, frames=frames)
    if stopped:
        raise stopped


def _frame_record(seg: Result, name: str, source: Path) -> Record:
    record: Record = {"index": seg.index, "time": seg.time, "name": name, "cut": seg.cut}
    path = _own_file(seg, source)
    record |= {"file": path and path.name, "shot": seg._shot, "flag": seg._flag}
    motion = {} if seg.motion is None else {"motion": seg.motion.tolist()}
    record |= {} if seg._objects is None else {"objects": {"counts": counts_of(seg)}}
    return record | {"segments": plain_segments(seg.segments)} | motion


def _named(results: Iterable[Result], source: Path) -> Iterator[tuple[Result, str]]:
    """A folder's frames keep their stems; after `a.jpg`, `a.png` keeps its suffix too."""
    last = None
    for seg in results:
        if (path := _own_file(seg, source)) is None:
            yield seg, f"{seg.index:06}"
        else:
            yield seg, path.name if path.stem.casefold() == last else path.stem
            last = path.stem.casefold()


def _own_file(seg: Result, source: Path) -> Path | None:
    return None if seg._source.path == source else seg._source.path
