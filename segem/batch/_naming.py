"""Giving each input a name of its own for its results, in this run and against earlier ones."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from segem._util import folded
from segem.batch._finding import Found
from segem.export import ResultNames

_LONGEST_NAME = 220  # bytes; file systems allow 255, and results add an ending


def name_results(
    found: Sequence[Found], output: Path, is_free: Callable[[Path], bool], *, is_clip: bool = False
) -> list[ResultNames]:
    """The bases for each input's results, from the plainest that no other input could claim.

    `a.jpg` gets `a`; beside `a.png` it gets `a.jpg`; beside another `a.jpg`, its folder's name
    in front. An input keeps the name that an earlier run's record gave it. The further bases serve
    if a run that is going on at the same time takes the first. What `sub/a.jpg` got as `a`, when it
    was named alone, gives way to `sub/a`.
    """
    choices = [
        ResultNames(x.source, tuple(output / name for name in _names(x)), is_clip) for x in found
    ]
    wanted = Counter(key for names in choices for key in set(map(folded, names.bases)))

    def choose(item: Found, names: ResultNames) -> ResultNames:
        *plain, last = names.bases
        owners = {base: names.owner(base) for base in [*filter(is_free, plain), last]}
        own = [base for base, owner in owners.items() if owner == names.identity]
        unclaimed = [b for b, owner in owners.items() if owner is None and wanted[folded(b)] == 1]
        parts = item.relative.parts
        tails = (output.joinpath(*parts[n:]) for n in range(1, len(parts)))
        shorter = dict.fromkeys(
            base for tail in tails for base in (tail.with_name(tail.stem), tail)
        )
        former = [b for b in shorter if is_free(b) and names.owner(b) == names.identity]
        return replace(names, bases=(*own, *unclaimed, last), former=tuple(former))

    return list(map(choose, found, choices))


def _names(item: Found) -> Iterator[Path]:
    source, relative = Path(os.path.abspath(item.source)), item.relative  # noqa: PTH100
    if len(os.fsencode(relative.name)) <= _LONGEST_NAME and relative.name not in ("", ".."):
        if not os.path.isdir(source):  # noqa: PTH112
            yield relative.with_name(relative.stem)
        yield relative
        for depth in range(len(relative.parts) + 1, len(source.parts)):
            longer = Path(*source.parts[-depth:])
            yield longer.with_name(longer.stem)
            yield longer
    yield (
        relative.parent
        / f"{source.stem[:40]}-{hashlib.sha256(os.fsencode(source)).hexdigest()[:12]}"
    )
