"""Pictures of a mixture: its components, its likelihood, the choice of K, and its fit in motion."""

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb, to_rgba, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator

from segem._util import PALETTE, PathLike, hex_color, is_auto, require_writable, whole_number
from segem.errors import InputError
from segem.mixture import GaussianMixture, Parameters, as_rows
from segem.viz._animation import at_most, movie_path, write_movie
from segem.viz._axes import ACCENT, INK, MUTED, WARM, as_chart, axes_or_new

_DEVIATIONS = 2
_MOST_POINTS = 5000


_MOST_FRAMES = 60
_SECONDS = 5.0  # the movie is paced to last so long, if its frames then last between these
_FRAME_SECONDS = 0.15, 0.8
_GREY = "#9aa1ab"


def plot_mixture(
    mixture: GaussianMixture, X: Any = None, *, columns: Sequence[int] = (0, 1), ax: Any = None
) -> Axes:
    """Each component's ellipse at two standard deviations, over the data.

    Parameters
    ----------
    mixture : GaussianMixture
        Component j has the colour of label j + 1. In one dimension, densities are drawn.
    X : (n, d) array, optional
        Up to 5,000 of its rows are drawn, each in the colour of its most probable component.
    columns : two ints
        The features on the x and y axes, counted from 0.
    ax : matplotlib Axes, optional
    """
    parameters = _as_mixture(mixture)._parameters
    rows = None if X is None else _some_rows(mixture._rows_like_before(X))
    colors = [_component_color(n + 1) for n in range(len(parameters))]
    if parameters.means.shape[1] == 1:
        return _draw_densities(axes_or_new(ax), parameters, rows, colors)
    pair = _column_pair(columns, parameters.means.shape[1])
    return _draw_mixture(axes_or_new(ax, (5.5, 5)), mixture, rows, pair, colors)


def plot_history(mixture: GaussianMixture, *, ax: Any = None) -> Axes:
    """The mean log-likelihood after each iteration, with a mark where a component was trimmed."""
    _ = _as_mixture(mixture)._parameters  # which refuses one that is not fitted
    history = getattr(mixture, "history_", np.zeros(0))
    if len(history) == 0:
        raise InputError("this mixture has run no iteration; fit it with max_iter of at least 1")
    ax = as_chart(axes_or_new(ax), "iteration", "mean log-likelihood")
    ax.plot(np.arange(1, len(history) + 1), history, color=ACCENT, marker="." * (len(history) < 30))
    trims = np.minimum(mixture.trimmed_at_, len(history) - 1)
    if len(trims):
        ax.plot(trims + 1, history[trims], "v", color=WARM, ms=5, label="component trimmed")
        ax.legend(frameon=False, loc="best")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def plot_bic(mixture: GaussianMixture, *, ax: Any = None) -> Axes:
    """The BIC of each number of components that `GaussianMixture("auto")` tried."""
    k = len(_as_mixture(mixture)._parameters)
    scores = getattr(mixture, "bic_scores_", None)
    if not scores:
        raise InputError('this mixture compared no scores; fit it with n_components="auto"')
    ax = as_chart(axes_or_new(ax), "components", "BIC (lower is better)")
    ax.plot(list(scores), list(scores.values()), ".-", color=ACCENT)
    if k in scores and not len(mixture.trimmed_at_):
        ax.plot(k, scores[k], "o", mfc="none", mec=WARM, ms=11, mew=1.5, label=f"chosen: {k}")
        ax.legend(frameon=False)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def animate_fit(
    mixture: GaussianMixture, X: Any, path: PathLike, *, columns: Sequence[int] = (0, 1)
) -> GaussianMixture:
    """Fit `mixture` to X, write a GIF or an MP4 of its iterations, and return it.

    It opens with the bare data, and then k-means, which leaves EM little to do. To watch EM find
    its own way, give the mixture a poor start, and `accelerate=False` for the textbook's steps.
    Components that will be trimmed are grey. `columns` are as for `plot_mixture`.
    """
    target, rows = movie_path(path), as_rows(X)
    pair = _column_pair(columns, rows.shape[1])
    require_writable(target.parent)
    has_k_means = _starts_from_k_means(_as_mixture(mixture))
    steps = _fit_in_steps(mixture, X)
    rows = _some_rows(rows)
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
        _draw_mixture(ax, step, rows, pair, colors)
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
        return [_component_color(n + 1) for n in range(step.n_components_)]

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


def _draw_mixture(
    ax: Axes, mixture: GaussianMixture, rows: np.ndarray | None, pair: list[int], colors: list[str]
) -> Axes:
    if rows is not None:
        inks = to_rgba_array(colors, 0.7)[mixture.predict(rows)]
        ax.scatter(rows[:, pair[0]], rows[:, pair[1]], s=7, c=inks, linewidths=0)
    parameters = mixture._parameters
    for mean, covariance, color in zip(
        parameters.means[:, pair], parameters.covariances, colors, strict=True
    ):
        variances, directions = np.linalg.eigh(covariance[np.ix_(pair, pair)])
        width, height = 2 * _DEVIATIONS * np.sqrt(variances.clip(0))
        angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
        fill = to_rgba(color, min(0.1, 0.8 / len(colors)))
        edge = np.multiply(to_rgb(color), 0.75).tolist()  # or pale colours would vanish on white
        ax.add_patch(Ellipse(mean, width, height, angle=angle, fc=fill, ec=edge, lw=1.4))
    ax.autoscale_view()
    return as_chart(ax)


def _draw_densities(
    ax: Axes, parameters: Parameters, rows: np.ndarray | None, colors: list[str]
) -> Axes:
    means, deviations = parameters.means[:, 0], np.sqrt(parameters.covariances[:, 0, 0])
    x = np.sort(means + deviations * np.linspace(-4, 4, 161)[:, None], axis=None)
    bells = np.exp(-0.5 * ((x[:, None] - means) / deviations) ** 2)
    densities = bells * parameters.weights / (deviations * np.sqrt(2 * np.pi))
    if rows is not None:
        ax.hist(rows[~np.isnan(rows)], bins=40, density=True, color="#e3e6ea")
    for density, color in zip(densities.T, colors, strict=True):
        ax.plot(x, density, color=color)
    ax.plot(x, densities.sum(1), "--", color=MUTED, lw=1)
    return as_chart(ax, y="density")


def _as_mixture(mixture: Any) -> GaussianMixture:
    if not isinstance(mixture, GaussianMixture):
        raise InputError(f"pass a segem.GaussianMixture; got {type(mixture).__name__}")
    return mixture


def _some_rows(rows: Any) -> np.ndarray:
    """Few enough rows to draw; always the same ones."""
    if len(rows) > _MOST_POINTS:
        rows = rows[np.sort(np.random.default_rng(0).choice(len(rows), _MOST_POINTS, False))]
    return np.asarray(rows, float)


def _column_pair(columns: Any, d: int) -> list[int]:
    if d < 2 or np.shape(columns) != (2,):
        raise InputError(f"columns must name two of the {d} feature(s); got {columns!r}")
    return [whole_number("each of columns", column, 0, d - 1) for column in columns]


def _component_color(label: int) -> str:
    """A label's colour. A mixture may have more components than the palette has colours."""
    return hex_color((label - 1) % (len(PALETTE) - 1) + 1)
