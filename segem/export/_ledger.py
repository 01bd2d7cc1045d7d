"""Which files of an input are segem's own, so that a run replaces all of those and no others.

An input claims a base path, so that no other run writes under it meanwhile. Its record has a digest
of each file. Until that is written, a hidden journal has them, and a file is entered there before
it appears. So the files of a run that was killed are known too.
"""

import hashlib
import json
import os
import re
import time
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

from segem._util import Held, delete, folded, held_back, remove_drafts, reserve, writing
from segem.errors import FileError
from segem.export._record import (
    Outcome,
    Record,
    Spool,
    read_intact_record,
    read_record,
    write_record,
)
from segem.export._table import OBJECTS, Layout

_SIDECAR = ".aux.xml"  # a GIS adds its statistics to this, which are no one's work
_FOLDER = ".zarr"  # the one kind of folder that counts as a single file
# In seconds. Where a record has no digests, a file that is so much newer was changed since.
_COPYING = 10


@dataclass(frozen=True)
class ResultNames:
    """The bases that an input's results may have, the best first. The last is its own in any case.

    Under the `former` bases, the input has results that the new ones replace.
    """

    source: Path | None
    layout: Layout
    bases: tuple[Path, ...]
    former: tuple[Path, ...] = ()

    @property
    def identity(self) -> str:
        """The input, as `owner` names it."""
        return os.path.abspath(self.source) if self.source else ""  # noqa: PTH100 (links are inputs of their own)

    def owner(self, base: Path) -> str | None:
        """The input whose results these are; "" for an array's or a stranger's; None if free."""
        path = self.layout.record(base)
        if not os.path.lexists(path):
            return None
        record = read_record(path)
        if not record or record["source"] is None:
            return ""
        # The results of an input that was moved or deleted may be replaced.
        return os.path.abspath(record["source"]) if os.path.lexists(record["source"]) else None  # noqa: PTH100

    def latest_record(self) -> Record | None:
        """The input's record as it is now, be it finished or not."""
        own = (base for base in self.bases if self.owner(base) == self.identity)
        return next((read_intact_record(self.layout.record(base)) for base in own), None)

    def finished(self, base: Path, run: str, what: Collection[str]) -> Outcome | None:
        """The outcome under `base`, if it has the fingerprint `run` and all the files of `what`."""
        path, export_of = self.layout.record(base), partial(self.layout.export_of, base)
        record = _record_of_run(path, run)
        if not record or not record["files"].keys() >= set(what):
            return None
        wanted = (path.parent / name for name in record["digests"] if export_of(name) in what)
        if os.path.lexists(_journal_of(path)) or any(map(_is_lost, wanted)):
            return None
        files = [path.parent / name for export in what for name in record["files"][export]]
        return Outcome._of(self.source or Path(), "skipped", (*files, path), record)

    @contextmanager
    def claim(self) -> Iterator[Path]:
        """Hold the best base that no other input has or is writing, and give it.

        Runs on the same input take turns instead, and so come to the same base. If the block ends
        well, the results under the former bases go.
        """
        with reserve(self.bases[0].parent, f"input {self.identity}"):
            for base in self.bases:
                path, is_last = self.layout.record(base), base == self.bases[-1]
                with self._reserve(base, wait=is_last) as held:
                    if is_last and os.path.lexists(path) and not read_record(path):
                        raise FileError(
                            f"{path}: segem did not write this file, and will not replace it"
                        )
                    if is_last or (held and self.owner(base) in (None, self.identity)):
                        yield base
                        self._remove_former()
                        return

    def _remove_former(self) -> None:
        for base in self.former:
            with self._reserve(base, wait=False) as held:
                if held and self.owner(base) == self.identity:
                    with Ledger.opened(self.layout, base) as ledger:
                        ledger.land()
                        ledger.forget()

    def _reserve(self, base: Path, wait: bool) -> AbstractContextManager[bool]:
        return reserve(base.parent, f"{base.name} {self.layout.record(base).name}", wait=wait)


class Ledger:
    """The files that go with one record, by their names from its folder.

    Attributes
    ----------
    kept : the earlier record, with only the `files` that stay; empty if none do
    """

    def __init__(self, layout: Layout, base: Path, held: Held) -> None:
        self._record, self._held = layout.record(base), held
        self._folder, self._journal = self._record.parent, _journal_of(self._record)
        self._export_of = partial(layout.export_of, base)
        self._earlier: dict[str, str] = {}  # what is there as segem wrote it, and is to go
        self._digests: dict[str, str] = {}
        self._is_cleared = False
        self.kept: Record = {}

    @classmethod
    @contextmanager
    def opened(
        cls, layout: Layout, base: Path, what: Collection[str] = (), same: Record | None = None
    ) -> Iterator[Self]:
        """For writing the exports `what`. Their files wait as drafts until `land`.

        If the earlier record agrees with `same`, it is of this very result, and its other exports
        stay. Nothing changes before the first `land`.
        """
        folder = layout.record(base).parent

        def is_ours(path: Path) -> bool:
            return path.is_relative_to(folder) and bool(
                layout.export_of(base, path.relative_to(folder).as_posix())
            )

        with held_back(is_ours) as held:
            ledger = cls(layout, base, held)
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
        if same and (record := _record_of_run(self._record, same["run"])):
            objects = [one[OBJECTS] for one in (record, same) if OBJECTS in one]
            if all(one == objects[0] for one in objects):
                files = {name: own for name, own in record["files"].items() if name not in what}
                self.kept = record | {"files": files} if files else {}
        for name, digests in self._listed().items():
            export, path = self._export_of(name), self._folder / name
            if self.kept and export in self.kept["files"] and name in self.kept["digests"]:
                self._digests[name] = self.kept["digests"][name]
            elif export and os.path.lexists(path):
                if (digest := _digest_if_any(path)) in digests or _is_lost(path):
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
        for entry in filter(self._export_of, entries):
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
                delete(path)
        inner = {folder for name in self._earlier for folder in Path(name).parents[:-1]}
        folders = [self._folder / folder for folder in sorted(inner, reverse=True)]
        remove_drafts(folders, older_than=time.time())
        for folder in folders:
            with suppress(OSError):  # it holds this run's files, or the user's
                folder.rmdir()
        self._earlier, self._is_cleared = {}, True


def _record_of_run(path: Path, run: str) -> Record | None:
    """The record in a file, if a run with this fingerprint finished it."""
    record = read_intact_record(path)
    return record if record and record.get("run") == run and "digests" in record else None


def _is_lost(path: Path) -> bool:
    """Whether a file is gone, or was emptied by a crash. No polygons are an answer, though."""
    try:
        return path.stat().st_size == 0 and path.suffix not in (".txt", _FOLDER)
    except OSError:
        return True


def not_ours(path: Path) -> FileError:
    return FileError(
        f"{path}: segem did not write this file as it is now, and will not replace it; "
        "move it, or choose another folder"
    )


def _is_spare(path: Path, digest: str) -> bool:
    """Whether nothing is lost if a file with this digest takes the place."""
    return _is_lost(path) or path.name.endswith(_SIDECAR) or _digest_if_any(path) == digest


def _journal_of(record_path: Path) -> Path:
    name = hashlib.sha256(os.fsencode(folded(record_path.name))).hexdigest()[:24]
    return record_path.with_name(f".segem-journal-{name}")


def _digest(path: Path) -> str:
    """A report is known by its heading, since it gets its link to the index later."""
    if path.suffix == ".html":
        from segem.viz import kind_of_page

        return kind_of_page(path) or ""
    if path.is_dir():
        inner = (file for file in sorted(path.rglob("*")) if file.is_file())
        listing = [(file.relative_to(path).as_posix(), _digest(file)) for file in inner]
        return hashlib.sha256(json.dumps(listing).encode()).hexdigest()[:16]
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _digest_if_any(path: Path) -> str:
    with suppress(OSError):
        if path.is_file() or (path.suffix == _FOLDER and path.is_dir()):
            return _digest(path)
    return ""
