"""The chart of each label's share over a clip's time."""

from array import array
from collections import defaultdict
from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from segem._core import Result
from segem._util import hex_color
from segem.viz._axes import FAINT, INK, MUTED, as_chart, plain_legend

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
