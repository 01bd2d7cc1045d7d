"""All the marks in an output folder, and which of them belong to an image.

Each input that is painted has a folder there. An image may be part of several inputs, and each of
those folders then has a sheet for it. No sheet is ever written over with another image's.
"""

import hashlib
import json
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import Any, Self

from segem._core import Source
from segem._util import beside
from segem.batch import Found
from segem.errors import FileError, SegemError
from segem.paint._choices import Choices
from segem.paint._sheet import Look, Sheet, digest_of, loaded, modified, store

CHOICES_FILE = "classes.json"
_LONGEST_NAME = 50  # characters, which may take four bytes each

Reader = Callable[[Path], Source]


@dataclass(frozen=True)
class Shelf:
    """The `folder` of one input, its `owner`, with the choices made there and their `revision`."""

    folder: Path
    owner: Path
    choices: Choices
    revision: int = 0

    @classmethod
    def at(cls, folder: Path) -> Self:
        def parse(stored: Any) -> tuple[Path, Choices, int]:
            return Path(stored["source"]), Choices.checked(stored), int(stored.get("revision", 0))

        return cls(folder, *loaded(folder / CHOICES_FILE, parse))

    def file_of(self, image: Found) -> Path:
        return beside(self.folder / "strokes" / image.relative, ".json")

    def image_of(self, file: Path) -> str:
        """The path of the image that a file in `strokes` is named after."""
        relative = Path(os.path.relpath(file, self.folder / "strokes")).with_suffix("")
        return place_of(self.owner if relative == Path(self.owner.name) else self.owner / relative)


@dataclass(frozen=True)
class Filed:
    """A sheet, where it lies. Its labels are those of that shelf's classes."""

    sheet: Sheet
    file: Path
    shelf: Shelf


class Archive:
    """`shelf` is the given input's. `damaged` has the reason for each file that cannot be read."""

    def __init__(self, given: Path, images: Sequence[Found], output: Path, read: Reader) -> None:
        self._read = read
        self._files: dict[Path, Filed] = {}
        self._by_clue: dict[str | int, set[Path]] = defaultdict(set)
        self.damaged: dict[Path, str] = {}
        self.shelves = list(_shelves(output))
        for shelf in self.shelves:
            self._take_stock(shelf)
        self.shelf = self._shelf_for(given.resolve(), images, output)
        if self.shelf.folder not in (shelf.folder for shelf in self.shelves):
            self._take_stock(self.shelf)

    def holds(self, image: Found) -> bool:
        """Whether marks lie under an image's name, be they its own or not."""
        filed = self._files.get(self.shelf.file_of(image))
        return bool(filed and filed.sheet.marks.entries)

    def sheets_of(self, image: Found) -> list[Filed]:
        """The one that holds for an image, if any. Or several of format 1, the oldest first."""
        own_file, place = self.shelf.file_of(image), place_of(image.source)
        if own_file in self.damaged:
            raise FileError(self.damaged[own_file])
        near = {own_file} | self._by_clue[image.source.name] | self._by_clue[modified(image.source)]
        found = [self._files[file] for file in sorted(near) if file in self._files]
        found = [filed for filed in found if self._fits(filed, image, own_file)]
        # A twin that has gone is not this image, if this one has marks of its own.
        found = [filed for filed in found if place in filed.sheet.paths] or found
        if any(filed.sheet.revision for filed in found):
            return [max(found, key=lambda filed: (filed.sheet.revision, filed.file == own_file))]
        return sorted(found, key=lambda filed: modified(filed.file))

    def put(self, image: Found, sheet: Sheet) -> None:
        """What lay under its name is set aside, unless that is surely of the same image."""
        file = self.shelf.file_of(image)
        if (before := self._files.get(file)) and not _is_of_same_image(before.sheet, sheet):
            name = hashlib.sha256(json.dumps(before.sheet.as_stored()).encode()).hexdigest()[:16]
            self._write(self.shelf.folder / "aside" / f"{name}.json", before.sheet)
        self._write(file, sheet)

    def restore(self) -> None:
        """Write again what has been deleted from this shelf."""
        for file, filed in list(self._files.items()):
            if filed.shelf.folder == self.shelf.folder and not os.path.lexists(file):
                self._write(file, filed.sheet)

    def _write(self, file: Path, sheet: Sheet) -> None:
        store(file, sheet.as_stored())
        self._enter(Filed(sheet, file, self.shelf))

    def _take_stock(self, shelf: Shelf) -> None:
        for file in chain(
            shelf.folder.glob("strokes/**/*.json"), shelf.folder.glob("aside/*.json")
        ):
            if not file.name.startswith(".segem-"):  # a draft
                try:
                    sheet = loaded(file, partial(Sheet.parsed, path=shelf.image_of(file)))
                    self._enter(Filed(sheet, file, shelf))
                except FileError as error:
                    self.damaged[file] = str(error)

    def _enter(self, filed: Filed) -> None:
        """Under the clues by which it is found: so only a few images need to be read."""
        self._files[filed.file] = filed
        self._by_clue[Path(filed.sheet.paths[-1]).name].add(filed.file)
        if filed.sheet.look:
            self._by_clue[filed.sheet.look.modified].add(filed.file)

    def _fits(self, filed: Filed, image: Found, own_file: Path) -> bool:
        """Marks stay with an image that is retouched, or else moved. A copy is another image."""
        sheet, path = filed.sheet, image.source
        was_here = sheet.paths[-1] == place_of(path)
        if sheet.look is None:  # format 1 tells only where the image was, and its size
            is_near = was_here or filed.file == own_file
            return is_near and self._read(path).shape == sheet.marks.shape
        if not was_here:
            return digest_of(Path(sheet.paths[-1])) != sheet.look.digest == digest_of(path)
        if digest_of(path) == sheet.look.digest:
            return True
        source = self._read(path)
        return source.shape == sheet.marks.shape and sheet.look.resembles(Look.of(path, source))

    def _shelf_for(self, source: Path, images: Sequence[Found], output: Path) -> Shelf:
        """The input's own; or the one that it had before it was moved; or a new one."""
        namesakes = [shelf for shelf in self.shelves if shelf.owner.name == source.name]
        own = (shelf for shelf in namesakes if shelf.owner == source)
        left = (shelf for shelf in namesakes if self._was_left_by(shelf, images))
        if shelf := next(chain(own, left), None):
            return Shelf(shelf.folder, source, shelf.choices, shelf.revision)
        endings = chain([""], (f"-{n}" for n in count(2)))
        for folder in (output / f"{source.name[:_LONGEST_NAME]}{end}.paint" for end in endings):
            if not os.path.lexists(folder / CHOICES_FILE):
                break
            Shelf.at(folder)  # if it is damaged, it may be this input's
        return Shelf(folder, source, Choices())

    def _was_left_by(self, shelf: Shelf, images: Sequence[Found]) -> bool:
        if os.path.lexists(shelf.owner):
            return False
        verdicts = []
        for image in images:
            if filed := self._files.get(shelf.file_of(image)):
                with suppress(SegemError):
                    verdicts.append(self._fits(filed, image, filed.file))
        return any(verdicts) and all(verdicts)


def place_of(path: Path) -> str:
    """Equal however an image is reached. As for results, a link to a file is another image."""
    return os.path.join(os.path.realpath(path.parent), path.name)  # noqa: PTH118 (a string is wanted)


def _shelves(output: Path) -> Iterator[Shelf]:
    for folder in sorted(output.glob("*.paint")):
        with suppress(FileError):
            yield Shelf.at(folder)


def _is_of_same_image(before: Sheet, after: Sheet) -> bool:
    if before.look and after.look:
        return before.look.digest == after.look.digest
    return (before.paths[-1], before.marks.shape) == (after.paths[-1], after.marks.shape)
