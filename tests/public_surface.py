"""Lists the public surface, one promise a line. To add new ones to the record, run:

python -m tests.public_surface
"""

import dataclasses
import importlib
import inspect
from functools import partial
from pathlib import Path

import click
import numpy as np

import segem
from segem.batch import segment_clips
from segem.cli import segem as command_line
from segem.export import CLIP_EXPORTS, EXPORTS, LAYER_EXPORTS
from segem.features import FEATURES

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
    "VolumeSegmentation",
    "Segment",
    "Objects",
    "Outcome",
    "Hierarchy",
}  # their constructors are private


ROWS, FRAMES = [[0], [1]], [np.zeros((32, 32), np.uint8)]
# A signature does not say what `**settings` takes, so each such function is called to find out.
# For each: {what a line starts its arguments with: a call that does little but check them}.
PROBES = {
    "ImageSegmenter": {"": segem.ImageSegmenter},
    "VolumeSegmenter": {"": segem.VolumeSegmenter},
    "segment_volume": {"": partial(segem.segment_volume, np.zeros((2, 2, 2)))},
    "VideoSegmenter": {"": segem.VideoSegmenter},
    "segment_video": {"": partial(segem.segment_video, FRAMES)},
    "segment_files": {"": partial(segem.segment_files, [])},
    "segment_volumes": {"": partial(segem.batch.segment_volumes, [])},
    "segment_clips": {
        f"task={task!r}, ": partial(segment_clips, [], task=task, **needed)
        for task, needed in (
            *(("video", {}), ("layers", {}), ("moving", {})),
            ("follow", {"box": (0, 0, 9, 9)}),
        )
    },
    "set_params": {"": lambda **given: segem.GaussianMixture().set_params(**given)},
    "fit_predict": {"": lambda **given: segem.GaussianMixture().fit_predict(ROWS, **given)},
}
# Where the names that are tried come from, with their defaults.
SPELT_OUT = (
    *(segem.segment_image, segem.follow, segem.moving_objects, segem.motion_layers),
    *(segem.GaussianMixture, segem.GaussianMixture.fit),
)


def takes(call, name, value):
    try:
        call(**{name: call.keywords.get(name, value) if isinstance(call, partial) else value})
    except (segem.SegemError, TypeError):
        return False
    return True


def settings(name, own):
    """What a function takes besides its `own` parameters."""
    every = (p for function in SPELT_OUT for p in inspect.signature(function).parameters.values())
    tried = [p for p in every if p.default is not p.empty and p.name not in own]
    for start, call in PROBES[name.rpartition(".")[2]].items():
        assert not takes(call, "no_such_setting", None), f"{name} would hide the loss of a setting"
        yield from (f"{name}({start}{p.name}=)" for p in tried if takes(call, p.name, p.default))


def parameters(name, function):
    own = inspect.signature(function).parameters
    for place, p in enumerate(own.values()):
        if p.kind == p.VAR_KEYWORD:
            yield from settings(name, own)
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
