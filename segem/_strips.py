"""Working through a large image a strip at a time, which bounds memory and suits the cache."""

from collections.abc import Callable
from typing import TypeVar

from segem._threads import thread_map

Result = TypeVar("Result")

_STRIP_PIXELS = 2**17
_LEAST_ROWS = 64  # or the rows that some work needs around a strip would outweigh it
_STRIP_VALUES = 2**21


def over_strips(function: Callable[[slice], Result], shape: tuple[int, ...]) -> list[Result]:
    """Call `function`, in threads, on the rows of each strip of an (H, W[, C]) array."""
    height, width, channels = (*shape, 1)[:3]
    rows = max(
        1, min(max(_STRIP_PIXELS // width, _LEAST_ROWS), _STRIP_VALUES // (channels * width))
    )
    strips = [slice(top, min(top + rows, height)) for top in range(0, height, rows)]
    return thread_map(function, strips)
