"""Saving a clip as its frames come, so that whatever ends it, those that were done are kept."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

import numpy as np

from segem._core import Result, Segment
from segem._util import folded, hex_color
from segem.errors import FileError, SegemError
from segem.export._ledger import Ledger
from segem.export._record import Record, Spool, counts_of, described, plain_segments, read_record
from segem.export._table import CLIP, LAYER_EXPORTS
from segem.io import Clip, Span

#: Takes a frame's result, and the name for its files.
Sink = Callable[[Result, str], None]

# What the record says of an export, which stays with it.
_NOTES = {"mosaics": ("mosaic_origins", "layers_by_shot"), "render": ("without",)}
_MOST_LISTED = 5  # cuts or doubts, in the notes


class ClipFolder:
    """Where a clip's results go, and what its writers must know. Make it after the first frame.

    Attributes
    ----------
    rate : the results' frames a second
    without : the layers to leave out of the render
    line : across which tracks are counted
    notes : what the writers have to say in the record
    """

    def __init__(
        self, path: Path, clip: Clip, without: tuple[int, ...], line: tuple[float, ...] | None
    ) -> None:
        self.path, self.source, self.span = path, Path(clip.name), clip.span
        self.rate, self.has_times = clip.rate / clip.span.step, clip.has_times
        self.pixel_aspect, self.without, self.line = clip.pixel_aspect, without, line
        self.notes: Record = {}
        self.entries: dict[str, list[str]] = {}

    def entry(self, export: str, name: str) -> Path:
        """The path of an export's file or folder, which the record will list."""
        self.entries.setdefault(export, []).append(name)
        return self.path / name

    def own_file(self, seg: Result) -> Path | None:
        """A frame's file, in a folder of frames."""
        return None if seg._source.path == self.source else seg._source.path


def save_clip(
    first: Result,
    results: Iterator[Result],
    folder: ClipFolder,
    what: tuple[str, ...],
    run: str,
    force: bool,
    tick: Callable[[int], object],
) -> None:
    """Write the exports and the record, of the `first` frame and the `results` that follow it.

    Only a finished record gets the fingerprint `run`. After a failed write there is no record,
    since the files that were open are not whole.
    """
    record, source = CLIP.record(folder.path), folder.source
    if not force:
        _require_covered(record, folder.span, first)
    totals, stopped, is_writing = Totals(), None, False
    with (
        Ledger.opened(CLIP, folder.path, what, None if force else {"run": run}) as ledger,
        Spool(record) as frames,
    ):
        with ExitStack() as stack:
            writers = (CLIP.exports[name].load() for name in what if name not in LAYER_EXPORTS)
            sinks = [stack.enter_context(writer(folder)) for writer in writers]
            # Also with neither of its exports, since the record tells of the layers' order.
            layers = None if first.motion is None else LAYER_EXPORTS["render"].load()(folder, what)
            sinks += [layers.add] if layers else []
            try:
                for seg, name in _named(chain([first], results), folder):
                    is_writing = True
                    for sink in sinks:
                        sink(seg, name)
                    ledger.land()
                    frames.append(_frame_record(seg, name, folder.own_file(seg)))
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
            "notes": [*first._notes, *totals.notes(source)],
            "files": {name: folder.entries.get(name, []) for name in what},
            "complete": stopped is None,
        }
        kept = (key for export in ledger.kept.get("files", ()) for key in _NOTES.get(export, ()))
        contents |= folder.notes | {key: ledger.kept[key] for key in kept}
        ending = {"run": run} if stopped is None else {"error": str(stopped) or "interrupted"}
        ledger.close(source, contents | ending, frames=frames)
    if stopped:
        raise stopped


def _frame_record(seg: Result, name: str, path: Path | None) -> Record:
    record: Record = {"index": seg.index, "time": seg.time, "name": name, "cut": seg.cut}
    record |= {"file": path and path.name, "shot": seg._shot, "flag": seg._flag}
    motion = {} if seg.motion is None else {"motion": seg.motion.tolist()}
    record |= {} if seg._objects is None else {"objects": {"counts": counts_of(seg)}}
    return record | {"segments": plain_segments(seg.segments)} | motion


def _named(results: Iterable[Result], folder: ClipFolder) -> Iterator[tuple[Result, str]]:
    """A folder's frames keep their stems; after `a.jpg`, `a.png` keeps its suffix too."""
    taken = set()
    for seg in results:
        if (path := folder.own_file(seg)) is None:
            yield seg, f"{seg.index:06}"
        else:
            yield seg, (name := path.name if folded(path.stem) in taken else path.stem)
            taken.add(folded(name))


def _require_covered(record_path: Path, span: Span, first: Result) -> None:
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


class Totals:
    """A clip's totals. They are kept shot by shot, as a cut gives the labels new meanings.

    Flagged frames count only in a shot that has no others.
    """

    def __init__(self) -> None:
        self._sound: dict[int, _Sums] = defaultdict(_Sums)
        self._all: dict[int, _Sums] = defaultdict(_Sums)
        self._flags: Counter[str] = Counter()
        self._cameras: Counter[str] = Counter()
        self._cuts: list[int | None] = []
        self._doubts: list[str] = []
        self._unseen: dict[int, list[int | None]] = {}
        self._in_use: set[int] = set()
        self._by: str | None = None  # a blank opening does not settle it
        self._k = 0

    def add(self, seg: Result) -> None:
        self._by, self._k = seg.by, max(self._k, seg.k)
        self._in_use.update(seg._codes.tolist())
        self._cuts += [seg.index] * seg.cut
        self._all[seg._shot].add(seg)
        if camera := seg._options.get("camera"):
            self._cameras[camera] += 1
        if follows := seg._options.get("follows"):
            self._add_followed(seg, follows)
        if seg._flag:
            self._flags[seg._flag] += 1
        else:
            self._sound[seg._shot].add(seg)

    def _add_followed(self, seg: Result, labels: list[int]) -> None:
        """A label counts as unseen only once it has been marked. The first notes are the clip's."""
        self._doubts += seg._notes if self._all[seg._shot].frames > 1 else ()
        for label in () if seg._flag else labels:
            if seg.segments[label - 1].pixels:
                self._unseen.setdefault(label, [])
            elif label in self._unseen:
                self._unseen[label].append(seg.index)

    def as_record(self) -> Record:
        """Its `segments` are those of the shot with the most frames."""
        shots: list[Record] = [
            {"shot": number, "first": sums.first, "last": sums.last, "frames": sums.frames}
            | {"segments": plain_segments(self._sound.get(number, sums).segments(self._k))}
            for number, sums in self._all.items()
        ]
        return {
            "by": self._by,
            "k": self._k,
            "labels_in_use": sorted(self._in_use),
            "segments": max(shots, key=lambda shot: shot["frames"])["segments"],
            "cuts": self._cuts,
            "shots": shots,
            **({"camera": self._cameras.most_common()[0][0]} if self._cameras else {}),
        }

    def notes(self, source: Path) -> Iterator[str]:
        if len(self._all) > 1:
            cuts = ", ".join(map(str, self._cuts[:_MOST_LISTED]))
            more = f" and {len(self._cuts) - _MOST_LISTED} more" * (len(self._cuts) > _MOST_LISTED)
            yield (
                f"{source}: labels change their meaning at frame {cuts}{more}, "
                f"so its {len(self._all)} shots are totalled apart"
            )
        yield from self._doubts[:_MOST_LISTED]
        for label, frames in self._unseen.items():
            if frames:
                yield (
                    f"{source}: label {label} is not seen in {len(frames)} frame(s), from frame "
                    f"{frames[0]} to {frames[-1]}; if it is in view there, correct it with a mask"
                )
        if len(self._cameras) > 1:
            parts = " and ".join(f"{camera} in {n}" for camera, n in self._cameras.items())
            yield f"{source}: the camera was taken as {parts} frames; --camera takes one for all"
        if self._flags:
            kinds = ", ".join(f"{count} {flag}" for flag, count in self._flags.items())
            fate = "left out of the totals" if self._sound else "all that there is to total"
            yield f"{source}: flagged frames ({kinds}) are {fate}; --csv lists them"


class _Sums:
    def __init__(self) -> None:
        self.frames = self._measured = 0
        self.first: int | None = None
        self.last: int | None = None
        self._pixels: Counter[int] = Counter()
        self._areas: dict[int, float] = defaultdict(float)
        # For each band: the sum of a label's values, and the pixels of the frames that had any.
        self._values: dict[int, np.ndarray] = {}
        self._names: dict[int, str] = {}

    def add(self, seg: Result) -> None:
        self.first, self.last = self.first if self.frames else seg.index, seg.index
        self.frames += 1
        self._measured += any(segment.area for segment in seg.segments)
        self._names |= seg._names
        for segment in seg.segments:
            label, mean = segment.label, np.array(segment.mean)
            values = segment.pixels * np.array([np.nan_to_num(mean), ~np.isnan(mean)])
            self._pixels[label] += segment.pixels
            self._areas[label] += segment.area or 0.0
            self._values[label] = self._values.get(label, 0) + values

    def segments(self, k: int) -> Iterator[Segment]:
        """Pixels are summed over the frames, and an area is their mean."""
        total = max(1, self._pixels.total())
        for label in range(1, k + 1):
            pixels = self._pixels[label]
            sums, counts = self._values.get(label, 0 * self._values[1])
            mean = sums / np.where(counts > 0, counts, np.nan)
            area = self._areas[label] / self._measured if self._measured else None
            name, color = self._names.get(label), hex_color(label)
            yield Segment(label, pixels, pixels / total, tuple(mean.tolist()), color, name, area)


def for_each_label(
    opened: Callable[[int], Callable[[np.ndarray, str, float], None]],
    pictures: Callable[[Result], Iterable[tuple[int, np.ndarray]]],
) -> Sink:
    """A sink in which every label gets every frame, and is empty in those of a shot that lacks it.

    `pictures` gives each label that a frame has in use, with its picture. For a label, `opened`
    gives a function that takes such a picture, and its frame's name and time.
    """
    writers: dict[int, Callable[..., None]] = {}
    frames: list[tuple[str, float]] = []

    def add(seg: Result, name: str) -> None:
        frames.append((name, seg.time or 0.0))
        for label, shown in pictures(seg):
            if label not in writers:
                writers[label] = opened(label)
                for frame in frames[:-1]:
                    writers[label](np.zeros_like(shown), *frame)
            writers[label](shown, *frames[-1])
        for label in writers.keys() - seg._codes.tolist():
            writers[label](np.zeros_like(shown), *frames[-1])

    return add
