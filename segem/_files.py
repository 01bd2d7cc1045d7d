"""Writing files so that a reader sees the old one or the whole new one, and nothing between."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from segem.errors import FileError, SegemError

PathLike = str | os.PathLike[str]


def cause(error: BaseException) -> str:
    """What went wrong, without the errno and file name that an OSError repeats."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def make_folder(folder: Path) -> None:
    """Make sure that `folder` exists."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError as error:
        raise FileError(f"{folder}: cannot write here: it is a file, not a folder") from error
    except OSError as error:
        raise FileError(f"{folder}: cannot write here: {cause(error)}") from error


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Give a hidden draft with the same suffix, which becomes `path` if the block ends well."""
    target = Path(path)
    make_folder(target.parent)
    draft = target.parent / f".segem-{secrets.token_hex(6)}{target.suffix}"
    try:
        yield draft
        draft.replace(target)
    except SegemError:
        raise
    except OSError as error:
        raise FileError(f"{target}: cannot write: {cause(error)}") from error
    finally:
        with suppress(OSError):
            draft.unlink()
