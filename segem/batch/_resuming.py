"""Telling whether an earlier run has already done what is asked."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from segem import __version__
from segem.export._record import Record, read_record


def fingerprint(*parts: Any) -> str:
    """A digest of options, arrays and files. A file stands for its size and time of change."""
    text = json.dumps([__version__, parts], default=_summary, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def finished(
    record_path: Path, run: str, what: tuple[str, ...]
) -> tuple[Record, list[Path]] | None:
    """The record and its files, if it has the fingerprint `run` and all that is wanted is there."""
    record = read_record(record_path)
    if not record or record.get("run") != run or not record["files"].keys() >= set(what):
        return None
    files = [record_path.parent / name for export in what for name in record["files"][export]]
    return (record, [*files, record_path]) if all(map(_is_there, files)) else None


def _is_there(path: Path) -> bool:
    return path.is_dir() or (path.is_file() and path.stat().st_size > 0)


def _summary(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        with suppress(OSError):  # whoever reads the file says what is wrong with it
            status = Path(value).stat()
            return [status.st_size, status.st_mtime_ns]
        return None
    array = np.asarray(value)
    return [array.shape, str(array.dtype), hashlib.sha256(array.tobytes()).hexdigest()]
