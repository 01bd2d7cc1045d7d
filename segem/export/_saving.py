"""Saving one segmentation."""

import hashlib
import json
from pathlib import Path
from typing import Any

from segem._core import Result
from segem._util import PathLike
from segem.errors import FileError
from segem.export._claims import ResultNames
from segem.export._folder import summarised
from segem.export._json import Record
from segem.export._ledger import Ledger
from segem.export._outcome import Outcome
from segem.export._record import described, measured
from segem.export._table import DATA_YAML, OBJECTS, WRITERS, base_of, checked_exports
from segem.io import is_still


def save(seg: Result, folder: PathLike, what: Any, name: str | None) -> list[Path]:
    source, place, what = seg._source.path, Path(folder), checked_exports(what)
    bases = tuple(place / stem for stem in ([name] if name else _stems(seg)))
    if source and base_of(source.resolve()) in [base.resolve() for base in bases]:
        raise FileError(f"{source}: a result would replace this input; choose another name")
    with summarised(place, yolo="yolo" in what) as run:
        files = save_as(seg, ResultNames(source, bases), what, {"run": _identity(seg)})
        run.outcomes.append(Outcome._done(source or Path(), seg, files))
    return [*files[:-1], *[place / DATA_YAML] * ("yolo" in what), files[-1]]


def _stems(seg: Result) -> list[str]:
    """A frame's number is part of its name, unless it has a file, and so a stem, of its own."""
    source = seg._source.path
    stem = source.stem if source else "image"
    if seg.index is None:
        return [stem]
    numbered = f"{stem}-{seg.index:06}"
    return [stem, numbered] if source and is_still(source) else [numbered]


def _identity(seg: Result) -> str:
    """Equal for the same result, which may be saved in several calls."""
    text = json.dumps([described(seg), measured(seg)["segments"]])
    return hashlib.sha256(text.encode() + seg.labels.tobytes()).hexdigest()[:32]


def save_as(
    seg: Result, names: ResultNames, what: tuple[str, ...], further: Record, force: bool = False
) -> list[Path]:
    """Write the exports under one of `names`; then the record, with `further` keys.

    What an earlier run wrote goes, unless it had the same `run` and there is no `force`.
    """
    what = what if seg._objects is None else (*what, OBJECTS)
    contents = json.loads(json.dumps(described(seg) | measured(seg) | further))
    with (
        names.claim() as base,
        Ledger.opened(names.record(base), False, what, None if force else contents) as ledger,
    ):
        written = {name: WRITERS[name].load()(seg, base) for name in what}
        ledger.land()
        files = {name: [path.name for path in paths] for name, paths in written.items()}
        ledger.close(seg._source.path, contents | {"files": files})
        names.remove_former()
    return [*(path for paths in written.values() for path in paths), names.record(base)]
