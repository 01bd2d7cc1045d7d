"""The marks in an output folder: their files, and which of them belong to an image.

Each input that is painted has a workspace there. An image may be part of several inputs, and each
of those then has an annotation for it. None is ever written over with another image's.
"""

import base64
import hashlib
import json
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import lru_cache, partial
from itertools import chain, count
from pathlib import Path
from typing import Any, Self, TypeVar

import cv2
import numpy as np

from segem._core import ReadOptions, Source
from segem._ops import shape_within
from segem._util import atomic, beside, cause
from segem.batch import Found
from segem.errors import FileError, InputError, SegemError
from segem.io import read_image
from segem.paint._marks import Choices, Marks

Content = TypeVar("Content")

FORMAT = 2
#: How many earlier states of an image's marks are stored for Undo.
MOST_EARLIER = 10
_THUMBNAIL_SIDE = 32
_ALIKE = 0.8  # the correlation of two thumbnails' gradients
CHOICES_FILE = "classes.json"
_LONGEST_NAME = 50  # characters, which may take four bytes each


@dataclass(frozen=True)
class Signature:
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

    def resembles(self, other: "Signature") -> bool:
        own, others = self.gradients(), other.gradients()
        return bool(own @ others > _ALIKE * np.linalg.norm(own) * np.linalg.norm(others))

    def gradients(self) -> np.ndarray:
        levels = np.frombuffer(base64.b64decode(self.thumbnail), np.uint8).astype(float)
        return np.ravel(np.gradient(levels.reshape(_THUMBNAIL_SIDE, _THUMBNAIL_SIDE)))


@dataclass(frozen=True)
class Annotation:
    """One image's marks as they are stored. Of several, that of the highest `revision` holds.

    Attributes
    ----------
    marks
    earlier : states of the marks that taking the last ones off would not bring back
    revision : counts the changes
    paths : where the image has been, the latest last
    signature : None in format 1
    """

    marks: Marks
    earlier: tuple[Marks, ...] = ()
    revision: int = 0
    paths: tuple[str, ...] = ()
    signature: Signature | None = None

    @classmethod
    def parsed(cls, stored: Any, path: str) -> Self:
        """`path` is the image's, as far as the place of the file tells."""
        shape = stored["height"], stored["width"]
        marks = Marks.checked(shape, stored["marks"], bool(stored.get("corrects")))
        if stored["format"] == 1:
            return cls(marks, paths=(path,))
        earlier = tuple(Marks.checked(shape, entries) for entries in stored["earlier"])
        if signature := stored["look"] and Signature(**stored["look"]):
            signature.gradients()  # which refuses a damaged thumbnail
        *former, last = map(str, stored["paths"])
        return cls(marks, earlier, int(stored["revision"]), (*former, last), signature)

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
            "look": self.signature and asdict(self.signature),
        }

    def succeeded_by(self, marks: Marks) -> Self:
        """After a change that Undo can take back."""
        earlier = (*self.earlier, self.marks)[-MOST_EARLIER:]
        return replace(self, marks=marks, earlier=earlier, revision=self.revision + 1)


@dataclass(frozen=True)
class Workspace:
    """The `folder` of one input, its `owner`, with the choices made there and their `revision`."""

    folder: Path
    owner: Path
    choices: Choices
    revision: int = 0

    @classmethod
    def at(cls, folder: Path) -> Self:
        def parse(stored: Any) -> tuple[Path, Choices, int]:
            return Path(stored["source"]), Choices.checked(stored), int(stored.get("revision", 0))

        return cls(folder, *_read_json(folder / CHOICES_FILE, parse))

    def write(self) -> None:
        about = {"source": str(self.owner), "revision": self.revision}
        _write_json(self.folder / CHOICES_FILE, about | asdict(self.choices))

    def file_of(self, image: Found) -> Path:
        return beside(self.folder / "strokes" / image.relative, ".json")

    def image_of(self, file: Path) -> str:
        """The path of the image that a file in `strokes` is named after."""
        relative = Path(os.path.relpath(file, self.folder / "strokes")).with_suffix("")
        return place_of(self.owner if relative == Path(self.owner.name) else self.owner / relative)


@dataclass(frozen=True)
class StoredAnnotation:
    """An annotation, where it lies. Its labels are those of that workspace's classes."""

    annotation: Annotation
    file: Path
    workspace: Workspace


class Store:
    """`workspace` is the given input's. `damaged` says why some files cannot be read."""

    def __init__(self, given: Path, images: Sequence[Found], output: Path) -> None:
        self._files: dict[Path, StoredAnnotation] = {}
        self._by_clue: dict[str | int, set[Path]] = defaultdict(set)
        self.damaged: dict[Path, str] = {}
        self.workspaces = list(_workspaces(output))
        for workspace in self.workspaces:
            self._take_stock(workspace)
        self.workspace = self._workspace_for(given.resolve(), images, output)
        if self.workspace.folder not in (workspace.folder for workspace in self.workspaces):
            self._take_stock(self.workspace)

    def holds(self, image: Found) -> bool:
        """Whether marks lie under an image's name, be they its own or not."""
        stored = self._files.get(self.workspace.file_of(image))
        return bool(stored and stored.annotation.marks.entries)

    def annotations_of(self, image: Found) -> list[StoredAnnotation]:
        """The one that holds for an image, if any. Or several of format 1, the oldest first."""
        own_file, place = self.workspace.file_of(image), place_of(image.source)
        if own_file in self.damaged:
            raise FileError(self.damaged[own_file])
        near = {own_file} | self._by_clue[image.source.name] | self._by_clue[modified(image.source)]
        found = [self._files[file] for file in sorted(near) if file in self._files]
        found = [stored for stored in found if self._fits(stored, image, own_file)]
        # A twin that has gone is not this image, if this one has marks of its own.
        found = [stored for stored in found if place in stored.annotation.paths] or found
        if any(stored.annotation.revision for stored in found):
            return [
                max(found, key=lambda stored: (stored.annotation.revision, stored.file == own_file))
            ]
        return sorted(found, key=lambda stored: modified(stored.file))

    def put(self, image: Found, annotation: Annotation) -> None:
        """What lay under its name is set aside, unless that is surely of the same image."""
        file = self.workspace.file_of(image)
        if (before := self._files.get(file)) and not _is_of_same_image(
            before.annotation, annotation
        ):
            name = hashlib.sha256(json.dumps(before.annotation.as_stored()).encode()).hexdigest()[
                :16
            ]
            self._write(self.workspace.folder / "aside" / f"{name}.json", before.annotation)
        self._write(file, annotation)

    def restore(self) -> None:
        """Write again what has been deleted from this workspace."""
        for file, stored in list(self._files.items()):
            if stored.workspace.folder == self.workspace.folder and not os.path.lexists(file):
                self._write(file, stored.annotation)

    def _write(self, file: Path, annotation: Annotation) -> None:
        _write_json(file, annotation.as_stored())
        self._enter(StoredAnnotation(annotation, file, self.workspace))

    def _take_stock(self, workspace: Workspace) -> None:
        for file in chain(
            workspace.folder.glob("strokes/**/*.json"), workspace.folder.glob("aside/*.json")
        ):
            if not file.name.startswith(".segem-"):  # a draft
                try:
                    annotation = _read_json(
                        file, partial(Annotation.parsed, path=workspace.image_of(file))
                    )
                    self._enter(StoredAnnotation(annotation, file, workspace))
                except FileError as error:
                    self.damaged[file] = str(error)

    def _enter(self, stored: StoredAnnotation) -> None:
        """Under the clues by which it is found: so only a few images need to be read."""
        self._files[stored.file] = stored
        self._by_clue[Path(stored.annotation.paths[-1]).name].add(stored.file)
        if stored.annotation.signature:
            self._by_clue[stored.annotation.signature.modified].add(stored.file)

    def _fits(self, stored: StoredAnnotation, image: Found, own_file: Path) -> bool:
        """Marks stay with an image that is retouched, or else moved. A copy is another image."""
        annotation, path = stored.annotation, image.source
        was_here = annotation.paths[-1] == place_of(path)
        if annotation.signature is None:  # format 1 tells only where the image was, and its size
            is_near = was_here or stored.file == own_file
            return is_near and read_picture(path).shape == annotation.marks.shape
        if not was_here:
            return (
                digest_of(Path(annotation.paths[-1]))
                != annotation.signature.digest
                == digest_of(path)
            )
        if digest_of(path) == annotation.signature.digest:
            return True
        source = read_picture(path)
        return source.shape == annotation.marks.shape and annotation.signature.resembles(
            Signature.of(path, source)
        )

    def _workspace_for(self, source: Path, images: Sequence[Found], output: Path) -> Workspace:
        """The input's own; or the one that it had before it was moved; or a new one."""
        namesakes = [
            workspace for workspace in self.workspaces if workspace.owner.name == source.name
        ]
        own = (workspace for workspace in namesakes if workspace.owner == source)
        left = (workspace for workspace in namesakes if self._was_left_by(workspace, images))
        if workspace := next(chain(own, left), None):
            return replace(workspace, owner=source)
        endings = chain([""], (f"-{n}" for n in count(2)))
        for folder in (output / f"{source.name[:_LONGEST_NAME]}{end}.paint" for end in endings):
            if not os.path.lexists(folder / CHOICES_FILE):
                break
            Workspace.at(folder)  # if it is damaged, it may be this input's
        return Workspace(folder, source, Choices())

    def _was_left_by(self, workspace: Workspace, images: Sequence[Found]) -> bool:
        if os.path.lexists(workspace.owner):
            return False
        verdicts = []
        for image in images:
            if stored := self._files.get(workspace.file_of(image)):
                with suppress(SegemError):
                    verdicts.append(self._fits(stored, image, stored.file))
        return any(verdicts) and all(verdicts)


def read_picture(path: Path) -> Source:
    return read_image(path, ReadOptions()).require_pixels()


def place_of(path: Path) -> str:
    """Equal however an image is reached. As for results, a link to a file is another image."""
    return os.path.join(os.path.realpath(path.parent), path.name)  # noqa: PTH118 (a string is wanted)


def _workspaces(output: Path) -> Iterator[Workspace]:
    for folder in sorted(output.glob("*.paint")):
        with suppress(FileError):
            yield Workspace.at(folder)


def _is_of_same_image(before: Annotation, after: Annotation) -> bool:
    if before.signature and after.signature:
        return before.signature.digest == after.signature.digest
    return (before.paths[-1], before.marks.shape) == (after.paths[-1], after.marks.shape)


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


def _read_json(path: Path, parse: Callable[[Any], Content]) -> Content:
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] not in range(1, FORMAT + 1):
            raise InputError("it needs a newer segem")
        return parse(stored)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise FileError(
            f"{path}: cannot be read ({cause(error)}); mend it, or move it away"
        ) from error


def _write_json(path: Path, content: dict[str, Any]) -> None:
    with atomic(path) as draft:
        draft.write_text(json.dumps({"format": FORMAT} | content), "ascii")
