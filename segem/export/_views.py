"""The writers of what is only to be looked at: the figure, the animation and the report."""

from pathlib import Path

from segem._core import Result
from segem._util import atomic, beside
from segem.viz import animate_segmentation, report_page

_DPI = 130


def figure(seg: Result, base: Path) -> list[Path]:
    from matplotlib.figure import Figure  # which the other two need not wait for

    from segem.viz import draw_figure

    path = beside(base, ".figure.png")
    with atomic(path) as draft:
        draw_figure(seg, Figure()).savefig(draft, dpi=_DPI)
    return [path]


def animation(seg: Result, base: Path) -> list[Path]:
    path = beside(base, ".em.gif")
    animate_segmentation(seg, path)
    return [path]


def report(seg: Result, base: Path) -> list[Path]:
    path, source = beside(base, ".html"), seg._source.path
    with atomic(path) as draft:
        draft.write_bytes(report_page(seg, source.name if source else base.name))
    return [path]
