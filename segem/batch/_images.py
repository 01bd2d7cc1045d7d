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
from segem.batch._fitting import common_model
from segem.batch._image_job import ImageJob
from segem.batch._large import WindowProgress, passes_for
from segem.batch._marks import pair_with_marks
from segem.batch._naming import name_results
from segem.batch._outcome import Progress
from segem.batch._outputs import require_apart
from segem.batch._resuming import earlier_outcome, fingerprint
from segem.batch._running import Runner, Task
from segem.errors import InputError
from segem.export import (
    DATA_SET,
    WRITERS,
    Outcome,
    ResultNames,
    base_of,
    checked_exports,
    join_tables,
    summarised,
    write_shares,
)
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
    objects_csv: PathLike | None = None,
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
        With "report", a folder or several files also get `index.html` in `output`. An input's
        earlier results go, unless they were made with the same options.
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
    objects_csv : path, optional
        One table of the objects of all the images, with a column `source`.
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
        As for `segment_image`, with k. Given only `names`, several images get one model, so that
        a name is the same class in each.

    Returns
    -------
    list of Outcome
    """
    started, inputs, output = time.time(), as_paths(inputs), user_path(output)
    model, tables = as_path(model), {"csv": csv, "coco": coco, "objects_csv": objects_csv}
    tables = {option: as_path(path) for option, path in tables.items()}
    runner = Runner(jobs, scheduler, progress)
    valid, scribbles = runner.path(as_path(valid)), runner.path(as_path(scribbles))
    exports = checked_exports([*checked_exports(save), *["coco"] * (coco is not None)])
    pointing = Pointing.checked(box, inside, outside)
    job = ImageJob.checked(model, settings, valid, scribbles, pointing, exports)
    job = job.counting(objects, split, min_area, is_marked=scribbles is not None)
    if objects_csv is not None and not job.query:
        raise InputError("objects_csv needs objects: say which labels to count")
    found, failures = find_images(inputs, output)
    needs_model = job.settings.names and len(found) > 1 and not job.meaning(scribbles is not None)
    if needs_model:
        job.settings.require_mixture("make a name mean one class in several images")
    marks = {item.source: scribbles for item in found}
    if isinstance(scribbles, Path) and scribbles.is_dir():
        found = [x for x in found if not real_path(x.source).is_relative_to(scribbles.resolve())]
        unmarked = {item.source: None for item in found if job.model}
        marks = unmarked | pair_with_marks(found, scribbles)
        job = replace(job, legend=Legend.of(marks.values(), job.settings.names))
    kept = [*(item.source for item in found), valid, *marks.values(), model]
    protected = list({real_path(path) for path in kept if isinstance(path, Path)})
    named = _name_images(found, output, protected)
    _require_room(job, output, named, protected, tables)
    if any(os.path.lexists(item.source) for item in found):
        require_writable(output)

    if needs_model and (common := common_model([x.source for x in found], settings, valid)):
        job = replace(job, model=common._model, settings=common._model.settings)
    job, meaning = replace(job, force=force), job.meaning(scribbles is not None)
    options, passes = job.fingerprint(), passes_for(output, window_progress, scheduler)
    tasks: list[Task] = [(failure.source, failure) for failure in failures]
    for item, names in zip(found, named, strict=True):
        if item.source not in marks:
            advice = "mark it, or learn a model from the marked images with `segem fit`"
            reason = f"has no scribbles in {scribbles}; {advice}"
            tasks.append((item.source, Outcome._failure(item.source, f"{item.source}: {reason}")))
            continue
        run = fingerprint(options, item.source, marks[item.source])
        earlier = None if force else earlier_outcome(item.source, names, run, job.exports)
        given = marks[item.source], runner.path(names), {"run": run, "meaning": meaning}
        work = partial(job.run, runner.path(item.source), *given, passes)
        tasks.append((item.source, earlier or work))
    large = {item.source for item in found if scheduler and job.reader.is_large(item.source)}
    is_folder_run = bool(found) and (len(tasks) > 1 or any(map(os.path.isdir, inputs)))
    index, yolo = "report" in job.save and is_folder_run, "yolo" in job.save
    with summarised(output, index=index, yolo=yolo) as summary:
        summary.outcomes = outcomes = runner.run(tasks, here=large)

    remove_drafts({output, *(names.bases[0].parent for names in named)}, older_than=started)
    if finished := [outcome for outcome in outcomes if not outcome.error]:
        _write_for_all(finished, **tables)
    return [replace(outcome, _index=summary.index) for outcome in outcomes]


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
        tables = tables | {f"yolo's {name}": output / name for name in DATA_SET}
    endings = [r"\.json", *(WRITERS[name].endings for name in job.exports)]
    require_apart(tables, inputs, (names.bases[0] for names in named), endings)


def _write_for_all(finished: list[Outcome], csv: Any, coco: Any, objects_csv: Any) -> None:
    """The files that cover the whole run, with the images that an earlier one finished."""

    def own(ending: str) -> list[tuple[Path, Path]]:
        return [(o.source, f) for o in finished for f in o.files if f.name.endswith(ending)]

    if csv is not None:
        write_shares(csv, finished)
    if coco is not None:
        from segem.export import write_coco

        write_coco(coco, own(".coco.json"))
    if objects_csv is not None:
        join_tables(objects_csv, own(".objects.csv"))
