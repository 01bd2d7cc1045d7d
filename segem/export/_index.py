"""The index page of a folder's reports."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain, count
from pathlib import Path
from typing import Protocol
from urllib.parse import quote

from segem._core import Segment
from segem._util import atomic
from segem.errors import FileError
from segem.viz import Card, index_page, kind_of_page, linked_report


class Finished(Protocol):
    """What became of an input."""

    @property
    def source(self) -> Path: ...
    @property
    def files(self) -> Sequence[Path]: ...
    @property
    def _segments_in_use(self) -> Sequence[Segment]: ...
    @property
    def counts(self) -> dict[int, int] | None: ...
    @property
    def error(self) -> str | None: ...


def write_index(folder: Path, results: Iterable[Finished], comparable: bool) -> Path:
    """Write `index.html`; or `index-2.html` and so on, if that name is another's.

    Only now is its name known, so the reports get their links back to it here.
    """
    names = chain(["index"], (f"index-{n}" for n in count(2)))
    path = next(filter(_is_free, (folder / f"{name}.html" for name in names)))
    cards = [_card(folder, result) for result in results]
    with atomic(path) as draft:
        draft.write_bytes(index_page(cards, comparable))
    for report in filter(None, (card.report for card in cards)):
        _link_back(report, path)
    return path


def _is_free(path: Path) -> bool:
    if os.path.lexists(path):
        return kind_of_page(path) == "index"
    return not path.with_suffix(".json").exists()  # an image's record keeps its report's name


def _card(folder: Path, result: Finished) -> Card:
    report = next((file for file in result.files if file.suffix == ".html"), None)
    if report is None:
        reason = (result.error or "").removeprefix(f"{result.source}: ")
        return Card(str(result.source), error=reason)
    inner = Path(os.path.relpath(report, folder))
    name = inner.with_name(result.source.name).as_posix()
    return Card(name, report, _address(report, folder), result._segments_in_use, result.counts)


def _link_back(report: Path, index: Path) -> None:
    with suppress(OSError, FileError):  # a report is whole without the link
        page = report.read_bytes()
        if (linked := linked_report(page, _address(index, report.parent))) != page:
            with atomic(report) as draft:
                draft.write_bytes(linked)


def _address(page: Path, folder: Path) -> str:
    return quote(os.fsencode(Path(os.path.relpath(page, folder)).as_posix()))
