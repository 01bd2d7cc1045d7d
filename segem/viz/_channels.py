"""The plot of feature channels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from segem.errors import InputError
from segem.viz._axes import as_numbers, panels, show, thinned

_MOST_CHANNELS = 64


def plot_channels(features: Any, names: Sequence[str] | None = None, *, ax: Any = None) -> Axes:
    """Each channel of (H, W, d) features, stretched from its 1st to its 99th percentile.

    `names` are the panels' titles; by default they are numbered from 0.
    """
    values = as_numbers("features", thinned(features, 500))
    if values.ndim not in (2, 3) or values.size == 0:
        raise InputError(f"features must have the shape (H, W, d); got {values.shape}")
    channels = np.moveaxis(np.atleast_3d(values), 2, 0)
    if len(channels) > _MOST_CHANNELS:
        raise InputError(f"pass at most {_MOST_CHANNELS} channels, as features[..., :16] does")
    titles = [str(name) for name in (range(len(channels)) if names is None else names)]
    if len(titles) != len(channels):
        raise InputError(f"give a name for each of the {len(channels)} channels; got {len(titles)}")
    whole, parts = panels(ax, len(channels), values.shape)
    for part, channel, title in zip(parts, channels, titles, strict=True):
        known = channel[~np.isnan(channel)]
        low, high = np.percentile(known, (1, 99)) if len(known) else (0, 0)
        limits = {"vmin": low, "vmax": high} if high > low else {}
        show(part, channel, title, cmap="cividis", **limits)
    return whole
