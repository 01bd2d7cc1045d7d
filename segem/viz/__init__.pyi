from ._channels import plot_channels as plot_channels
from ._dendrogram import plot_dendrogram as plot_dendrogram
from ._figure import draw_figure as draw_figure
from ._fit_movie import animate_fit as animate_fit
from ._mixtures import (
    plot_bic as plot_bic,
    plot_history as plot_history,
    plot_mixture as plot_mixture,
)
from ._motion import plot_flow as plot_flow, plot_layers as plot_layers
from ._overlay import overlay as overlay, overlay_of as overlay_of
from ._pages import (
    Card as Card,
    index_page as index_page,
    kind_of_page as kind_of_page,
    linked_report as linked_report,
    report_page as report_page,
)
from ._preview import centres as centres, notebook_picture as notebook_picture, percent as percent
from ._ranks import ranked_planes as ranked_planes
from ._shares import ShareChart as ShareChart
from ._stage_movie import animate_segmentation as animate_segmentation
from ._trails import Trails as Trails
from ._web import WEB_FILES as WEB_FILES
