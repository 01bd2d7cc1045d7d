"""A mixture's fit to points in motion."""

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from segem._util import PathLike, is_auto, require_writable
from segem.mixture import GaussianMixture, as_rows
from segem.viz._axes import INK, MUTED, component_color
from segem.viz._mixtures import as_mixture, column_pair, draw_mixture, some_rows
from segem.viz._movies import at_most, movie_path, write_movie

_MOST_FRAMES = 60
_SECONDS = 5.0  # the movie is paced to last so long, if its frames then last between these
_FRAME_SECONDS = 0.15, 0.8
_GREY = "#9aa1ab"


def animate_fit(
    mixture: GaussianMixture, X: Any, path: PathLike, *, columns: Sequence[int] = (0, 1)
) -> GaussianMixture:
    """Fit `mixture` to X, write a GIF or an MP4 of its iterations, and return it.

    It opens with the bare data, and then k-means, which leaves EM little to do. To watch EM find
    its own way, give the mixture a poor start, and `accelerate=False` for the textbook's steps.
    Components that will be trimmed are grey. `columns` are as for `plot_mixture`.
    """
    target, rows = movie_path(path), as_rows(X)
    pair = column_pair(columns, rows.shape[1])
    require_writable(target.parent)
    has_k_means = _starts_from_k_means(as_mixture(mixture))
    steps = _fit_in_steps(mixture, X)
    rows = some_rows(rows)
    low, high = np.nanmin(rows[:, pair], 0), np.nanmax(rows[:, pair], 0)
    margin = np.where(high > low, 0.15 * (high - low), 1)
    limits = np.column_stack([low - margin, high + margin])

    figure = Figure((4.8, 5.1), dpi=100)
    canvas, ax = FigureCanvasAgg(figure), figure.add_axes((0.02, 0.02, 0.96, 0.9))

    def taken(title: str, note: str) -> np.ndarray:
        ax.set(xlim=limits[0], ylim=limits[1])
        ax.set_axis_off()
        ax.set_title(title, loc="left", color=INK)
        ax.set_title(note, loc="right", color=MUTED, fontsize=10)
        canvas.draw()
        ax.clear()
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    ax.scatter(rows[:, pair[0]], rows[:, pair[1]], s=7, c=_GREY, linewidths=0)
    frames = [taken("the data", "")]
    shown = [
        (f"iteration {step.n_iter_}", step, colors)
        for step, colors in at_most(_MOST_FRAMES, list(zip(steps, _colors(steps), strict=True)))
    ]
    if has_k_means and steps[0].n_iter_ == 0:
        shown.insert(0, ("k-means", _as_spheres(steps[0], rows), shown[0][2]))
    for title, step, colors in shown:
        draw_mixture(ax, step, rows, pair, colors)
        note = f"k = {step.n_components_}, log-likelihood {step.score(rows):.2f}"
        frames.append(taken(title, note))
    write_movie(target, frames, float(np.clip(_SECONDS / len(frames), *_FRAME_SECONDS)))
    return mixture


def _starts_from_k_means(mixture: GaussianMixture) -> bool:
    given = mixture.means_init, mixture.covariances_init, mixture.precisions_init
    is_warm = mixture.warm_start and hasattr(mixture, "means_")
    return not is_warm and all(part is None for part in given)


def _as_spheres(start: GaussianMixture, rows: np.ndarray) -> GaussianMixture:
    """The start as k-means sees it: components of one weight, and each as wide as the data."""
    k, variances = start.n_components_, np.nan_to_num(np.nanvar(rows, 0))
    return GaussianMixture(
        k,
        weights_init=np.full(k, 1 / k),
        means_init=start.means_,
        covariances_init=np.tile(np.diag(np.where(variances > 0, variances, 1)), (k, 1, 1)),
        max_iter=0,
    ).fit(rows)


def _fit_in_steps(mixture: GaussianMixture, X: Any) -> list[GaussianMixture]:
    """The start, if there is only one, the model after each iteration, and the result."""
    steps = []
    if mixture.n_init == 1 and not is_auto(mixture.n_components):
        steps.append(copy.deepcopy(mixture).set_params(max_iter=0, accelerate=False).fit(X))
    mixture.fit(X, callback=steps.append)
    return [*steps, mixture]


def _colors(steps: list[GaussianMixture]) -> list[list[str]]:
    """Each step's colours. Going backwards lets a component keep the one that it ends with."""

    def afresh(step: GaussianMixture) -> list[str]:
        return [component_color(n + 1) for n in range(step.n_components_)]

    colors = [afresh(steps[-1])]
    for later, earlier in pairwise(reversed(steps)):
        if earlier.n_iter_ > later.n_iter_ or earlier.n_components_ < later.n_components_:
            colors.append(afresh(earlier))  # another run
        else:
            kept = dict(zip(_survivors(earlier.means_, later.means_), colors[-1], strict=True))
            colors.append([kept.get(n, _GREY) for n in range(earlier.n_components_)])
    return colors[::-1]


def _survivors(before: np.ndarray, after: np.ndarray) -> list[int]:
    """Which components became those `after`. Trimming keeps their order, and they move little."""
    kept = list(range(len(before)))
    while len(kept) > len(after):
        costs = [
            np.abs(before[kept[:n] + kept[n + 1 :]][: len(after)] - after).sum()
            for n in range(len(kept))
        ]
        del kept[int(np.argmin(costs))]
    return kept
