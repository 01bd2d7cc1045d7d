"""Save: the marks, the model and the results, with the commands that give those again."""

import os
import re
import shlex
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from segem._core import names_as_text
from segem._inference import Model
from segem._util import PALETTE
from segem.batch import Progress, segment_files
from segem.errors import InputError
from segem.export import Outcome
from segem.io import write_labels
from segem.paint._labelling import stands_alone, write_model
from segem.paint._marks import Marks
from segem.paint._project import Project

_PLAIN = re.compile(r"[\w./\\:=-]+")
_POWERSHELL_QUOTES = re.compile("['\u2018-\u201b]")


@dataclass(frozen=True)
class Saved:
    """`commands` repeat what was saved. After one image, `for_folder` do all of its folder."""

    count: int
    output: str
    folder: str
    commands: list[str]
    for_folder: list[str]
    errors: list[str]
    notes: list[str]


@dataclass(frozen=True)
class Command:
    """The arguments of `segment_files`; as text, the command that does the same.

    Its paths are absolute, so that it runs anywhere and none is taken for a flag.
    """

    given: Path
    output: Path
    options: dict[str, Any]

    def __str__(self) -> str:
        flags = (word for name, value in self.options.items() for word in _flag(name, value))
        words = ["segem", "image", str(self.given), *flags, "-o", str(self.output)]
        return " ".join(map(_for_powershell if os.name == "nt" else _for_posix, words))


def save(project: Project, marks: dict[int, Marks], model: Model, progress: Progress) -> Saved:
    """`model` is what these `marks` taught."""
    output, folder = project.output.absolute(), project.folder.absolute()
    write_model(model_file := folder / "model.segem", model, project.choices.all_names)
    scribbles = _write_scribbles(project, marks)
    own = {n: _command(project, marks, n, scribbles.get(n), model_file) for n in sorted(marks)}

    outcomes: list[Outcome] = []

    def gather(outcome: Outcome, *_: int) -> None:
        outcomes.append(outcome)
        progress(outcome, len(outcomes), len(project.images))

    # Each image is written once, so that a marked one never has the model's bare answer.
    for command in own.values():
        try:
            segment_files(command.given, command.output, jobs=1, progress=gather, **command.options)
        except InputError as error:
            gather(Outcome._failure(command.given, error))
    unmarked = defaultdict(list)
    for index, image in enumerate(project.images):
        if index not in marks and index not in project.damaged:
            unmarked[output / image.relative.parent].append(image.source.absolute())
    for place, sources in unmarked.items():
        segment_files(sources, place, jobs=1, progress=gather, model=model_file)

    given, options = project.given.absolute(), {"model": model_file}
    if project.is_folder:
        options |= {"scribbles": folder / "marks"} if scribbles else {}
        for_all = Command(given, output, options)
        commands, for_folder = [for_all, *(own[n] for n in own if marks[n].pointing)], []
    else:
        commands = list(own.values())
        for_folder = [Command(given.parent, output, options), *commands]
    errors = [outcome.error for outcome in outcomes if outcome.error]
    return Saved(
        count=len(outcomes) - len(errors),
        output=str(output),
        folder=str(folder),
        commands=list(map(str, commands)),
        for_folder=list(map(str, for_folder)),
        errors=[*errors, *project.damaged.values()],
        notes=[note for outcome in outcomes for note in outcome.notes],
    )


def _write_scribbles(project: Project, marks: dict[int, Marks]) -> dict[int, Path]:
    """For each image that has strokes. Those of images that have none now, or are gone, go."""
    files, strokes, drawn = {}, project.folder / "strokes", project.folder / "marks"
    for index, own in marks.items():
        if (scribbles := own.scribbles()) is not None:
            files[index] = project.scribbles_file(index)
            write_labels(files[index], scribbles, PALETTE)
    once = {drawn / f.relative_to(strokes).with_suffix(".png") for f in strokes.rglob("*.json")}
    for path in once - set(files.values()):
        path.unlink(missing_ok=True)
    return {index: path.absolute() for index, path in files.items()}


def _command(
    project: Project, marks: dict[int, Marks], index: int, scribbles: Path | None, model: Path
) -> Command:
    """For an image that has marks."""
    image, choices = project.images[index], project.choices
    options: dict[str, Any] = {"scribbles": scribbles, **marks[index].pointing.as_options()}
    if stands_alone(project, marks, index):
        by = None if choices.by == "auto" else choices.by
        options |= {"names": choices.all_names, "by": by, "deep": project.deep}
    else:
        options = {"model": model} | options
    return Command(
        image.source.absolute(),
        (project.output / image.relative.parent).absolute(),
        {name: value for name, value in options.items() if value},
    )


def _flag(name: str, value: Any) -> Iterator[str]:
    if name in ("inside", "outside"):
        yield from (word for x, y in value for word in (f"--{name}", f"{x},{y}"))
    elif name == "box":
        yield from ("--box", ",".join(map(str, value)))
    elif name == "deep":  # whose value is optional
        yield "--deep" if value is True else f"--deep={value}"
    else:
        yield from (f"--{name}", names_as_text(value) if name == "names" else str(value))


def _for_posix(word: str) -> str:
    """What cannot be shown, or copied, is spelt out in bytes."""
    if word.isprintable():
        return shlex.quote(word)
    escaped = (
        c if c.isprintable() and c not in "'\\" else "".join(f"\\{b:03o}" for b in os.fsencode(c))
        for c in word
    )
    return f"$'{''.join(escaped)}'"


def _for_powershell(word: str) -> str:
    return (
        word if _PLAIN.fullmatch(word) else "'" + _POWERSHELL_QUOTES.sub(r"\g<0>\g<0>", word) + "'"
    )
