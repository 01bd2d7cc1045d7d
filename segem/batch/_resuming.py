"""Telling whether an earlier run has already done what is asked."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from segem import __version__
from segem.export import Outcome, ResultNames, finished_record, journal_of
from segem.io import files_behind


def fingerprint(*parts: Any) -> str:
    """A digest of options, arrays and files; of the files behind one, name, size and time."""
    text = json.dumps([__version__, parts], default=_summary, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def earlier_outcome(
    source: Path, names: ResultNames, run: str, what: tuple[str, ...], base: Path | None = None
) -> Outcome | None:
    """The outcome in a record, if it has the fingerprint `run` and all that is wanted is there."""
    path = names.record(base or names.bases[0])
    record = finished_record(path, names.is_clip, what)
    if not record or record["run"] != run or os.path.lexists(journal_of(path)):
        return None
    files = [path.parent / name for export in what for name in record["files"][export]]
    return Outcome._of(source, "skipped", (*files, path), record)


def _summary(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        with suppress(OSError):  # whoever reads the file says what is wrong with it
            files = files_behind(Path(value))
            return [[file.name, file.stat().st_size, file.stat().st_mtime_ns] for file in files]
        return None
    array = np.asarray(value)
    return [array.shape, str(array.dtype), hashlib.sha256(array.tobytes()).hexdigest()]
