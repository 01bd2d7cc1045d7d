"""The container of models and indexes: a NumPy .npz archive with a JSON header, and no pickle."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from segem._util._files import PathLike, atomic, cause
from segem.errors import FileError

Stored = TypeVar("Stored")
Header = dict[str, Any]
Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Format:
    """A sort of stored file: what errors call it, its newest version, and the cure for damage."""

    noun: str
    version: int
    remedy: str


#: Later formats changed only what a model of images holds, so a bare mixture is still written as 1.
MODEL = Format("model", 3, "restore it or fit the model again")
MIXTURE_MODEL = replace(MODEL, version=1)


def write_archive(
    path: PathLike, kind: str, header: Header, arrays: Arrays, form: Format = MODEL
) -> None:
    text = json.dumps({"format": form.version, "kind": kind, **header}, default=_plain)
    contents: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    with atomic(path) as draft, draft.open("wb") as file:
        np.savez(file, **contents)


def read_archive(
    path: PathLike, builders: Mapping[str, Callable[[Header, Arrays], Stored]], form: Format = MODEL
) -> Stored:
    """Open a file, and hand its contents to the builder for its kind."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115 (its failure has a message of its own)
    except OSError as error:
        raise FileError(f"{path}: {cause(error)}") from error
    try:
        with file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["format"] > form.version:
                raise FileError(
                    f"{path}: a newer segem wrote this {form.noun} (format {header['format']}, "
                    f"and this version reads up to {form.version}); upgrade segem"
                )
            return builders[header["kind"]](header, dict(archive))
    except FileError:
        raise
    except Exception as error:  # zipfile, zlib, NumPy and json each have errors of their own
        raise FileError(
            f"{path}: not a segem {form.noun}, or a damaged one; {form.remedy}"
        ) from error


def _plain(value: np.ndarray | np.generic) -> Any:
    return value.tolist()
