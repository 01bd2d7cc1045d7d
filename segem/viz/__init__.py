"""Pictures of mixtures, features and segmentations.

Each plot draws on the matplotlib axes `ax`, or on new ones, and returns them. None needs a
display. The names are loaded on first use, so that an overlay never waits for matplotlib.
"""

import lazy_loader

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

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
