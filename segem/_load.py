"""Opening a stored model of any kind."""

from typing import Any

from segem import _storage
from segem._files import PathLike
from segem.mixture import GaussianMixture


def load(path: PathLike) -> Any:
    """Open a model that its `save` method stored. No code in the file is ever run."""
    return _storage.read(path, {"GaussianMixture": GaussianMixture._from_stored})
