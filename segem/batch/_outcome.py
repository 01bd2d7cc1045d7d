"""Doing the work for one input, and telling what became of it."""

from collections.abc import Callable
from pathlib import Path

from segem._util import cause
from segem.errors import SegemError
from segem.export import Outcome

#: Is told of each outcome as it comes, with how many there are so far and in all.
Progress = Callable[[Outcome, int, int], object]


def attempt(source: Path, work: Callable[[], Outcome]) -> Outcome:
    """Do the work for one input. Nothing that goes wrong with it stops the others."""
    try:
        return work()
    except SegemError as error:
        return Outcome._failure(source, error)
    except MemoryError:
        return Outcome._failure(source, "not enough memory; try fewer workers")
    except Exception as error:
        return Outcome._failure(source, f"{type(error).__name__}: {' '.join(cause(error).split())}")
