"""`segment_clips`: clips on disk to results on disk."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from segem._core import FLOW, Result
from segem._load import load_segmenter
from segem._methods import checked_k, to_stored
from segem._motion import MOST_AUTO_LAYERS, checked_layers
from segem._util import (
    DEFAULT_SAVE,
    PathLike,
    remove_drafts,
    require_writable,
    some_of,
    user_path,
)
from segem.batch._clip_saving import require_covered, save_clip
from segem.batch._clip_tasks import ClipTask, checked_task
from segem.batch._finding import as_path, find_clips, real_path
from segem.batch._fitting import common_model
from segem.batch._naming import name_results
from segem.batch._outcome import Progress
from segem.batch._outputs import require_apart
from segem.batch._resuming import earlier_outcome, fingerprint
from segem.batch._running import Runner, Task
from segem.errors import InputError
from segem.export import (
    CLIP_EXPORTS,
    CLIP_RECORD,
    LAYER_EXPORTS,
    OBJECTS,
    ClipFolder,
    Ledger,
    Outcome,
    ResultNames,
    entry_of,
    read_intact_record,
    write_shares,
)
from segem.image import ImageSegmenter
from segem.io import Clip, Span
from segem.measure import Query, checked_line

#: Is told, after each frame, the clip, how many frames are done and about how many there are.
FrameProgress = Callable[[Path, int, int | None], object]

# The settings that may name files.
_MASKS = "valid", "mask", "scribbles"


def segment_clips(
    inputs: PathLike | Sequence[PathLike],
    output: PathLike = "segments",
    *,
    task: str = "video",
    save: Sequence[str] | str = DEFAULT_SAVE,
    model: ImageSegmenter | PathLike | None = None,
    step: int = 1,
    start: float | str | None = None,
    end: float | str | None = None,
    fps: float | str | None = None,
    without: Sequence[int] | int = (),
    objects: Any = None,
    split: bool = False,
    min_area: float | None = None,
    line: Any = None,
    csv: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress | None = None,
    frame_progress: FrameProgress | None = None,
    **settings: Any,
) -> list[Outcome]:
    """Segment clips and save the results: all that the commands for video do.

    Parameters
    ----------
    inputs : paths of videos, of folders of frames or of videos, and patterns
    task : "video", "follow", "moving" or "layers"
    without : labels
        For "layers": those to leave out of "render", which is then saved too.
    objects, split, min_area
        Track these objects, as `segem.track` does, and write `tracks.csv` and `objects.csv`.
    line : (x0, y0, x1, y1), optional
        Count the tracks that cross it, as `segem.track_table` does.
    csv : path, optional
        A table with a row for each frame and label.
    force : bool
        Redo what an earlier run has finished, and replace its frames even if this span lacks some.
    frame_progress : function, optional
        Called after each frame with the clip, the frames done and the frames expected, or None.
        It is not called for clips that run in other processes.

    The other arguments are as for `segment_files` and `segment_video`, or for `follow`,
    `moving_objects` and `motion_layers`. Given only `names`, several clips get one model.

    Returns
    -------
    list of Outcome
        Their `segments` are totals over the frames; if labels change their meaning, over the
        longest shot, and a note says so. An `area` is the mean of a frame.
    """
    started, output, runner = time.time(), user_path(output), Runner(jobs, scheduler, progress)
    model, table = as_path(model), as_path(csv)
    exports = [*CLIP_EXPORTS, *LAYER_EXPORTS] if task == "layers" else CLIP_EXPORTS
    saved = some_of("output", save, exports)
    left_out = _left_out(task, without, settings.get("k", "auto"))
    saved += ("render",) * bool(left_out and "render" not in saved)
    query = Query.if_asked(objects, split, min_area)
    if (line := checked_line(line)) and not query:
        raise InputError("line needs objects: say which labels to count")
    for name in _MASKS:
        if isinstance(settings.get(name), str | os.PathLike):
            settings[name] = runner.path(user_path(settings[name]))
    segmenter, span = model and load_segmenter(model), Span.checked(step, start, end, fps)
    checked = checked_task(task, settings, segmenter)
    if query and checked.names:
        query.resolved(list(checked.names), {n: name for n, name in checked.names.items() if name})
    saved += (OBJECTS,) * bool(query)
    found, failures = find_clips(inputs)
    sources = [real_path(item.source) for item in found]
    masks = [real_path(path) for path in map(settings.get, _MASKS) if isinstance(path, Path)]

    def is_free(base: Path) -> bool:
        folder = real_path(base)
        holds_input = any(path.is_relative_to(folder) for path in (*sources, *masks))
        return not os.path.isfile(base) and not holds_input  # noqa: PTH113

    named = name_results(found, output, is_free, is_clip=True)
    entries = [CLIP_RECORD, *map(entry_of, saved)]
    require_apart(
        {"csv": table},
        [*sources, *masks, *([model] if isinstance(model, Path) else [])],
        (names.bases[0] for names in named),
        ["", *(f"/{entry}(/.*)?" for entry in entries)],
    )
    if any(map(os.path.exists, sources)):
        require_writable(output)

    if task == "video" and settings.get("names") and not segmenter and len(found) > 1:
        if FLOW in str(settings.get("features")):
            raise InputError("with flow, a name cannot mean one class in several clips; name one")
        if segmenter := common_model([item.source for item in found], settings, of_clips=True):
            checked = checked_task(task, {}, segmenter)
    job = _Job(checked, span, saved, left_out, query, line, force)
    options = fingerprint(
        task,
        checked.options,
        segmenter and to_stored(segmenter._model),
        asdict(span),
        *left_out,
        *([asdict(query), line] if query else []),
    )
    watch = frame_progress if runner.is_local(len(found)) else None
    tasks: list[Task] = [(failure.source, failure) for failure in failures]
    written = []
    for item, names in zip(found, named, strict=True):
        run = fingerprint(options, item.source)
        written.append((item.source, names, run))
        done = job.earlier(item.source, names, run)
        work = partial(job.run, runner.path(item.source), runner.path(names), run, watch)
        tasks.append((item.source, done or work))
    outcomes = runner.run(tasks)

    bases = [names.bases[0] for names in named]
    inner = [Path(folder) for base in bases for folder, *_ in os.walk(base)]
    remove_drafts({*inner, *(base.parent for base in bases)}, older_than=started)
    if table is not None:
        _write_frames(table, written)
    return outcomes


def _left_out(task: str, without: Sequence[int] | int, k: Any) -> tuple[int, ...]:
    if task == "layers":
        return checked_layers(without, checked_k(k) or MOST_AUTO_LAYERS)
    if without:
        raise InputError(f"without is for layers, and not for {task}")
    return ()


@dataclass(frozen=True)
class _Job:
    """What is done to each clip."""

    task: ClipTask
    span: Span
    save: tuple[str, ...]
    without: tuple[int, ...]
    query: Query | None
    line: tuple[float, ...] | None
    force: bool

    def earlier(
        self, source: Path, names: ResultNames, run: str, base: Path | None = None
    ) -> Outcome | None:
        return None if self.force else earlier_outcome(source, names, run, self.save, base)

    def run(
        self, source: Path, names: ResultNames, run: str, watch: FrameProgress | None
    ) -> Outcome:
        def tick(done: int) -> object:
            return watch and watch(source, done, clip.expected)

        clip = Clip(source, self.task.reading, self.span)
        results = self.task.results(clip)
        results = _with_tracks(results, self.query) if self.query else results
        first = next(results)  # a clip that cannot be read claims and clears nothing
        with names.claim() as base:
            record = names.record(base)
            if done := self.earlier(source, names, run, base):  # by a run that had the claim
                return done
            if not self.force:
                require_covered(record, self.span, first)
            timing = clip.rate / self.span.step, clip.pixel_aspect, clip.has_times
            folder = ClipFolder(base, source, *timing, self.without, self.line)
            further = {"run": run}
            with Ledger.opened(record, True, self.save, None if self.force else further) as ledger:
                save_clip(first, results, folder, self.save, ledger, further, tick)
            names.remove_former()
            if outcome := earlier_outcome(source, names, run, self.save, base):
                return replace(outcome, status="done")
        return Outcome._failure(source, "its results were removed while they were written")


def _with_tracks(results: Iterator[Result], query: Query) -> Iterator[Result]:
    from segem.measure import tracked  # SciPy takes a while to load

    for found in tracked(results, query):
        shown = copy(found._result)
        shown._objects = found
        yield shown


def _write_frames(csv: Path, clips: list[tuple[Path, ResultNames, str]]) -> None:
    """The table comes from the records, so it covers skipped and cut-off clips too."""
    records = [
        (source, record)
        for source, names, run in clips
        if (base := names.own())
        and (record := read_intact_record(names.record(base)))
        and record.get("run", run) == run  # not an older run's
        and "shots" in record
    ]
    frames = [(source, record, frame) for source, record in records for frame in record["frames"]]
    places = {
        "frame": [frame["index"] for *_, frame in frames],
        "time": [f"{frame['time']:.6f}" for *_, frame in frames],
    }
    remarks = {
        "file": [frame["file"] and Path(frame["file"]) for *_, frame in frames],
        "shot": [frame["shot"] for *_, frame in frames],
        "cut": [int(frame["cut"]) for *_, frame in frames],
        "flag": [frame["flag"] for *_, frame in frames],
    }
    # A column that would say nothing is left out.
    wanted = remarks | {"shot": remarks["cut"]}
    if frames:
        shares = [
            Outcome._of(source, "done", (), record | frame) for source, record, frame in frames
        ]
        write_shares(csv, shares, places, {c: x for c, x in remarks.items() if any(wanted[c])})
