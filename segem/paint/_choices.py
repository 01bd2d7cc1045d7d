"""What is chosen on the page for all the images: the classes' names, and the scale."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, Self

from segem._core import SCALES, checked_names
from segem._util import one_of
from segem.errors import InputError
from segem.paint._marks import MOST_CLASSES

_NOT_TEXT = {"Cc", "Cs"}  # control characters, and halves of a character
_UNNAMED = re.compile(r"background|object|class \d+")


@dataclass(frozen=True)
class Choices:
    """`names[0]` is that of label 1. A box and clicks speak of the first two.

    A class that was removed leaves None, so that every other keeps its label and its colour.
    """

    names: tuple[str | None, ...] = ("background", "object")
    by: str = "auto"

    @classmethod
    def checked(cls, given: Any) -> Self:
        names = given.get("names") if isinstance(given, dict) else None
        if not isinstance(names, list) or not 2 <= len(names) <= MOST_CLASSES:
            raise InputError(f"there must be from 2 to {MOST_CLASSES} classes")
        texts = names[:2] + [name for name in names[2:] if name is not None]
        checked_names(texts)
        for name in texts:
            if name != name.strip() or _NOT_TEXT & set(map(unicodedata.category, name)):
                raise InputError(f"a name must be plain text, with no space around it: {name!r}")
        names = names[: names.index(texts[-1]) + 1]
        return cls(tuple(names), one_of("scale", given.get("by"), ("auto", *SCALES)))

    @property
    def named(self) -> dict[int, str]:
        return {label: name for label, name in enumerate(self.names, 1) if name}

    @property
    def all_names(self) -> tuple[str, ...]:
        """With no gaps, as `--names` takes them."""
        return tuple(self.covering(range(1, len(self.names))).named.values())

    def covering(self, labels: Iterable[int]) -> Self:
        """With a name for each of these labels."""
        named = self.named
        for label in sorted(set(labels) - named.keys()):
            spare = (f"class {n}" for n in count(label))
            named[label] = next(name for name in spare if name not in named.values())
        return self._with(named)

    def joined(self, other: "Choices", labels: Collection[int]) -> tuple[Self, dict[int, int]]:
        """With some classes of the `other`; and the label that each has here.

        A class goes by its name. Where the user has given none, it goes by its number.
        """
        named, theirs, moves = self.named, other.covering(labels).named, {}
        for label in sorted(labels):
            name, here = theirs[label], named.get(label)
            if _UNNAMED.fullmatch(name):
                moves[label] = label
            elif name in named.values():
                moves[label] = next(n for n in named if named[n] == name)
            else:
                is_free = here is None or _UNNAMED.fullmatch(here)
                moves[label] = label if is_free else next(n for n in count(3) if n not in named)
                named[moves[label]] = name
        if max(named) > MOST_CLASSES:
            raise InputError(f"with their classes there would be more than {MOST_CLASSES}")
        return self._with(named).covering(moves.values()), moves

    def _with(self, named: dict[int, str]) -> Self:
        return replace(self, names=tuple(map(named.get, range(1, max(named) + 1))))
