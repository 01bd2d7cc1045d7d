"""Tables for spreadsheets: of the labels' shares, and of objects."""

import csv
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from segem._core import Segment
from segem._util import PathLike, atomic, cause, in_hectares, writing
from segem.errors import FileError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", " ")


class Measured(Protocol):
    """What is known of an input's labels."""

    @property
    def source(self) -> Path: ...
    @property
    def segments(self) -> Sequence[Segment]: ...
    @property
    def unit(self) -> str | None: ...
    @property
    def counts(self) -> Mapping[int, int] | None: ...
    @property
    def _bands(self) -> Sequence[str]: ...


def write_shares(
    path: PathLike,
    images: Sequence[Measured],
    places: Mapping[str, Sequence[Any]] | None = None,
    remarks: Mapping[str, Sequence[Any]] | None = None,
) -> None:
    """One line for each image and label.

    `places` and `remarks` are further columns, before and after, with a cell for each image.
    Names, areas, counts and named bands get columns only if some image has them.
    """
    places, segments = places or {}, [segment for image in images for segment in image.segments]
    means = [f"mean_{n}" for n in range(1, max(len(segment.mean) for segment in segments) + 1)]
    optional = {
        "name": any(segment.name for segment in segments),
        **dict.fromkeys(("area", "unit"), any(image.unit for image in images)),
        "count": any(image.counts is not None for image in images),
        **{
            f"mean_{band}": True
            for image in images
            for band in image._bands
            if not band.isdecimal()
        },
    }
    columns = ["source", *places, "label", "pixels", "fraction", *means]
    columns += [*filter(optional.get, optional), *(remarks or {})]
    columns += ["hectares"] * any(image.unit == "m" for image in images)
    further = {**places, **(remarks or {})}
    with _sheet(path) as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore")
        writer.writeheader()
        for n, image in enumerate(images):
            cells = {"source": image.source} | {c: x[n] for c, x in further.items()}
            where = {c: _as_path(x) if isinstance(x, Path) else x for c, x in cells.items()}
            writer.writerows(where | _share(image, segment) for segment in image.segments)


def join_tables(path: PathLike, parts: Sequence[tuple[Path, Path]]) -> None:
    """Join each (image, its own table) under a first column `source`, with the columns of all."""
    columns = dict.fromkeys(title for _, part in parts for title in next(_lines(part), ()))
    with _sheet(path) as file:
        writer = csv.DictWriter(file, ["source", *columns])
        writer.writeheader()
        for source, part in parts:
            lines, where = _lines(part), {"source": _as_path(source)}
            titles = next(lines, [])
            writer.writerows(where | dict(zip(titles, row, strict=False)) for row in lines)


def _lines(path: Path) -> Iterator[list[str]]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            yield from csv.reader(file)
    except (OSError, ValueError, csv.Error) as error:
        raise FileError(f"{path}: cannot be read ({cause(error)})") from error


def write_table(path: PathLike, table: Mapping[str, np.ndarray]) -> None:
    with growing_table(path) as write:
        write(table)


@contextmanager
def growing_table(path: PathLike) -> Iterator[Callable[[Mapping[str, np.ndarray]], None]]:
    """Give a function that adds a table's rows. The first table names the columns."""
    titles: list[str] = []

    def write(table: Mapping[str, np.ndarray]) -> None:
        with writing(path):  # other files are open meanwhile
            if not titles:
                titles.extend(table)
                writer.writerow(titles)
            blank = np.full(len(table[titles[0]]), np.nan)
            columns = (_cells(table.get(title, blank)) for title in titles)
            writer.writerows(zip(*columns, strict=True))

    with _sheet(path) as file:
        writer = csv.writer(file)
        yield write


@contextmanager
def _sheet(path: PathLike) -> Iterator[Any]:
    # Excel needs the byte-order mark to read UTF-8.
    with (
        atomic(path) as draft,
        draft.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file,
    ):
        yield file


def _share(image: Measured, segment: Segment) -> dict[str, Any]:
    means = [_number(mean, 7) for mean in segment.mean]
    return {
        "label": segment.label,
        "pixels": segment.pixels,
        "fraction": _number(segment.fraction, 9),
        **{f"mean_{band}": mean for band, mean in zip(image._bands, means, strict=False)},
        **{f"mean_{n}": mean for n, mean in enumerate(means, 1)},
        "name": _as_text(segment.name or ""),
        "area": _number(segment.area),
        "unit": image.unit,
        "count": None if image.counts is None else image.counts.get(segment.label),
        **{c: _number(x) for c, x in in_hectares(segment.area or 0, image.unit).items()},
    }


def _cells(column: np.ndarray) -> Iterable[Any]:
    values, kind = column.tolist(), column.dtype.kind
    return map(_number, values) if kind == "f" else map(_as_text, values) if kind == "O" else values


def _number(value: float | None, digits: int = 11) -> str:
    return "" if value is None or value != value else f"{value:.{digits}g}"


def _as_path(path: PathLike) -> str:
    """The same path, in a form that no spreadsheet takes for a formula."""
    return f"./{path}" if str(path).startswith(_FORMULA_STARTS) else str(path)


def _as_text(text: str) -> str:
    """To a spreadsheet, an apostrophe says that what follows is no formula."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text
