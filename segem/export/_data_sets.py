"""What the data sets share: what they take for one thing, and how they name an image."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from segem._core import Result

#: Smaller things have no shape for a network to learn.
LEAST_PIXELS = 9


def specks(found: Any) -> np.ndarray:
    """Which objects the sets for training leave out. A `min_area` takes this rule's place."""
    return found._pixels < LEAST_PIXELS * (found._query.min_area is None)


def pieces_of(seg: Result) -> Any:
    """Every connected piece of every label, as `Objects`."""
    from segem.measure import Objects, Query

    return Objects._of(seg, Query(tuple(seg._codes.tolist()), False, None))


def relative_path(target: Path, folder: Path) -> str:
    """With forward slashes. It is absolute only on another of Windows' drives."""
    whole = target.parent.resolve() / target.name
    with suppress(ValueError):
        return Path(os.path.relpath(whole, folder.resolve())).as_posix()
    return whole.as_posix()
