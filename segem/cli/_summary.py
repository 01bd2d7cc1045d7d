"""The wording of a result's summary: its heading, its table and its objects."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import click

from segem._util import counted
from segem.export import BRIEF

if TYPE_CHECKING:
    from segem._core import Segment
    from segem.export import Outcome

_MOST_MEANS, _MOST_SHOTS = 4, 5
# From so many square metres on, land is given in another unit: (least, name, square metres).
_LAND_UNITS = ((1e10, "km²", 1e6), (1e4, "ha", 1e4))


def printable(text: object) -> str:
    """Text from a user, with no character that a terminal would act on."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def heading(outcome: "Outcome") -> str:
    scale = f" by {outcome.by}" if outcome.by else ""
    scale += f" with a {outcome._camera} camera" if outcome._camera else ""
    objects = f", {counted(sum(outcome.counts.values()), 'object')}" if outcome.counts else ""
    return f"{outcome.source}: {counted(len(outcome._segments_in_use), 'segment')}{scale}{objects}"


def table(outcome: "Outcome") -> Iterator[str]:
    """Where a clip's labels change their meaning, each shot has a table of its own."""
    if len(outcome._shots) < 2:
        yield from _table(outcome)
        return
    for shot in outcome._shots[:_MOST_SHOTS]:
        frames = f"{counted(shot['frames'], 'frame')}, from {shot['first']} to {shot['last']}"
        yield f"Shot {shot['shot']}: {frames}"
        yield from _table(outcome._of_shot(shot))
    if more := outcome._shots[_MOST_SHOTS:]:
        yield f"The JSON has {counted(len(more), 'more shot')}."


def _table(outcome: "Outcome") -> Iterator[str]:
    """A line for each label, under a line of titles."""
    segments = outcome._segments_in_use
    names = [printable(segment.name or "") for segment in segments]
    counts, area = outcome.counts or {}, "mean area" if outcome._shots else "area"
    columns = [
        _column("label", [str(segment.label) for segment in segments]),
        _column("name", names, "<") if any(names) else None,
        ["colour    ", *map(_swatch, segments)],
        _column("share", [f"{segment.fraction:7.1%}" for segment in segments]),
        _column(area, _areas([s.area or 0.0 for s in segments], outcome.unit))
        if outcome.unit and segments[0].area is not None
        else None,
        _column("objects", [str(counts.get(s.label, "-")) for s in segments]) if counts else None,
        _means(segments, outcome._bands),
    ]
    for cells in zip(*filter(None, columns), strict=True):
        yield "  " + "  ".join(cells)


def object_lines(outcome: "Outcome") -> Iterator[str]:
    if (found := outcome._objects) is None:
        return
    line, median = counted(found["count"], "object"), found["median_area"]
    line += " tracked" * bool(outcome._shots)
    if median is not None:
        across = _evenly([2 * math.sqrt(median / math.pi)])[0]
        area = _areas([median], outcome.unit)[0]
        line += f", of median area {area} ({across} {outcome.unit or 'px'} across)"
    yield line + "."
    if outcome._shots:
        if crossings := found.get("crossings"):
            yield f"Across the line: {', '.join(f'{n} {way}' for way, n in crossings.items())}."
        if found.get("left_out"):
            yield f"Left out: {counted(found['left_out'], 'speck')}, which tracks.csv still has."
        if found["brief"]:
            yield f"{found['brief']} showed in under {BRIEF} frames; --min-area drops specks."
    elif found["left_out"] and found["min_area"] is None:
        yield f"Left out: {counted(found['left_out'], 'speck')}; --min-area 0 keeps them."
    elif found["left_out"]:
        yield f"Left out: {found['left_out']} under {_areas([found['min_area']], outcome.unit)[0]}."


def _column(title: str, cells: list[str], side: str = ">") -> list[str]:
    width = max(map(len, [title, *cells]))
    return [f"{cell:{side}{width}}" for cell in (title, *cells)]


def _swatch(segment: "Segment") -> str:
    red, green, blue = bytes.fromhex(segment.color[1:])
    return f"{segment.color} {click.style('  ', bg=(red, green, blue))}"


def _areas(areas: list[float], unit: str | None) -> list[str]:
    name, size = f"{unit}²" if unit else "px", 1.0
    if unit == "m":
        name, size = next(((n, s) for least, n, s in _LAND_UNITS if max(areas) >= least), (name, 1))
    return [f"{number} {name}" for number in _evenly([area / size for area in areas])]


def _means(segments: Sequence["Segment"], bands: Sequence[str]) -> list[str]:
    """All bands get the same decimals, but for one whose values would vanish in them."""
    shown = list(zip(*(segment.mean[:_MOST_MEANS] for segment in segments), strict=True))
    largest = max(map(_largest, shown))
    columns = [
        _column("", _evenly(band, largest if 100 * _largest(band) > largest else None))[1:]
        for band in shown
    ]
    more = " ..." * (len(segments[0].mean) > _MOST_MEANS)
    is_named = not all(band.isdecimal() for band in bands)
    title = f"mean of {printable(', '.join(bands[:_MOST_MEANS]))}{more}" if is_named else "mean"
    return [title, *(" ".join(row) + more for row in zip(*columns, strict=True))]


def _evenly(values: Sequence[float], largest: float | None = None) -> list[str]:
    """With the decimals that give the largest three digits or more. An empty label has no mean."""
    largest = largest or _largest(values) or 1
    decimals = max(int(largest < 1000), 2 - math.floor(math.log10(largest)))
    form = f".{decimals}f" if 1e-6 < largest < 1e12 else ".2e"
    return ["-" if math.isnan(value) else format(value, form) for value in values]


def _largest(values: Sequence[float]) -> float:
    return max((abs(value) for value in values if not math.isnan(value)), default=0.0)
