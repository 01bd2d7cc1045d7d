from ._animation import animate_segmentation as animate_segmentation
from ._figure import ShareChart as ShareChart, draw_figure as draw_figure
from ._mixtures import (
    animate_fit as animate_fit,
    plot_bic as plot_bic,
    plot_history as plot_history,
    plot_mixture as plot_mixture,
)
from ._overlay import Trails as Trails, jpeg as jpeg, overlay as overlay, overlay_of as overlay_of
from ._pages import (
    WEB_FILES as WEB_FILES,
    Card as Card,
    index_page as index_page,
    kind_of_page as kind_of_page,
    linked_report as linked_report,
    report_page as report_page,
)
from ._plots import (
    plot_channels as plot_channels,
    plot_dendrogram as plot_dendrogram,
    plot_flow as plot_flow,
    plot_layers as plot_layers,
)
from ._preview import (
    centres as centres,
    notebook_picture as notebook_picture,
    percent as percent,
    ranked_planes as ranked_planes,
)
from ._volumes import (
    draw_views as draw_views,
    notebook_views as notebook_views,
    slices_page as slices_page,
    three_views as three_views,
)
