"""The arguments of `segment_files`, written as the command that does the same."""

import os
import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from segem._core import names_as_text

_PLAIN = re.compile(r"[\w./\\:=-]+")
_POWERSHELL_QUOTES = re.compile("['\u2018-\u201b]")


@dataclass(frozen=True)
class Command:
    """Its paths are absolute, so that it runs anywhere and none is taken for a flag."""

    given: Path
    output: Path
    options: dict[str, Any]

    def __str__(self) -> str:
        flags = (word for name, value in self.options.items() for word in _flag(name, value))
        words = ["segem", "image", str(self.given), *flags, "-o", str(self.output)]
        return " ".join(map(_for_powershell if os.name == "nt" else _for_posix, words))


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
