"""The paths that go into a data set."""

import os
from contextlib import suppress
from pathlib import Path


def relative_path(target: Path, folder: Path) -> str:
    """With forward slashes. It is absolute only on another of Windows' drives."""
    whole = target.parent.resolve() / target.name
    with suppress(ValueError):
        return Path(os.path.relpath(whole, folder.resolve())).as_posix()
    return whole.as_posix()
