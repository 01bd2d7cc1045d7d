"""The images that are being painted, with their marks and classes."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from segem._core import ReadOptions, Settings, Source
from segem._methods import checked_settings, ready_weights
from segem._util import beside, require_writable, reserve
from segem.batch import Found, find_images
from segem.errors import FileError, InputError, SegemError
from segem.io import read_image
from segem.paint._archive import CHOICES_FILE, Archive, Filed, place_of
from segem.paint._choices import Choices
from segem.paint._marks import Marks
from segem.paint._sheet import MOST_EARLIER, Look, Sheet, digest_of, modified, stamp_of, store

Deep = bool | str | None


@contextmanager
def opened(given: Path, output: Path, deep: Deep) -> Iterator["Project"]:
    """The project for an image or a folder, whose images no other process may paint meanwhile."""
    settings = checked_settings(deep=deep)
    if not os.path.lexists(given):
        raise FileError(f"{given}: there is no such file or folder")
    if not given.is_dir():
        _read(given)
    elif given.resolve() == output.resolve():
        raise InputError(f"{output}: holds the images; choose another folder for the results")
    images, failures = find_images(given, output)
    if not images:
        raise FileError(failures[0].error)
    ready_weights(settings, None)
    archive = Archive(given, images, output, _read)
    own = archive.shelf
    for other in archive.shelves:
        if own.owner in other.owner.parents or other.owner in own.owner.parents:
            with _exclusive(given, other.folder):
                pass  # it is not open now, and cannot be opened while this one is
    require_writable(own.folder)
    with _exclusive(given, own.folder):
        deep = settings.deep if isinstance(deep, str) else deep
        yield Project(given, images, output, archive, deep)


@contextmanager
def _exclusive(given: Path, folder: Path) -> Iterator[None]:
    with reserve(folder, "paint", wait=False) as is_ours:
        if not is_ours:
            raise FileError(f"{given}: another `segem paint` is keeping its marks in {folder}")
        yield


class Project:
    """Whatever is changed through it is on disk first. One thread at a time may change it.

    Attributes
    ----------
    given : the image or the folder that was asked for
    images : each is known by its index in this list
    output : where results go
    folder : where marks and the model go
    deep : as for `segment_image`, with a folder's path made absolute
    choices, revision : the classes and the scale, and how often they have changed
    sheets : for each image that has ever been marked
    marks : for each image that has any
    damaged : for each image whose stored marks cannot be used, the reason
    notes : for some images, what the user should know of their marks
    stamps : of each image's file, when it was last looked at
    changes : counts all the changes, and `replaced` those to the images' files
    """

    def __init__(
        self, given: Path, images: list[Found], output: Path, archive: Archive, deep: Deep
    ) -> None:
        self.given, self.images, self.output = given, images, output
        self.deep, self.is_folder = deep, given.is_dir()
        self._archive, self.folder = archive, archive.shelf.folder
        self.choices, self.revision = archive.shelf.choices, archive.shelf.revision
        self.sheets: dict[int, Sheet] = {}
        self.marks: dict[int, Marks] = {}
        self.damaged: dict[int, str] = {}
        self.notes: dict[int, str] = {}
        self.changes = self.replaced = 0
        self._source = lru_cache(maxsize=2)(lambda path, _stamp: _read(path))
        self.stamps = [stamp_of(image.source) for image in images]
        # Marks from other shelves come last, so that their classes join those that are in use.
        for index in sorted(range(len(images)), key=lambda n: not archive.holds(images[n])):
            self._fetch_marks(index)
        self._set_choices(self.choices)

    @property
    def settings(self) -> Settings:
        """Without the names, on which no label depends."""
        return checked_settings(by=self.choices.by, deep=self.deep)

    def source(self, index: int) -> Source:
        """An image whose marks cannot be used does not open, so that they are not painted over."""
        if index in self.damaged:
            raise FileError(self.damaged[index])
        return self._source(self.images[index].source, self.stamps[index])

    def look_again(self, indices: Iterable[int]) -> None:
        """Take note of those images whose files have changed."""
        for index in indices:
            if (stamp := stamp_of(self.images[index].source)) != self.stamps[index]:
                self.stamps[index] = stamp
                self._fetch_marks(index)
                self.replaced += 1
                self.changes += 1

    def choose(self, choices: Choices) -> None:
        """A class that is gone takes its strokes with it, as a change that can be undone."""
        checked_settings(by=choices.by, deep=self.deep)
        for index, marks in self.marks.items():
            if gone := marks.labels - choices.named.keys():
                kept = marks.relabelled(dict.fromkeys(gone))
                self._put(index, self.sheets[index].succeeded_by(kept))
        self._set_choices(choices)

    def mark(self, index: int, entries: Any, earlier: Any) -> None:
        source, before = self.source(index), self.sheets.get(index)
        if not isinstance(earlier, list):
            raise InputError("the earlier marks must be a list")
        # Pointing keeps the meaning that it had when it began, whatever is marked elsewhere later.
        if before and before.marks.pointing:
            corrects = before.marks.corrects
        else:
            corrects = len(taught(self.marks, index)) > 1
        marks = Marks.checked(source.shape, entries, corrects)
        # A click on void is kept, since the page cannot foresee it. Its answer says what is wrong.
        marks.pointing.on(Source(source.pixels, source.is_rgb, None, source.path))
        states = tuple(Marks.checked(source.shape, state) for state in earlier[-MOST_EARLIER:])
        before = before or self._placed(index, Sheet(marks))
        self._put(index, replace(before, marks=marks, earlier=states, revision=before.revision + 1))
        self.notes.pop(index, None)
        if marks.labels - self.choices.named.keys():  # another tab has removed the class
            self._set_choices(self.choices)

    def restore(self) -> None:
        """Write again whatever has been deleted meanwhile."""
        self._store_choices(self.choices, self.revision)
        self._archive.restore()

    def scribbles_file(self, index: int) -> Path:
        """Named so that `--scribbles` finds it in its folder."""
        return beside(self.folder / "marks" / self.images[index].relative, ".png")

    def _set_choices(self, choices: Choices) -> None:
        choices = choices.covering(label for m in self.marks.values() for label in m.labels)
        choices = replace(choices, by="auto") if self.deep else choices  # it leaves no choice
        revision = self.revision + (choices != self.choices)
        self._store_choices(choices, revision)
        self.changes += revision - self.revision
        self.choices, self.revision = choices, revision

    def _store_choices(self, choices: Choices, revision: int) -> None:
        about = {"source": str(self._archive.shelf.owner), "revision": revision}
        store(self.folder / CHOICES_FILE, about | asdict(choices))

    def _put(self, index: int, sheet: Sheet) -> None:
        if not os.path.lexists(self.folder / CHOICES_FILE):
            self.restore()
        self._archive.put(self.images[index], sheet)
        self._hold(index, sheet)

    def _hold(self, index: int, sheet: Sheet | None) -> None:
        # New dictionaries, since another thread may be going through the old ones.
        self.sheets = {n: s for n, s in (self.sheets | {index: sheet}).items() if s}
        self.marks = {n: s.marks for n, s in self.sheets.items() if s.marks.entries}
        self.changes += 1

    def _fetch_marks(self, index: int) -> None:
        image = self.images[index]
        self.damaged = {n: reason for n, reason in self.damaged.items() if n != index}
        self.notes.pop(index, None)
        if index in self.sheets:
            self._hold(index, None)
        try:
            if found := self._archive.sheets_of(image):
                self._adopt(index, found)
            elif self._archive.holds(image):
                self.notes[index] = (
                    f"{image.source}: is not the image that was marked under this name. "
                    "Those marks are kept, and come back with their image"
                )
        except SegemError as error:
            self.damaged = self.damaged | {index: str(error)}

    def _adopt(self, index: int, found: list[Filed]) -> None:
        """Bring an image's marks onto this shelf, and up to date."""
        image = self.images[index]
        sheet, *later = map(self._in_own_classes, found)
        for other in later:
            sheet = sheet.succeeded_by(sheet.marks.followed_by(other.marks))
        if sheet.look is None and sheet.paths[-1] != place_of(image.source):
            self.notes[index] = (
                f"{image.source}: has the marks of {sheet.paths[-1]}, which has gone. If that was "
                "another image, clear them here: they open again when it is back at that path"
            )
        sheet = replace(self._placed(index, sheet), revision=max(1, sheet.revision))
        is_as_stored = (
            found[0].file == self._archive.shelf.file_of(image) and sheet == found[0].sheet
        )
        (self._hold if is_as_stored else self._put)(index, sheet)

    def _in_own_classes(self, filed: Filed) -> Sheet:
        sheet, theirs = filed.sheet, filed.shelf.choices
        if filed.shelf.folder == self.folder:
            return sheet
        # Where nothing is marked yet, the classes that are there mean nothing.
        ours = theirs if not self.marks and theirs != Choices() else self.choices
        try:
            choices, moves = ours.joined(theirs, sheet.marks.labels)
        except InputError as error:
            raise FileError(f"{filed.file}: these marks cannot be used here: {error}") from error
        self._set_choices(choices)
        earlier = tuple(state.relabelled(moves) for state in sheet.earlier)
        return replace(sheet, marks=sheet.marks.relabelled(moves), earlier=earlier)

    def _placed(self, index: int, sheet: Sheet) -> Sheet:
        """As the sheet of an image, where and as that now is."""
        path, look = self.images[index].source, sheet.look
        place = place_of(path)
        if not look or (look.digest, look.modified) != (digest_of(path), modified(path)):
            look = Look.of(path, self.source(index))
        # Format 1 may have been adopted by mistake, and must not be taken to have come from there.
        former = [other for other in sheet.paths if other != place and sheet.look]
        return replace(sheet, paths=(*former, place), look=look)


def taught(marks: dict[int, Marks], apart_from: int | None = None) -> set[int]:
    """The classes that strokes show, on all the images but perhaps one."""
    return {code for index, own in marks.items() if index != apart_from for code in own.classes}


def _read(path: Path) -> Source:
    return read_image(path, ReadOptions()).require_pixels()
