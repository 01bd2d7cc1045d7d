"""`segment_files`: images on disk to results on disk."""

import os
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from segem._core import Pointing
from segem._util import (
    DEFAULT_SAVE,
    PathLike,
    beside,
    folded,
    remove_drafts,
    require_writable,
    user_path,
)
from segem.batch._finding import Found, as_path, as_paths, find_images, real_path
from segem.batch._image_job import ImageJob
from segem.batch._large import WindowProgress, passes_for
from segem.batch._marks import pair_with_marks
from segem.batch._naming import name_results
from segem.batch._outcome import Outcome, Progress
from segem.batch._outputs import require_apart
from segem.batch._resuming import earlier_outcome, fingerprint
from segem.batch._running import Runner, Task
from segem.export import WRITERS, ResultNames, base_of, checked_exports, write_shares
from segem.image import ImageSegmenter
from segem.io import Legend


def segment_files(
    inputs: PathLike | Sequence[PathLike],
    output: PathLike = "segments",
    *,
    save: Sequence[str] | str = DEFAULT_SAVE,
    model: ImageSegmenter | PathLike | None = None,
    valid: Any = None,
    scribbles: Any = None,
    box: Any = None,
    inside: Any = None,
    outside: Any = None,
    objects: Any = None,
    split: bool = False,
    min_area: float | None = None,
    csv: PathLike | None = None,
    coco: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress | None = None,
    window_progress: WindowProgress | None = None,
    **settings: Any,
) -> list[Outcome]:
    """Segment image files and save the results: all that `segem image` does.

    An input that fails does not stop the others, and raises nothing: see its outcome.

    Parameters
    ----------
    inputs : paths of files and folders, and patterns
        Folders are searched recursively, and mirrored in `output`.
    output : path
    save : names of exports
        With "report", a folder or several files also get `index.html` in `output`.
    model : ImageSegmenter or path, optional
        Gives labels that mean the same in every image, and brings its own settings.
    valid, scribbles : array or path, optional
        As for `segment_image`; the same for every image. `scribbles` may also be a folder, with a
        file of the same stem for each image.
    box, inside, outside : optional
        As for `segment_image`; the same for every image.
    objects, split, min_area : optional
        As for `Segmentation.objects`. Their table and ids are saved, and the exports show them.
    csv : path, optional
        A table with a row for each image and label, skipped images too.
    coco : path, optional
        One COCO data set of all the images, joined from each one's own "coco" export.
    jobs : int, optional
        The number of worker processes; by default one for each core.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers see the same files. They take whole images,
        or the windows of a large raster.
    force : bool
        Redo what an earlier run has finished.
    progress : function, optional
        Called with each outcome, the number so far and the number in all.
    window_progress : function, optional
        For a raster that is larger than memory: called with its path, the name of the pass, and the
        windows done and in all. It is not called for rasters that run in other processes.
    **settings
        As for `segment_image`, with k.

    Returns
    -------
    list of Outcome
    """
    started, inputs, output = time.time(), as_paths(inputs), user_path(output)
    model, csv, coco = map(as_path, (model, csv, coco))
    runner = Runner(jobs, scheduler, progress)
    valid, scribbles = runner.path(as_path(valid)), runner.path(as_path(scribbles))
    exports = checked_exports([*checked_exports(save), *["coco"] * (coco is not None)])
    pointing = Pointing.checked(box, inside, outside)
    job = ImageJob.checked(model, settings, valid, scribbles, pointing, exports)
    job = job.counting(objects, split, min_area, is_marked=scribbles is not None)
    found, failures = find_images(inputs, output)
    marks = {item.source: scribbles for item in found}
    if isinstance(scribbles, Path) and scribbles.is_dir():
        found = [x for x in found if not real_path(x.source).is_relative_to(scribbles.resolve())]
        marks = pair_with_marks(found, scribbles)
        job = replace(job, legend=Legend.of(marks.values(), job.settings.names))
    kept = [*(item.source for item in found), valid, *marks.values(), model]
    protected = list({real_path(path) for path in kept if isinstance(path, Path)})
    named = _name_images(found, output, protected)
    _require_room(job, output, named, protected, {"csv": csv, "coco": coco})
    if any(os.path.lexists(item.source) for item in found):
        require_writable(output)

    options, passes = job.fingerprint(), passes_for(output, window_progress, scheduler)
    tasks: list[Task] = [(failure.source, failure) for failure in failures]
    for item, names in zip(found, named, strict=True):
        if item.source not in marks:
            advice = "mark it, or learn a model from the marked images with `segem fit`"
            reason = f"has no scribbles in {scribbles}; {advice}"
            tasks.append((item.source, Outcome._failure(item.source, f"{item.source}: {reason}")))
            continue
        run = fingerprint(options, item.source, marks[item.source])
        record = names.record(names.bases[0])
        earlier = None if force else earlier_outcome(item.source, record, run, job.exports)
        work = partial(
            job.run, runner.path(item.source), marks[item.source], runner.path(names), run, passes
        )
        tasks.append((item.source, earlier or work))
    large = {item.source for item in found if scheduler and job.reader.is_large(item.source)}
    outcomes = runner.run(tasks, here=large)

    remove_drafts({names.bases[0].parent for names in named}, older_than=started)
    if finished := [outcome for outcome in outcomes if not outcome.error]:
        _write_for_all(finished, output, job.save, csv, coco)
    is_folder_run = len(outcomes) > 1 or any(map(os.path.isdir, inputs))
    if "report" in job.save and is_folder_run and found:
        from segem.export import write_index  # which other runs need not load

        is_guided = bool(job.model or job.pointing) or scribbles is not None
        index = write_index(output, outcomes, comparable=is_guided)
        outcomes = [replace(outcome, _index=index) for outcome in outcomes]
    return outcomes


def _name_images(found: list[Found], output: Path, protected: list[Path]) -> list[ResultNames]:
    taken = {folded(base) for base in map(base_of, protected) if base}

    def is_free(base: Path) -> bool:
        return folded(real_path(base)) not in taken and base_of(beside(base, ".json")) == base

    return name_results(found, output, is_free)


def _require_room(
    job: ImageJob,
    output: Path,
    named: list[ResultNames],
    inputs: list[Path],
    tables: dict[str, Any],
) -> None:
    """Make sure that the files which cover the whole run will replace nothing."""
    if "yolo" in job.save:
        from segem.export import DATA_YAML, require_free_yaml  # which other runs need not load

        require_free_yaml(output)
        tables = tables | {"yolo": output / DATA_YAML}
    endings = [r"\.json", *(WRITERS[name].endings for name in job.exports)]
    require_apart(tables, inputs, (names.bases[0] for names in named), endings)


def _write_for_all(
    finished: list[Outcome],
    output: Path,
    save: tuple[str, ...],
    csv: PathLike | None,
    coco: PathLike | None,
) -> None:
    """The files that cover the whole run, with the images that an earlier one finished."""
    if csv is not None:
        write_shares(csv, finished)
    if coco is not None:
        from segem.export import write_coco

        own = ((o.source, f) for o in finished for f in o.files if f.name.endswith(".coco.json"))
        write_coco(coco, own)
    if "yolo" in save:
        from segem.export import write_data_yaml

        segments = (segment for outcome in finished for segment in outcome.segments)
        write_data_yaml(output, [outcome.source for outcome in finished], segments)
