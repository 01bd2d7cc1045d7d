"""Working through a large image a part at a time, which bounds memory and suits the cache."""

import math
from collections.abc import Callable
from itertools import product
from typing import TypeVar

from segem._util._threads import thread_map

Output = TypeVar("Output")

_STRIP_PIXELS = 2**17
_LEAST_ROWS = 64  # or the rows that some work needs around a strip would outweigh it
_STRIP_VALUES = 2**21
TILE_SIDE = 640


def over_strips(
    function: Callable[[slice], Output], shape: tuple[int, ...], margin: int = 0
) -> list[Output]:
    """Call `function`, in threads, on the rows of each strip of an array of this shape.

    Strips are taller for work that looks at a `margin` of rows around them.
    """
    height, width, channels = *shape[:2], math.prod(shape[2:])
    rows = min(max(_STRIP_PIXELS // width, _LEAST_ROWS), _STRIP_VALUES // (channels * width))
    return thread_map(function, _parts(height, max(1, rows, 4 * margin)))


def tiles(shape: tuple[int, ...], tile: tuple[int, ...]) -> list[tuple[slice, ...]]:
    """Windows of up to the size of `tile` that cover a shape, in the order of its rows."""
    return list(product(*map(_parts, shape, tile)))


def _parts(size: int, longest: int) -> list[slice]:
    return [slice(start, min(start + longest, size)) for start in range(0, size, longest)]
