"""Which files of an input are segem's own, so that a run replaces all of those and no others.

A record has a digest of each file. Until it is written, a hidden journal has them, and a file is
entered there before it appears. So the files of a run that was killed are known too.
"""

import hashlib
import json
import os
import re
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from segem._util import Held, folded, held_back, remove_drafts, writing
from segem.errors import FileError
from segem.export._json import Record, Spool
from segem.export._record import read_intact_record, read_record, write_record
from segem.export._table import OBJECTS, export_of

_SIDECAR = ".aux.xml"  # a GIS adds its statistics to this, which are no one's work
# In seconds. Where a record has no digests, a file that is so much newer was changed since.
_COPYING = 10


class Ledger:
    """The files that go with one record, by their names from its folder.

    Attributes
    ----------
    kept : the earlier record, with only the `files` that stay; empty if none do
    """

    def __init__(self, record_path: Path, is_clip: bool, held: Held) -> None:
        self._record, self._folder, self._held = record_path, record_path.parent, held
        self._is_clip, self._journal = is_clip, journal_of(record_path)
        self._earlier: dict[str, str] = {}  # what is there as segem wrote it, and is to go
        self._digests: dict[str, str] = {}
        self._is_cleared = False
        self.kept: Record = {}

    @classmethod
    @contextmanager
    def opened(
        cls,
        record_path: Path,
        is_clip: bool,
        what: Collection[str] = (),
        same: Record | None = None,
    ) -> Iterator[Self]:
        """For writing the exports `what`. Their files wait as drafts until `land`.

        If the earlier record agrees with `same`, it is of this very result, and its other exports
        stay. Nothing changes before the first `land`.
        """

        def is_ours(path: Path) -> bool:
            if not path.is_relative_to(record_path.parent):
                return False
            name = path.relative_to(record_path.parent).as_posix()
            return export_of(record_path, name, is_clip) is not None

        with held_back(is_ours) as held:
            ledger = cls(record_path, is_clip, held)
            ledger._take_stock(what, same)
            yield ledger

    def land(self) -> None:
        """Put the waiting files in their places. The first call removes the earlier run's."""
        new = {}
        for path, draft in self._held.waiting.items():
            name = path.relative_to(self._folder).as_posix()
            with writing(path):
                new[name] = _digest(draft)
            if name not in self._earlier and not _is_spare(path, new[name]):
                raise not_ours(path)
        entries = [*self._earlier.items(), *new.items()]
        with writing(self._journal), self._journal.open("a", encoding="ascii") as file:
            file.write("".join(f"\n{json.dumps(entry)}" for entry in entries))
        if not self._is_cleared:
            self._clear()
        self._held.release()
        self._digests |= new

    def close(self, source: Path | None, contents: Record, **lists: Spool) -> None:
        """Write the record, once all has landed."""
        files = self.kept.get("files", {}) | contents["files"]
        digests = dict(sorted(self._digests.items()))
        contents = contents | {"files": files, "digests": digests}
        if OBJECTS in self.kept.get("files", ()):
            contents[OBJECTS] = self.kept[OBJECTS]
        write_record(self._record, source, contents, **lists)
        self.forget()

    def forget(self) -> None:
        with writing(self._journal):
            self._journal.unlink()

    def _take_stock(self, what: Collection[str], same: Record | None) -> None:
        record = same and finished_record(self._record, self._is_clip, ())
        if same and record and record["run"] == same["run"]:
            objects = [one[OBJECTS] for one in (record, same) if OBJECTS in one]
            if all(one == objects[0] for one in objects):
                files = {name: own for name, own in record["files"].items() if name not in what}
                self.kept = record | {"files": files} if files else {}
        for name, digests in self._listed().items():
            export, path = export_of(self._record, name, self._is_clip), self._folder / name
            if self.kept and export in self.kept["files"] and name in self.kept["digests"]:
                self._digests[name] = self.kept["digests"][name]
            elif export and os.path.lexists(path):
                if (digest := _digest_if_any(path)) in digests or is_lost(path):
                    self._earlier[name] = digest
                elif export in what and not name.endswith(_SIDECAR):
                    raise not_ours(path)

    def _listed(self) -> dict[str, set[str]]:
        """For each name, the digests of what segem has written under it."""
        record, entries = read_record(self._record), []
        if record and isinstance(record.get("digests"), dict):
            entries += record["digests"].items()
        elif record:
            entries += self._by_date(record)
        with suppress(OSError):
            for line in self._journal.read_bytes().splitlines():
                with suppress(ValueError, TypeError):  # a kill may have cut a line short
                    name, digest = json.loads(line)
                    entries.append((name, digest))
        listed: dict[str, set[str]] = {}
        for name, digest in entries:
            listed.setdefault(str(name), set()).add(str(digest))
        return listed

    def _by_date(self, record: Record) -> Iterator[tuple[str, str]]:
        """Records of version 0.2 and before have no digests, but were written after their files."""
        frames = {frame["name"] for frame in record["frames"]}
        latest = self._record.stat().st_mtime + _COPYING
        entries = (name for names in record["files"].values() for name in names)
        for entry in (name for name in entries if export_of(self._record, name, self._is_clip)):
            with suppress(OSError):
                inner = (self._folder / entry).rglob("*")
                own = (p for p in inner if p.stem in frames or re.fullmatch(r"layer-\d+", p.stem))
                for path in filter(Path.is_file, [self._folder / entry, *own]):
                    is_as_written = path.suffix == ".html" or path.stat().st_mtime < latest
                    name = path.relative_to(self._folder).as_posix()
                    yield name, _digest(path) if is_as_written else "changed"

    def _clear(self) -> None:
        """What is kept gets a record of its own, so that it outlasts this run if that is killed."""
        if self.kept:
            source = self.kept["source"] and Path(self.kept["source"])
            write_record(self._record, source, self.kept | {"digests": self._digests})
        for name in [self._record.name] * (not self.kept) + [*self._earlier]:
            path = self._folder / name
            with writing(path):
                path.unlink(missing_ok=True)
        inner = {folder for name in self._earlier for folder in Path(name).parents[:-1]}
        folders = [self._folder / folder for folder in sorted(inner, reverse=True)]
        remove_drafts(folders, older_than=time.time())
        for folder in folders:
            with suppress(OSError):  # it holds this run's files, or the user's
                folder.rmdir()
        self._earlier, self._is_cleared = {}, True


def finished_record(path: Path, is_clip: bool, what: Collection[str]) -> Record | None:
    """The record of a run that was finished, if it has the exports `what` with all their files."""
    record = read_intact_record(path)
    if not record or not record.keys() >= {"run", "digests"}:
        return None
    wanted = (name for name in record["digests"] if export_of(path, name, is_clip) in what)
    is_whole = record["files"].keys() >= set(what)
    return record if is_whole and not any(is_lost(path.parent / name) for name in wanted) else None


def is_lost(path: Path) -> bool:
    """Whether a file is gone, or was emptied by a crash. No polygons are an answer, though."""
    try:
        return path.stat().st_size == 0 and path.suffix != ".txt"
    except OSError:
        return True


def not_ours(path: Path) -> FileError:
    return FileError(
        f"{path}: segem did not write this file as it is now, and will not replace it; "
        "move it, or choose another folder"
    )


def _is_spare(path: Path, digest: str) -> bool:
    """Whether nothing is lost if a file with this digest takes the place."""
    return is_lost(path) or path.name.endswith(_SIDECAR) or _digest_if_any(path) == digest


def journal_of(record_path: Path) -> Path:
    name = hashlib.sha256(os.fsencode(folded(record_path.name))).hexdigest()[:24]
    return record_path.with_name(f".segem-journal-{name}")


def _digest(path: Path) -> str:
    """A report is known by its heading, since it gets its link to the index later."""
    if path.suffix == ".html":
        from segem.viz import kind_of_page

        return kind_of_page(path) or ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _digest_if_any(path: Path) -> str:
    with suppress(OSError):
        if path.is_file():
            return _digest(path)
    return ""
