"""Lists the public surface, one promise a line. To add new ones to the record, run:

python -m tests.public_surface
"""

import dataclasses
import importlib
import inspect
from pathlib import Path

import click

from segem.cli._main import segem as command_line
from segem.export._table import CLIP_EXPORTS, EXPORTS, LAYER_EXPORTS
from segem.features._table import FEATURES

RECORD = Path(__file__).with_suffix(".txt")
MODULES = (
    "",
    ".batch",
    ".cluster",
    ".errors",
    ".features",
    ".metrics",
    ".mixture",
    ".retrieval",
    ".viz",
)
MADE_BY_SEGEM = {
    "Segmentation",
    "Segment",
    "Objects",
    "Outcome",
    "Hierarchy",
}  # their constructors are private


def parameters(name, function):
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        if p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) or p.name == "self" or p.name[0] == "_":
            continue
        default = "" if p.default is p.empty else f"={p.default!r}"
        yield f"{name}({p.name}{default})" + ("" if p.kind == p.KEYWORD_ONLY else f" at {place}")


def members(name, cls):
    if issubclass(cls, Exception):
        bases = (base.__name__ for base in cls.__mro__[1:-3])
        yield from (f"{name} is a {base}" for base in bases)
        return
    if cls.__name__ not in MADE_BY_SEGEM:
        yield from parameters(name, cls)
    fields = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    for member in {*dir(cls), *fields}:
        if member[0] != "_":
            yield f"{name}.{member}"
            if inspect.isroutine(value := getattr(cls, member, None)) and callable(value):
                yield from parameters(f"{name}.{member}", value)


def promises():
    for module in (importlib.import_module(f"segem{suffix}") for suffix in MODULES):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            yield name
            if inspect.isclass(value):
                yield from members(name, value)
            elif callable(value):
                yield from parameters(name, value)
    for name, command in command_line.commands.items():
        options = (p for p in command.params if isinstance(p, click.Option))
        yield from (
            f"segem {name} {flag}"
            for option in options
            for flag in option.opts + option.secondary_opts
        )
    yield from (f"--save {name}" for name in EXPORTS)
    yield from (f"--save {name}, for clips" for name in CLIP_EXPORTS)
    yield from (f"--save {name}, for layers" for name in LAYER_EXPORTS)
    yield from (f"--features {name}" for name in FEATURES)


if __name__ == "__main__":
    before = RECORD.read_text().splitlines() if RECORD.exists() else []
    RECORD.write_text("".join(f"{line}\n" for line in sorted({*before, *promises()})))
