"""The histogram of objects' sizes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from segem._core import Result
from segem.viz._axes import MUTED, as_chart, plain_legend

_MOST_BINS = 50
_WIDE_RANGE = 30  # from the median to the largest; beyond it, the axis is logarithmic


def draw_sizes(ax: Axes, seg: Result) -> None:
    """Stacked in the colours of the objects' labels, with a line at the median."""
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
