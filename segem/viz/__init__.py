"""Pictures of mixtures, features and segmentations.

Each plot draws on the matplotlib axes `ax`, or on new ones, and returns them. None needs a
display. The names are loaded on first use, so that an overlay never waits for matplotlib.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from segem.viz._channels import plot_channels
    from segem.viz._dendrogram import plot_dendrogram
    from segem.viz._fit_movie import animate_fit
    from segem.viz._mixtures import plot_bic, plot_history, plot_mixture
    from segem.viz._motion import plot_flow, plot_layers
    from segem.viz._stage_movie import animate_segmentation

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

_HOMES = {
    "animate_fit": "_fit_movie",
    "animate_segmentation": "_stage_movie",
    "plot_bic": "_mixtures",
    "plot_channels": "_channels",
    "plot_dendrogram": "_dendrogram",
    "plot_flow": "_motion",
    "plot_history": "_mixtures",
    "plot_layers": "_motion",
    "plot_mixture": "_mixtures",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"segem.viz.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'segem.viz' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
