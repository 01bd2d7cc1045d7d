"""Paths, and writing files so that a reader sees the old one or the whole new one."""

import hashlib
import os
import re
import secrets
import shutil
import stat
import tempfile
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from segem.errors import FileError, InputError, SegemError

PathLike = str | os.PathLike[str]

_DRAFT = ".segem-"
# A draft, and the lock that shows that it is still being written, share this start.
_DRAFT_NAME = re.compile(rf"({re.escape(_DRAFT)}[0-9a-f]+)(\..*)?")
_LOCK = ".in-use"


def cause(error: BaseException) -> str:
    """What went wrong, without the errno and file name that an OSError repeats."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def user_path(name: PathLike) -> Path:
    """A path in which `~` is the home folder, as in a shell, unless a file has that very name."""
    return Path(name if os.path.lexists(name) else os.path.expanduser(name))  # noqa: PTH111 (it raises)


def make_folder(folder: Path) -> None:
    """Make sure that `folder` exists."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError as error:
        raise FileError(f"{folder}: cannot write here: it is a file, not a folder") from error
    except OSError as error:
        raise FileError(f"{folder}: cannot write here: {cause(error)}") from error


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """What the system refuses within this block is a failure to write `path`."""
    try:
        yield
    except SegemError:
        raise
    except OSError as error:
        raise FileError(f"{path}: cannot write: {cause(error)}") from error


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Give a hidden draft with the same suffix, which becomes `path` if the block ends well.

    It may be made a folder, as for Zarr.
    """
    target = Path(path)
    make_folder(target.parent)
    _refuse_stream(target)
    with writing(target), ExitStack() as cleanup:
        yield (draft := _draft(_locked_stem(target.parent, cleanup), target.suffix, cleanup))
        held = _HELD.get()
        _put(draft, held.place_for(target) if held else target)


def _put(draft: Path, target: Path) -> None:
    with ExitStack() as cleanup:
        if draft.is_dir() and target.is_dir():  # one folder cannot replace another in one step
            target.rename(_draft(_locked_stem(target.parent, cleanup), ".old", cleanup))
        draft.replace(target)


def delete(path: Path) -> None:
    """A file, a link, or a folder with all that it holds, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def _lock(path: Path, *, wait: bool = True) -> Iterator[bool]:
    """Hold the file at `path`, which is there only meanwhile. Gives False if another holds it.

    The system holds the lock, so it ends with a process that is killed.
    """
    from filelock import FileLock, Timeout

    with ExitStack() as held:
        is_ours = True
        try:
            held.enter_context(FileLock(path, timeout=-1 if wait else 0, mode=0o666))
        except Timeout:
            is_ours = False
        except OSError:
            pass  # a file system without locks is written unguarded; other faults show in writing
        if is_ours:
            held.callback(_remove, path)  # while it is held: whoever waits then opens a new one
        yield is_ours


def _remove(path: Path) -> None:
    with suppress(OSError):
        delete(path)


def _locked_stem(folder: Path, cleanup: ExitStack) -> Path:
    stem = folder / f"{_DRAFT}{secrets.token_hex(6)}"
    cleanup.enter_context(_lock(beside(stem, _LOCK)))
    return stem


def _draft(stem: Path, ending: str, cleanup: ExitStack) -> Path:
    cleanup.callback(_remove, draft := beside(stem, ending))
    return draft


class Held:
    """Finished drafts that are `waiting`, by the paths that they are to get."""

    def __init__(self, wants: Callable[[Path], bool], cleanup: ExitStack) -> None:
        self.waiting: dict[Path, Path] = {}
        self._wants, self._cleanup = wants, cleanup
        self._stems: dict[Path, Path] = {}  # one lock serves a folder

    def place_for(self, target: Path) -> Path:
        if not self._wants(target):
            return target
        if target.parent not in self._stems:
            self._stems[target.parent] = _locked_stem(target.parent, self._cleanup)
        if target not in self.waiting:
            ending = f".{len(self.waiting)}{target.suffix}"
            self.waiting[target] = _draft(self._stems[target.parent], ending, self._cleanup)
        return self.waiting[target]

    def release(self) -> None:
        for target, draft in self.waiting.items():
            with writing(target):
                _put(draft, target)
        self.waiting, self._stems = {}, {}
        self._cleanup.close()


_HELD: ContextVar[Held | None] = ContextVar("held", default=None)


@contextmanager
def held_back(wants: Callable[[Path], bool]) -> Iterator[Held]:
    """Files that this thread writes by `atomic`, and that it `wants`, appear only on `release`."""
    with ExitStack() as cleanup:
        token = _HELD.set(held := Held(wants, cleanup))
        try:
            yield held
        finally:
            _HELD.reset(token)


def _refuse_stream(target: Path) -> None:
    """A draft would take the place of a device, a pipe or a link like /dev/stdout, not fill it."""
    try:
        found = target.stat()
    except OSError:
        return
    is_stream = not stat.S_ISREG(found.st_mode) and not stat.S_ISDIR(found.st_mode)
    for descriptor in range(3) if target.is_symlink() else ():
        with suppress(OSError):  # a standard stream may lead to a plain file
            is_stream |= os.path.samestat(found, os.fstat(descriptor))
    if is_stream:
        raise FileError(f"{target}: is a device or a stream, and will not be replaced; name a file")


def reserve(folder: Path, name: str, *, wait: bool = True) -> AbstractContextManager[bool]:
    """Keep other processes from reserving `name` in `folder`. Gives False if one has it now."""
    make_folder(folder)
    digest = hashlib.sha256(os.fsencode(folded(name))).hexdigest()[:24]
    return _lock(folder / f"{_DRAFT}{digest}{_LOCK}", wait=wait)


def remove_drafts(folders: Iterable[Path], older_than: float) -> None:
    """Clear away what a killed run left. A live run's drafts are locked, and mostly newer too."""
    for folder in folders:
        with suppress(OSError):
            for draft in list(folder.glob(f"{_DRAFT}*")):
                _remove_draft(draft, older_than)


def _remove_draft(draft: Path, older_than: float) -> None:
    with suppress(OSError):
        if (name := _DRAFT_NAME.fullmatch(draft.name)) and draft.stat().st_mtime < older_than:
            with _lock(draft.with_name(name[1] + _LOCK), wait=False) as abandoned:
                if abandoned and name[2] != _LOCK:  # a lock goes when it is released
                    delete(draft)


def require_writable(folder: Path) -> None:
    """Fail now, rather than after the work is done."""
    make_folder(folder)
    try:
        with tempfile.TemporaryFile(dir=folder, prefix=_DRAFT):
            pass
    except OSError as error:
        raise FileError(f"{folder}: cannot write here: {cause(error)}") from error


def require_spare(path: PathLike, inputs: Iterable[Path]) -> None:
    """Make sure that a file can be written at `path`, and would not replace an input."""
    target = Path(path)
    _refuse_stream(target)
    require_writable(target.parent)
    try:
        found = target.stat()
    except FileNotFoundError:
        return
    except OSError as error:
        raise FileError(f"{target}: cannot write: {cause(error)}") from error
    if stat.S_ISDIR(found.st_mode):
        raise FileError(f"{target}: is a folder; name a file")
    for other in inputs:
        with suppress(OSError):  # whoever reads that input says what is wrong with it
            if os.path.samestat(found, other.stat()):
                raise InputError(f"{target}: is one of the inputs, and will not be replaced")


def beside(base: Path, ending: str) -> Path:
    """`base` with `ending` added. Dots in its name are kept."""
    return base.with_name(base.name + ending)


def folded(path: PathLike) -> str:
    """A key that is equal for paths that macOS or Windows would take for the same."""
    return unicodedata.normalize("NFC", str(path)).casefold()


def natural_order(path: PathLike) -> list[Any]:
    """A key that sorts frame2 before frame10."""
    parts = re.split(r"(\d+)", str(path).casefold())
    return [[int(part) if n % 2 else part for n, part in enumerate(parts)], str(path)]
