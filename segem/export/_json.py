"""Writing JSON whose lists may be longer than is good for memory."""

import json
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from segem._util import atomic, make_folder, writing

Record = dict[str, Any]


class Spool:
    """A list of records that waits on disk, beside the file at `path` that it is for."""

    def __init__(self, path: Path) -> None:
        self._path, self._count = path, 0

    def __enter__(self) -> Self:
        make_folder(self._path.parent)
        with writing(self._path):
            self._file = tempfile.TemporaryFile("w+", encoding="ascii", dir=self._path.parent)
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # what it could not flush is not wanted any more
            self._file.close()

    def __len__(self) -> int:
        return self._count

    def append(self, record: Record) -> None:
        with writing(self._path):
            self._file.write(json.dumps(record, allow_nan=False) + "\n")
        self._count += 1

    def lines(self) -> Iterator[str]:
        with writing(self._path):
            self._file.seek(0)
        return (line.rstrip() for line in self._file)


def write_json(path: Path, record: Record, **lists: Spool) -> None:
    """Write a record that is not empty, with the `lists` as further members, an item to a line."""
    with atomic(path) as draft, draft.open("w", encoding="ascii", newline="\n") as file:
        file.write(json.dumps(record, indent=2, allow_nan=False).removesuffix("\n}"))
        for name, spool in lists.items():
            file.write(f',\n  "{name}": [')
            file.writelines(f"{',' * (n > 0)}\n    {line}" for n, line in enumerate(spool.lines()))
            file.write("\n  ]")
        file.write("\n}\n")
