"""The files that speak of a whole output folder: the index of its reports, and `data.yaml`.

They are made from the records there, whichever run wrote those. A run takes them away before it
changes a result, and leaves a hidden note that they are due, so a kill leaves none out of date.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

from segem._util import natural_order, reserve, writing
from segem.export._ledger import not_ours
from segem.export._outcome import Outcome
from segem.export._record import read_intact_record
from segem.export._table import CLIP_RECORD, DATA_SET

_INDEX_IS_DUE, _YAML_IS_DUE = ".segem-index-due", ".segem-yaml-due"
_INDEX_NAMES = ("index.html", *(f"index-{n}.html" for n in range(2, 10)))


@dataclass
class Run:
    """Is given the `outcomes` of a run, and at its end has the `index`, if there is one."""

    outcomes: list[Outcome] = field(default_factory=list)
    index: Path | None = None


@contextmanager
def summarised(folder: Path, *, index: bool = False, yolo: bool = False) -> Iterator[Run]:
    """A block that changes results in `folder`. It may ask for files that the folder lacks."""
    run = Run()
    if os.path.isdir(folder):  # noqa: PTH112 (Path.is_dir may raise)
        with reserve(folder, "summaries"):
            _withdraw(folder, yolo)
    try:
        yield run
    finally:
        if os.path.isdir(folder):  # noqa: PTH112
            with reserve(folder, "summaries"):
                _withdraw(folder, yolo)  # another run may have ended meanwhile
                _write(folder, run, index)


def _withdraw(folder: Path, yolo: bool) -> None:
    if pages := [folder / name for name in _INDEX_NAMES if os.path.lexists(folder / name)]:
        from segem.viz import kind_of_page

        if indexes := [page for page in pages if kind_of_page(page) == "index"]:
            _postpone(indexes, folder / _INDEX_IS_DUE)
    there = [folder / name for name in DATA_SET if os.path.lexists(folder / name)]
    if there or yolo:
        from segem.export._data_yaml import images_of, is_as_written  # other runs need not

        if not there or is_as_written(folder, lambda: images_of(folder, _results(folder, ".txt"))):
            _postpone(there, folder / _YAML_IS_DUE)
        elif yolo:
            raise not_ours(there[0])
        else:  # they are the user's now
            (folder / _YAML_IS_DUE).unlink(missing_ok=True)


def _postpone(paths: list[Path], note: Path) -> None:
    with writing(note):
        note.touch()
        for path in paths:
            path.unlink()


def _write(folder: Path, run: Run, index: bool) -> None:
    if (folder / _YAML_IS_DUE).exists():
        from segem.export._data_yaml import images_of, write_data_yaml

        if results := _results(folder, ".txt", run.outcomes):
            segments = (segment for result in results for segment in result.segments)
            write_data_yaml(folder, images_of(folder, results), segments)
        (folder / _YAML_IS_DUE).unlink()
    if index or (folder / _INDEX_IS_DUE).exists():
        from segem.export._index import write_index

        failures = [outcome for outcome in run.outcomes if outcome.error]
        failed = {outcome.source for outcome in failures}
        results = [o for o in _results(folder, ".html", run.outcomes) if o.source not in failed]
        if results or (index and failures):
            meanings = {outcome._meaning for outcome in results}
            is_shared = len(meanings) == 1 and None not in meanings
            run.index = write_index(folder, results + failures, comparable=is_shared)
        (folder / _INDEX_IS_DUE).unlink(missing_ok=True)


def _results(folder: Path, suffix: str, latest: Sequence[Outcome] = ()) -> list[Outcome]:
    """Those that have a file with this suffix. An input may have moved since its record."""
    sources = {outcome.files[-1]: outcome.source for outcome in latest if outcome.files}
    results = []
    for path in sorted(_records(folder, suffix), key=natural_order):
        if (found := _outcome(path)) and any(file.suffix == suffix for file in found.files):
            inner = path.parent.relative_to(folder).parts
            if path in sources:
                results.append(replace(found, source=sources[path]))
            # A folder that mirrors none of the input's is another run's `-o`.
            elif not inner or found.source.parent.parts[-len(inner) :] == inner:
                results.append(found)
    return results


def _records(folder: Path, suffix: str) -> Iterator[Path]:
    for here, folders, files in os.walk(folder):
        folders[:] = [
            name
            for name in folders
            if name[0] != "." and not os.path.lexists(Path(here, name, CLIP_RECORD))
        ]
        names = set(files)
        stems = (name.removesuffix(suffix) for name in files if name.endswith(suffix))
        yield from (Path(here, f"{stem}.json") for stem in stems if f"{stem}.json" in names)


def _outcome(path: Path) -> Outcome | None:
    with suppress(OSError):
        found = path.stat()
        return _read(path, (found.st_ino, found.st_size, found.st_mtime_ns))
    return None


@lru_cache(2**14)  # a loop of `seg.save` asks for every record each time
def _read(path: Path, _version: tuple[int, ...]) -> Outcome | None:
    if not (record := read_intact_record(path)):
        return None
    files = (path.parent / name for names in record["files"].values() for name in names)
    source = Path(os.path.normpath(record["source"] or ""))
    return Outcome._of(source, "skipped", (*files, path), record)
