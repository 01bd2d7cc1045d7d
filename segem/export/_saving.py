"""Saving one segmentation."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from segem._core import Result
from segem._util import PathLike
from segem.errors import FileError
from segem.export._claims import ResultNames
from segem.export._json import Record
from segem.export._record import described, measured, read_record, write_record
from segem.export._table import OBJECTS, WRITERS, base_of, checked_exports
from segem.io import is_still


def save(seg: Result, folder: PathLike, what: Any, name: str | None) -> list[Path]:
    source, place, what = seg._source.path, Path(folder), checked_exports(what)
    bases = tuple(place / stem for stem in ([name] if name else _stems(seg)))
    if source and base_of(source.resolve()) in [base.resolve() for base in bases]:
        raise FileError(f"{source}: a result would replace this input; choose another name")
    names = ResultNames(source, bases)
    if "yolo" not in what:
        return save_as(seg, names, what, {})
    from segem.export._yolo import require_free_yaml, write_data_yaml

    require_free_yaml(place)
    *files, record = save_as(seg, names, what, {})
    return [*files, write_data_yaml(place, [source] if source else [], seg.segments), record]


def _stems(seg: Result) -> list[str]:
    """A frame's number is part of its name, unless it has a file, and so a stem, of its own."""
    source = seg._source.path
    stem = source.stem if source else "image"
    if seg.index is None:
        return [stem]
    numbered = f"{stem}-{seg.index:06}"
    return [stem, numbered] if source and is_still(source) else [numbered]


def save_as(seg: Result, names: ResultNames, what: tuple[str, ...], further: Record) -> list[Path]:
    """Write the exports under one of `names`; then the record, with `further` keys."""
    with names.claim() as base:
        return _write(seg, base, names.record(base), what, further)


def _write(
    seg: Result, base: Path, record_path: Path, what: tuple[str, ...], further: Record
) -> list[Path]:
    before = read_record(record_path)
    with suppress(OSError):  # if the folder cannot be written, the first writer says so
        record_path.unlink()  # or an interrupted save would pair it with the new files

    what = what if seg._objects is None else (*what, OBJECTS)
    written = {name: WRITERS[name].load()(seg, base) for name in what}
    files = {name: [path.name for path in paths] for name, paths in written.items()}
    if before:
        _remove_surplus(base, before["files"], files)
    contents = described(seg) | measured(seg) | {"files": files}
    write_record(record_path, seg._source.path, contents | further)
    return [*(path for paths in written.values() for path in paths), record_path]


def _remove_surplus(base: Path, before: dict[str, list[str]], now: dict[str, list[str]]) -> None:
    """An export that wrote a file for each of five segments must not leave two when k is 3."""
    for export in now.keys() & before.keys():
        for name in set(before[export]) - set(now[export]):
            if base_of(path := base.parent / name) == base:
                with suppress(OSError):
                    path.unlink()
