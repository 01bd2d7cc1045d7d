"""What the plots share: their axes, their look, and their checks."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from segem._util import PALETTE, hex_color
from segem.errors import InputError

INK, MUTED, FAINT = "#22272e", "#6b7280", "#c9ced6"
ACCENT, WARM = hex_color(1), hex_color(6)


def axes_or_new(ax: Any, size: tuple[float, float] = (6, 4)) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # only here, as it chooses a backend and keeps its figures

        return pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, or None; got {type(ax).__name__}")
    return ax


def as_chart(ax: Axes, x: str = "", y: str = "") -> Axes:
    """Quiet axes, so that the data stands out."""
    for side, spine in ax.spines.items():
        spine.set(visible=side in ("left", "bottom"), color=FAINT)
    ax.tick_params(color=FAINT, labelcolor=MUTED, labelsize=9)
    ax.set_xlabel(x, color=INK)
    ax.set_ylabel(y, color=INK)
    return ax


def plain_legend(on: Any, handles: Sequence[Any], titles: Sequence[str], **options: Any) -> None:
    """A legend on axes or a figure, whose titles may be a user's text."""
    spaced = [f" {title}" for title in titles]  # matplotlib hides a name that starts with "_"
    for text in on.legend(handles, spaced, frameon=False, **options).get_texts():
        text.set(parse_math=False, fontsize=9, color=INK)


def show(ax: Axes, picture: np.ndarray, title: str = "", **options: Any) -> Any:
    ax.set_axis_off()
    ax.set_title(title, loc="left", fontsize=10, color=INK, pad=4)
    return ax.imshow(picture, **options)


def panels(ax: Any, count: int, shape: tuple[int, ...]) -> tuple[Axes, list[Axes]]:
    """Divide axes among `count` titled pictures of a shape: (the whole, its parts)."""
    rows = math.ceil(count / max(4, math.ceil(math.sqrt(count))))
    columns = math.ceil(count / rows)
    width = min(3.5, 11 / columns)
    height = width * min(max(shape[0] / shape[1], 0.3), 1.5) + 0.3
    whole = axes_or_new(ax, (columns * width, rows * height))
    whole.set_axis_off()
    size = 0.96 / columns, (1 - 0.36 / height) / rows
    places = (divmod(n, columns) for n in range(count))
    return whole, [
        whole.inset_axes(((column + 0.02) / columns, 1 - (row + 1) / rows, *size))
        for row, column in places
    ]


def component_color(label: int) -> str:
    """A label's colour. A mixture may have more components than the palette has colours."""
    return hex_color((label - 1) % (len(PALETTE) - 1) + 1)


def as_numbers(name: str, values: Any) -> np.ndarray:
    """A float array in which all that is masked or not finite is NaN."""
    try:
        array: np.ndarray = np.ma.asarray(values, float).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    return np.where(np.isfinite(array), array, np.nan)


def thinned(picture: Any, side: int = 800) -> Any:
    """Every nth row and column of an array, for a length of at most `side`."""
    if not isinstance(picture, np.ndarray) or picture.ndim < 2 or picture.size == 0:
        return picture
    step = math.ceil(max(picture.shape[:2]) / side)
    return picture[::step, ::step]
