"""Whole figures: a segmentation's views and soft maps, and a clip's shares over its time."""

import math
from array import array
from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator, PercentFormatter

from segem._core import Result
from segem._util import counted, hex_color
from segem.viz._axes import FAINT, INK, MUTED, as_chart, plain_legend
from segem.viz._preview import Preview, percent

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
        _draw_sizes(figure.add_axes(box), seg)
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


_MOST_BINS = 50
_WIDE_RANGE = 30  # from the median to the largest; beyond it, the axis is logarithmic


def _draw_sizes(ax: Axes, seg: Result) -> None:
    """A histogram of the objects' areas, in their labels' colours, with a line at the median."""
    found = seg._objects
    as_chart(ax, f"area, {f'{seg.unit}²' if seg.unit else 'pixels'}", "objects")
    ax.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    if not len(found):
        return
    areas, median = found._areas, np.median(found._areas)
    count = min(_MOST_BINS, 8 + int(np.sqrt(len(areas))))
    if areas.max() > _WIDE_RANGE * median:
        edges = np.geomspace(areas.min(), areas.max() * 1.001, count + 1)
        ax.set_xscale("log")
    else:
        edges = np.linspace(0, areas.max() * 1.05, count + 1)
    segments = [seg.segments[label - 1] for label in found._classes]
    bars = ax.hist(
        [areas[found._class_of == segment.label] for segment in segments],
        edges.tolist(),
        stacked=True,
        color=[segment.color for segment in segments],
        rwidth=0.92,
    )[2]
    line = ax.axvline(median, color=MUTED, ls=":", lw=1.2)
    handles = [*(bars if isinstance(bars, list) else [bars]), line]
    titles = [
        *(s.name or f"label {s.label}" for s in segments),
        f"median {median:,.0f}" if median >= 1000 else f"median {median:.3g}",
    ]
    plain_legend(ax, handles, titles)


# A clip that lasts three or more of one of these is told in it.
_TIME_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
_MOST_DOTS, _MOST_IN_LEGEND = 60, 20


class ShareChart:
    """Gathers a few numbers of each frame. No line joins labels that differ in meaning."""

    def __init__(self) -> None:
        self._times, self._indices, self._shots = array("d"), array("q"), array("q")
        self._is_flagged = array("b")
        self._shares: dict[int, array] = defaultdict(lambda: array("f"))
        self._names: dict[int, str] = {}
        self._unit: str | None = None
        self._whole = np.inf, 0.0  # the least and the most area of a frame's valid pixels

    def add(self, seg: Result) -> None:
        if whole := sum(segment.area or 0 for segment in seg.segments):
            self._whole = min(self._whole[0], whole), max(self._whole[1], whole)
        for segment in seg._segments_in_use:
            shares = self._shares[segment.label]
            shares.extend([0.0] * (len(self._times) - len(shares)) + [segment.fraction])
        self._times.append(seg.time or 0.0)
        self._indices.append(seg.index or 0)
        self._shots.append(seg._shot)
        self._is_flagged.append(bool(seg._flag) or not any(s.pixels for s in seg.segments))
        self._names |= seg._names
        self._unit = seg.unit

    def drawn(self, has_times: bool) -> Figure:
        figure = Figure((8, 4), layout="constrained")
        x, title = np.array(self._indices, float), "frame"
        if has_times:
            length = self._times[-1] - self._times[0]
            title, unit = next((u for u in _TIME_UNITS if length >= 3 * u[1]), _TIME_UNITS[-1])
            x = np.array(self._times) / unit
        ax = as_chart(figure.subplots(), title, "share of the frame")
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=not has_times))
        ax.grid(axis="y", color=FAINT, lw=0.5)

        handles: list[Artist] = []
        titles = []
        is_flagged, cuts = (
            np.array(self._is_flagged, bool),
            np.flatnonzero(np.diff(self._shots)) + 1,
        )
        for label, some in sorted(self._shares.items()):
            shares = np.where(is_flagged, np.nan, np.pad(some, (0, len(x) - len(some))))
            broken = (np.insert(values, cuts, np.nan) for values in (x, shares))
            dots = "o" * (len(x) <= _MOST_DOTS) or None
            handles += ax.plot(*broken, color=hex_color(label), lw=1.8, marker=dots, ms=3)
            titles.append(self._names.get(label, f"label {label}"))
        del handles[_MOST_IN_LEGEND:], titles[_MOST_IN_LEGEND:]
        upright = ax.get_xaxis_transform()
        if len(cuts):
            between = (x[cuts - 1] + x[cuts]) / 2
            handles.append(ax.vlines(between, 0, 1, MUTED, ":", transform=upright))
            titles.append("cut: new meanings")
        if is_flagged.any():
            at = x[is_flagged]
            handles += ax.plot(at, 0 * at + 0.02, "x", color=MUTED, ms=5, transform=upright)
            titles.append("left out")
        ax.set_ylim(0, None)

        least, whole = self._whole
        if np.isclose(least, whole, rtol=1e-3, atol=0):
            areas = ax.secondary_yaxis(
                "right", functions=(partial(np.multiply, whole), partial(np.multiply, 1 / whole))
            )
            areas.set_ylabel(f"area, {self._unit}²", color=INK)
            areas.tick_params(color=FAINT, labelcolor=MUTED, labelsize=9)
            areas.spines["right"].set_color(FAINT)
        plain_legend(figure, handles, titles, loc="outside right upper")
        return figure
