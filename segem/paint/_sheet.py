"""A sheet: one image's marks as they are stored, with what tells that image from any other."""

import base64
import hashlib
import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Self, TypeVar

import cv2
import numpy as np

from segem._core import Source
from segem._ops import shape_within
from segem._util import atomic, cause
from segem.errors import FileError, InputError
from segem.paint._marks import Marks

Content = TypeVar("Content")

FORMAT = 2
#: How many earlier states of an image's marks are stored for Undo.
MOST_EARLIER = 10
_THUMBNAIL_SIDE = 32
_ALIKE = 0.8  # the correlation of two thumbnails' gradients


@dataclass(frozen=True)
class Look:
    """An image file's SHA-256, and a grey thumbnail by which it is known after a retouch.

    Its time of change only says which files are worth a look once it has been renamed.
    """

    digest: str
    modified: int
    thumbnail: str

    @classmethod
    def of(cls, path: Path, source: Source) -> Self:
        reduced = source.reduced(shape_within(source.shape, (4 * _THUMBNAIL_SIDE) ** 2))
        grey = np.nan_to_num(reduced.mean(2, float), posinf=0, neginf=0)
        grey = cv2.resize(grey, (_THUMBNAIL_SIDE,) * 2, interpolation=cv2.INTER_AREA)
        levels = np.rint(255 * (grey - grey.min()) / (np.ptp(grey) or 1)).astype(np.uint8)
        return cls(digest_of(path), modified(path), base64.b64encode(levels.tobytes()).decode())

    def resembles(self, other: "Look") -> bool:
        own, others = self.gradients(), other.gradients()
        return bool(own @ others > _ALIKE * np.linalg.norm(own) * np.linalg.norm(others))

    def gradients(self) -> np.ndarray:
        levels = np.frombuffer(base64.b64decode(self.thumbnail), np.uint8).astype(float)
        return np.ravel(np.gradient(levels.reshape(_THUMBNAIL_SIDE, _THUMBNAIL_SIDE)))


@dataclass(frozen=True)
class Sheet:
    """Of several that belong to one image, that of the highest `revision` holds.

    Attributes
    ----------
    marks
    earlier : states of the marks that taking the last ones off would not bring back
    revision : counts the changes
    paths : where the image has been, the latest last
    look : None in format 1
    """

    marks: Marks
    earlier: tuple[Marks, ...] = ()
    revision: int = 0
    paths: tuple[str, ...] = ()
    look: Look | None = None

    @classmethod
    def parsed(cls, stored: Any, path: str) -> Self:
        """`path` is the image's, as far as the place of the file tells."""
        shape = stored["height"], stored["width"]
        marks = Marks.checked(shape, stored["marks"], bool(stored.get("corrects")))
        if stored["format"] == 1:
            return cls(marks, paths=(path,))
        earlier = tuple(Marks.checked(shape, entries) for entries in stored["earlier"])
        if look := stored["look"] and Look(**stored["look"]):
            look.gradients()  # which refuses a damaged thumbnail
        *former, last = map(str, stored["paths"])
        return cls(marks, earlier, int(stored["revision"]), (*former, last), look)

    def as_stored(self) -> dict[str, Any]:
        height, width = self.marks.shape
        return {
            "width": width,
            "height": height,
            "marks": self.marks.entries,
            "corrects": self.marks.corrects,
            "earlier": [marks.entries for marks in self.earlier],
            "revision": self.revision,
            "paths": self.paths,
            "look": self.look and asdict(self.look),
        }

    def succeeded_by(self, marks: Marks) -> Self:
        """After a change that Undo can take back."""
        earlier = (*self.earlier, self.marks)[-MOST_EARLIER:]
        return replace(self, marks=marks, earlier=earlier, revision=self.revision + 1)


def stamp_of(path: Path) -> tuple[int, ...]:
    """It changes whenever the file does. It is empty if there is none."""
    try:
        found = path.stat()
    except OSError:
        return ()
    return found.st_mtime_ns, found.st_ctime_ns, found.st_size, found.st_ino


def modified(path: Path) -> int:
    return (*stamp_of(path), 0)[0]


def digest_of(path: Path) -> str:
    """Empty if the file cannot be read."""
    try:
        return _digest(path, stamp_of(path))
    except OSError:
        return ""


@lru_cache(2**12)
def _digest(path: Path, _stamp: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def loaded(path: Path, parse: Callable[[Any], Content]) -> Content:
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] not in range(1, FORMAT + 1):
            raise InputError("it needs a newer segem")
        return parse(stored)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise FileError(
            f"{path}: cannot be read ({cause(error)}); mend it, or move it away"
        ) from error


def store(path: Path, content: dict[str, Any]) -> None:
    with atomic(path) as draft:
        draft.write_text(json.dumps({"format": FORMAT} | content), "ascii")
