"""Pictures of mixtures, features and segmentations.

Each plot draws on the matplotlib axes `ax`, or on new ones, and returns them. None needs a
display. The names are loaded on first use, so that an overlay never waits for matplotlib.
"""

from typing import TYPE_CHECKING

from segem._util import lazy_exports

if TYPE_CHECKING:
    from segem.viz._animation import animate_segmentation
    from segem.viz._figure import ShareChart, draw_figure
    from segem.viz._mixtures import animate_fit, plot_bic, plot_history, plot_mixture
    from segem.viz._overlay import Trails, jpeg, overlay, overlay_of
    from segem.viz._pages import (
        WEB_FILES,
        Card,
        index_page,
        kind_of_page,
        linked_report,
        report_page,
    )
    from segem.viz._plots import plot_channels, plot_dendrogram, plot_flow, plot_layers
    from segem.viz._preview import centres, notebook_picture, percent, ranked_planes

__all__ = [
    "animate_fit",
    "animate_segmentation",
    "plot_bic",
    "plot_channels",
    "plot_dendrogram",
    "plot_flow",
    "plot_history",
    "plot_layers",
    "plot_mixture",
]

__getattr__, __dir__ = lazy_exports(globals())
