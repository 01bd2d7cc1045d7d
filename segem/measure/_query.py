"""Which objects a user asks for."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np

from segem._core import Result
from segem._util import number
from segem.errors import InputError

_EXTREMES = {"brightest": max, "darkest": min}


@dataclass(frozen=True)
class Query:
    """See `Segmentation.objects`. `which` holds labels, and texts that stand for labels."""

    which: tuple[int | str, ...]
    split: bool
    min_area: float | None

    @classmethod
    def checked(cls, which: Any, split: Any, min_area: Any) -> Self:
        is_several = isinstance(which, Iterable) and not isinstance(which, str)
        items = list(which) if is_several else [which]
        if not items or not all(isinstance(x, str | Integral) and x is not True for x in items):
            raise InputError(
                f'objects are of a label, a name, several, "brightest" or "darkest"; got {which!r}'
            )
        if not isinstance(split, bool | np.bool_):
            raise InputError(f"split must be True or False; got {split!r}")
        return cls(
            tuple(item if isinstance(item, str) else int(item) for item in items),
            bool(split),
            None if min_area is None else number("min_area", min_area),
        )

    @classmethod
    def if_asked(cls, which: Any, split: Any, min_area: Any) -> Self | None:
        if which is None and (split or min_area is not None):
            raise InputError("split and min_area need objects: say which labels to count")
        return None if which is None else cls.checked(which, split, min_area)

    def labels(self, result: Result) -> list[int]:
        """The labels that it stands for in a result, in order."""
        in_use = [segment.label for segment in result._segments_in_use]
        brightness = {
            segment.label: np.nanmean(result._source.in_use(segment.mean))
            for segment in result.segments
            if segment.pixels
        }
        if len(brightness) == 1:  # as in an empty well: nothing stands out
            brightness = {}
        found = self.resolved(in_use, result._names)
        extremes = (_EXTREMES[x] for x in found if isinstance(x, str) and brightness)
        labels = {label for label in found if isinstance(label, int)}
        return sorted(labels | {pick(brightness, key=brightness.__getitem__) for pick in extremes})

    def resolved(self, in_use: Sequence[int], names: Mapping[int, str]) -> list[int | str]:
        """As labels, but for "brightest" and "darkest". A name outranks those, and a number."""
        meanings: dict[str, int | str] = {
            **{word: word for word in _EXTREMES},
            **{str(label): label for label in in_use},
            **{name: label for label, name in names.items()},
        }
        found: list[int | str] = []
        for item in self.which:
            parts = [item] if isinstance(item, int) or item in meanings else item.split(",")
            for part in parts:
                meaning = part if isinstance(part, int) else meanings.get(part.strip(), 0)
                if meaning not in (*in_use, *names, *_EXTREMES):
                    labels = (f"{n} ({names[n]})" if n in names else str(n) for n in in_use)
                    raise InputError(
                        f"no label or class is called {part!r}; "
                        f"choose from {', '.join(labels)}, brightest or darkest"
                    )
                found.append(meaning)
        return found
