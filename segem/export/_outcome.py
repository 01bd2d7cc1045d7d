"""What became of one input."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, Self

from segem._core import Result, Segment
from segem.export._json import Record
from segem.export._record import described, measured, segments_of


@dataclass(frozen=True)
class Outcome:
    """What became of one input.

    Attributes
    ----------
    source : Path
    status : "done", "skipped" or "failed"
        An input is skipped if an earlier run finished it with the same options.
    files : tuple of Path
        Its results, the JSON last.
    segments : tuple of Segment
    error : str or None
        Why it failed, in one line that names the file.
    notes : tuple of str
        Warnings, such as that there are fewer segments than were asked for.
    by : "regions", "pixels" or None
        The scale that was used.
    unit : str or None
        The unit of length in whose square the segments' areas are.
    counts : dict or None
        If objects were asked for, how many there are of each of their labels; in a clip, how
        many tracks.
    """

    source: Path
    status: Literal["done", "skipped", "failed"]
    files: tuple[Path, ...] = ()
    segments: tuple[Segment, ...] = ()
    error: str | None = None
    notes: tuple[str, ...] = ()
    by: str | None = None
    unit: str | None = None
    counts: dict[int, int] | None = field(default=None, hash=False)
    _labels_in_use: tuple[int, ...] = ()
    _bands: tuple[str, ...] = ()
    _objects: Record | None = field(default=None, hash=False)  # as the record has it
    _shots: tuple[Record, ...] = field(default=(), hash=False)  # a clip's, as the record has them
    _camera: str | None = None  # what most of a clip was taken for
    _meaning: str | None = None  # equal for results whose labels mean the same
    _index: Path | None = field(default=None, compare=False)  # the page that lists its run

    @classmethod
    def _of(cls, source: Path, status: Any, files: Iterable[Path], record: Record) -> Self:
        objects = record.get("objects")
        return cls(
            source,
            status,
            tuple(files),
            segments_of(record["segments"]),
            notes=tuple(record["notes"]),
            by=record["by"],
            unit=record["unit"],
            counts=objects and {int(label): n for label, n in objects["counts"].items()},
            _labels_in_use=tuple(record["labels_in_use"]),
            _bands=tuple(record["bands"]),
            _objects=objects,
            _camera=record.get("camera"),
            _meaning=record.get("meaning"),
            _shots=tuple(record.get("shots", ())),
        )

    @classmethod
    def _done(cls, source: Path, result: Result, files: Iterable[Path] = ()) -> Self:
        return cls._of(source, "done", files, described(result) | measured(result))

    @property
    def _segments_in_use(self) -> list[Segment]:
        """Without the numbers between codes such as 10, 20 and 30."""
        return [self.segments[label - 1] for label in self._labels_in_use] or list(self.segments)

    def _of_shot(self, shot: Record) -> Self:
        return replace(self, segments=segments_of(shot["segments"]), counts=None)

    @classmethod
    def _failure(cls, source: Path, reason: object) -> Self:
        message = str(reason)
        return cls(
            source, "failed", error=message if str(source) in message else f"{source}: {message}"
        )
