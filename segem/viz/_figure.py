"""The figure of a segmentation: four views above, and each segment's soft map below."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from segem._core import Result
from segem._util import counted
from segem.viz._axes import FAINT, INK, MUTED
from segem.viz._preview import Preview, percent
from segem.viz._sizes import draw_sizes

# In inches.
_WIDTH, _MARGIN, _GAP, _TITLE, _TALLEST = 12.0, 0.2, 0.12, 0.36, 4.2
_CHART = 2.6
_LETTERS = 110  # of titles, across the figure
_VIEWS = 4
_MOST_IN_A_ROW = 8


def draw_figure(seg: Result, figure: Figure | None = None) -> Figure:
    """Fill an empty figure, by default a new one of pyplot's."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    k = len(seg._segments_in_use)
    small = Preview(seg, 512 if k <= 32 else 256)
    rows = math.ceil(k / max(_MOST_IN_A_ROW, math.ceil(math.sqrt(k))))
    columns = max(_VIEWS, math.ceil(k / rows))
    aspect = min(max(small.height / small.width, 0.1), 3)
    found = seg._objects
    views, maps = _lay_out(figure, aspect, columns, k, 0 if found is None else _CHART)

    _panel(views[0], small.photo, "Image")
    _panel(
        views[1],
        small.overlay(),
        counted(k, "segment") if found is None else counted(len(found), "object"),
    )
    _panel(views[2], small.mean_colors(), "Mean colours")
    doubt = np.where(small.labels > 0, 1 - small.proba.max(2), np.nan)
    _panel(views[3], doubt, "Uncertainty", cmap="magma", vmin=0, vmax=0.5)
    _key(views[3])
    planes = np.moveaxis(small.proba, 2, 0)
    for ax, segment, soft in zip(maps, seg._segments_in_use, planes, strict=True):
        shades = LinearSegmentedColormap.from_list("", ["white", segment.color])
        name = _shortened(segment.name or "", int(_LETTERS / columns) - 10)
        title = f"{f'{segment.label} {name}'.strip()} · {percent(segment.fraction)}"
        _panel(ax, soft, title, cmap=shades, vmin=0, vmax=1)
        ax.add_patch(
            Rectangle((0, 0), 1, 1, transform=ax.transAxes, fill=False, ec=FAINT, clip_on=False)
        )
    if found is not None:
        wide, high = figure.get_size_inches()
        box = 0.8 / wide, 0.65 / high, 1 - (0.8 + _MARGIN) / wide, (_CHART - 0.9) / high
        draw_sizes(figure.add_axes(box), seg)
    return figure


def _shortened(name: str, letters: int) -> str:
    name = " ".join(name.split())
    return name if len(name) <= letters else name[: max(1, letters - 1)] + "…"


def _lay_out(
    figure: Figure, aspect: float, columns: int, k: int, below: float
) -> tuple[list[Axes], list[Axes]]:
    """Size the figure, with room `below`; give axes for the views and the maps, flush with it."""
    inner = min(_WIDTH - 2 * _MARGIN, max(8.5, _VIEWS * _TALLEST / aspect))
    boxes, top = [], _MARGIN / 2
    for count, across in ((_VIEWS, _VIEWS), (k, columns)):
        width = (inner - (across - 1) * _GAP) / across
        pitch = _TITLE + width * aspect
        for row, column in (divmod(n, across) for n in range(count)):
            left = _MARGIN + column * (width + _GAP)
            boxes.append((left, top + (row + 1) * pitch, width, width * aspect))
        top += math.ceil(count / across) * pitch
    wide, high = inner + 2 * _MARGIN, top + _MARGIN + below
    figure.set_size_inches(wide, high)
    axes = [
        figure.add_axes((left / wide, 1 - bottom / high, width / wide, height / high))
        for left, bottom, width, height in boxes
    ]
    return axes[:_VIEWS], axes[_VIEWS:]


def _panel(ax: Axes, picture: np.ndarray, title: str, **options: Any) -> None:
    ax.imshow(picture, **options)
    ax.set_axis_off()
    ax.set_title(title, loc="left", fontsize=11, color=INK, y=1, pad=5, parse_math=False)


def _key(ax: Axes) -> None:
    """The uncertainty's scale, in the line of its title."""
    height = ax.bbox.height / ax.figure.dpi
    key = ax.inset_axes((0.68, 1 + 0.08 / height, 0.22, 0.08 / height))
    key.imshow(np.linspace(0, 1, 64)[None], cmap="magma", aspect="auto")
    key.set_axis_off()
    for x, text, side in ((-0.08, "0", "right"), (1.08, "0.5", "left")):
        key.text(x, 0.4, text, transform=key.transAxes, ha=side, va="center", size=8, color=MUTED)
