"""What the plots share: their axes and their look."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from segem._util import hex_color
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
