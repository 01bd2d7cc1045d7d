"""Plots of what a segmentation is made from: feature channels, the merge tree, flow and layers."""

import math
import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import hsv_to_rgb
from matplotlib.patches import Circle
from PIL import Image

from segem._core import Result
from segem._util import cause, hex_color, number, whole_number
from segem.errors import FileError, InputError
from segem.viz._axes import FAINT, INK, MUTED, as_chart, axes_or_new
from segem.viz._preview import Preview

_MOST_CHANNELS = 64
_ARROWS = 14  # along the longer side


def plot_channels(features: Any, names: Sequence[str] | None = None, *, ax: Any = None) -> Axes:
    """Each channel of (H, W, d) features, stretched from its 1st to its 99th percentile.

    `names` are the panels' titles; by default they are numbered from 0.
    """
    values = _as_numbers("features", _thinned(features, 500))
    if values.ndim not in (2, 3) or values.size == 0:
        raise InputError(f"features must have the shape (H, W, d); got {values.shape}")
    channels = np.moveaxis(np.atleast_3d(values), 2, 0)
    if len(channels) > _MOST_CHANNELS:
        raise InputError(f"pass at most {_MOST_CHANNELS} channels, as features[..., :16] does")
    titles = [str(name) for name in (range(len(channels)) if names is None else names)]
    if len(titles) != len(channels):
        raise InputError(f"give a name for each of the {len(channels)} channels; got {len(titles)}")
    whole, parts = _panels(ax, len(channels), values.shape)
    for part, channel, title in zip(parts, channels, titles, strict=True):
        known = channel[~np.isnan(channel)]
        low, high = np.percentile(known, (1, 99)) if len(known) else (0, 0)
        limits = {"vmin": low, "vmax": high} if high > low else {}
        _show(part, channel, title, cmap="cividis", **limits)
    return whole


def plot_dendrogram(seg: Result, *, leaves: int = 40, ax: Any = None) -> Axes:
    """The last merges of `method="hierarchical"`, from `leaves` regions to one.

    The merges that made a segment have its colour, and those above the cut are grey.
    """
    if getattr(seg, "hierarchy", None) is None:
        raise InputError('a dendrogram needs the result of method="hierarchical"')
    merges = seg.hierarchy.linkage
    total = len(merges) + 1
    first = total - min(whole_number("leaves", leaves, 2), total)  # the first merge shown
    cut = total - seg.k  # the first merge that was not made

    shown = _leaves(merges, first)
    tips = {leaf: (float(x), 0.0) for x, leaf in enumerate(shown)}
    brackets = []
    for row, (left, right, height, _) in enumerate(merges[first:], first):
        (x0, y0), (x1, y1) = tips[int(left)], tips[int(right)]
        tips[total + row] = (x0 + x1) / 2, height
        brackets.append([(x0, y0), (x0, height), (x1, height), (x1, y1)])

    ax = as_chart(axes_or_new(ax), f"{total - first} regions", "cost of merging")
    colors = [*map(hex_color, _labels_of_nodes(seg)[: total + cut]), *[MUTED] * (seg.k - 1)]
    ax.add_collection(LineCollection(brackets, colors=colors[total + first :], linewidths=1.3))
    dots = [colors[leaf] for leaf in shown]
    ax.scatter(range(len(shown)), [0] * len(shown), 22, dots, clip_on=False, zorder=3)
    if first < cut < len(merges) and (low := merges[first:cut, 2].max()) < merges[cut:, 2].min():
        level = (low + merges[cut:, 2].min()) / 2
        ax.axhline(level, color=MUTED, ls=":", lw=1, label=f"cut into {seg.k} segments")
        ax.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 0.97))
    ax.autoscale_view()
    ax.set_xticks([])
    ax.xaxis.labelpad = 10
    ax.set_ylim(bottom=0)
    return ax


def _labels_of_nodes(seg: Result) -> list[int]:
    """The segment that each leaf lies in, and then each merge; above the cut, any of its own."""
    merges = seg.hierarchy.linkage
    of_leaf = np.zeros(len(merges) + 2, np.uint8)
    of_leaf[seg.hierarchy.leaves] = seg.labels
    labels = of_leaf[1:].tolist()
    for left, right in merges[:, :2].astype(int):
        labels.append(max(labels[left], labels[right]))
    return labels


def _leaves(merges: np.ndarray, first: int) -> list[int]:
    """The regions that exist before merge `first`, in an order in which no lines cross."""
    total = len(merges) + 1
    order, waiting = [], [2 * total - 2]
    while waiting:
        node = waiting.pop()
        if node < total + first:
            order.append(node)
        else:
            waiting += merges[node - total, 1::-1].astype(int).tolist()
    return order


def plot_flow(flow: Any, *, max_speed: float | None = None, ax: Any = None) -> Axes:
    """(H, W, 2) flow on the colour wheel: hue is direction, and white is rest.

    The wheel's rim is `max_speed` pixels a frame; by default, the 99th percentile of the speeds.
    """
    shifts = _as_numbers("flow", _thinned(flow))
    if shifts.ndim != 3 or shifts.shape[2] != 2 or shifts.size == 0:
        raise InputError(f"flow must have the shape (H, W, 2); got {shifts.shape}")
    if max_speed is None:
        max_speed = float(np.percentile(np.linalg.norm(np.nan_to_num(shifts), axis=2), 99))
    rim = number("max_speed", max_speed) or 1
    ax = axes_or_new(ax)
    height, width = np.shape(flow)[:2]
    _show(ax, _wheel_colors(shifts / rim), extent=(-0.5, width - 0.5, height - 0.5, -0.5))

    side = 0.18 * max(width, height / 2)
    ax.set_xlim(-0.5, width + 1.2 * side)  # the wheel lies within the axes, so nothing clips it
    key = ax.inset_axes((width + 0.15 * side, 0, side, height), transform=ax.transData)
    across = np.linspace(-1, 1, 101)
    wheel = _show(key, _wheel_colors(np.dstack(np.meshgrid(across, across))), extent=(-1, 1, 1, -1))
    wheel.set_clip_path(Circle((0, 0), 1, transform=key.transData))
    key.text(0, 1.2, f"{rim:.3g} px", ha="center", va="top", size=9, color=MUTED)
    return ax


def plot_layers(seg: Result, mosaics: Iterable[Any] = (), *, ax: Any = None) -> Axes:
    """A frame's layers, with arrows for their motions, and then each layer's mosaic.

    Parameters
    ----------
    seg : Result
        One result of `motion_layers`. The arrows are in proportion, and not to scale.
    mosaics : RGBA arrays or paths, one for each layer in order, optional
    ax : matplotlib Axes, optional
    """
    small = Preview(seg, 640)
    if seg.motion is None:
        raise InputError("this segmentation has no motions; pass a result of motion_layers")
    pictures = [_as_picture(mosaic) for mosaic in mosaics]
    if pictures and len(pictures) != seg.k:
        raise InputError(f"give a mosaic for each of the {seg.k} layers; got {len(pictures)}")
    if pictures:
        whole, (frame, *parts) = _panels(ax, 1 + len(pictures), seg.labels.shape)
    else:
        whole, parts = (frame := axes_or_new(ax)), []

    height, width = seg.labels.shape
    _show(frame, small.overlay(), "Layers", extent=(-0.5, width - 0.5, height - 0.5, -0.5))
    _draw_arrows(frame, seg.labels, seg.motion)
    for label, (part, picture) in enumerate(zip(parts, pictures, strict=True), 1):
        _show(part, _thinned(picture), f"Mosaic {label}")
        part.set_axis_on()
        part.set(xticks=[], yticks=[], facecolor=FAINT, anchor="N")
        for spine in part.spines.values():
            spine.set(color=hex_color(label), linewidth=2)
    if pictures:
        frame.set_anchor("N")
    return whole


def _draw_arrows(ax: Axes, labels: np.ndarray, motion: np.ndarray) -> None:
    step = max(1, max(labels.shape) // _ARROWS)
    y, x = step // 2 + step * np.array(np.nonzero(labels[step // 2 :: step, step // 2 :: step]))
    places = np.column_stack([x, y, np.ones(len(x))])
    dx, dy = (np.einsum("nij,nj->ni", motion[labels[y, x] - 1], places) - places[:, :2]).T
    # At least a pixel, or the noise of a still scene would be drawn as long arrows.
    scale = np.hypot(dx, dy).max(initial=1) / (0.85 * step)
    style: dict[str, Any] = {"color": "white", "edgecolor": INK, "linewidth": 0.4, "width": 0.007}
    ax.quiver(x, y, dx, dy, angles="xy", scale_units="xy", scale=scale, pivot="mid", **style)


def _wheel_colors(shifts: np.ndarray) -> np.ndarray:
    """Shifts of length up to 1 as RGB: red is to the right. Those that are unknown are black."""
    dx, dy = np.moveaxis(np.nan_to_num(shifts), 2, 0)
    hue, known = np.arctan2(dy, dx) / (2 * np.pi) % 1, ~np.isnan(shifts).any(2)
    return hsv_to_rgb(np.dstack([hue, np.hypot(dx, dy).clip(0, 1), known]))


def _as_picture(mosaic: Any) -> np.ndarray:
    if isinstance(mosaic, str | os.PathLike):
        try:
            with Image.open(mosaic) as image:
                return np.asarray(image.convert("RGBA"))
        except OSError as error:
            raise FileError(f"{mosaic}: cannot read: {cause(error)}") from error
    if np.shape(mosaic)[2:] not in ((3,), (4,)):
        raise InputError(f"a mosaic must be a path or an (h, w, 4) array; got {np.shape(mosaic)}")
    return np.asarray(mosaic)


def _show(ax: Axes, picture: np.ndarray, title: str = "", **options: Any) -> Any:
    ax.set_axis_off()
    ax.set_title(title, loc="left", fontsize=10, color=INK, pad=4)
    return ax.imshow(picture, **options)


def _panels(ax: Any, count: int, shape: tuple[int, ...]) -> tuple[Axes, list[Axes]]:
    """Divide axes among `count` titled pictures of a shape: (the whole, its parts)."""
    rows = math.ceil(count / max(4, math.ceil(math.sqrt(count))))
    columns = math.ceil(count / rows)
    width = min(3.5, 11 / columns)
    height = width * min(max(shape[0] / shape[1], 0.3), 1.5) + 0.3
    whole = axes_or_new(ax, (columns * width, rows * height))
    whole.set_axis_off()
    size = 0.96 / columns, (1 - 0.36 / height) / rows
    places = (divmod(n, columns) for n in range(count))
    return whole, [
        whole.inset_axes(((column + 0.02) / columns, 1 - (row + 1) / rows, *size))
        for row, column in places
    ]


def _as_numbers(name: str, values: Any) -> np.ndarray:
    """A float array in which all that is masked or not finite is NaN."""
    try:
        array: np.ndarray = np.ma.asarray(values, float).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    return np.where(np.isfinite(array), array, np.nan)


def _thinned(picture: Any, side: int = 800) -> Any:
    """Every nth row and column of an array, for a length of at most `side`."""
    if not isinstance(picture, np.ndarray) or picture.ndim < 2 or picture.size == 0:
        return picture
    step = math.ceil(max(picture.shape[:2]) / side)
    return picture[::step, ::step]
