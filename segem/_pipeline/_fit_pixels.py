"""Fitting by pixels, without marks: one Gaussian a class, on the lattices of one image or many."""

from dataclasses import replace

import numpy as np

from segem._core import COLOR, Model, Settings, Transform
from segem._ops import Lighting, gaussians_by
from segem._pipeline._infer import last, mean_field
from segem._pipeline._lattice import Lattice
from segem._pipeline._light import STEPS, Light
from segem._pipeline._m_step import by_rarity, rules_for, tied, with_tempered_shares
from segem._pipeline._splitting import count_classes, settled, split_into
from segem._util import thread_map

# Tuned on the even-numbered specimens.
TEMPERATURE = 2.0  # denoised neighbours are not independent evidence
_HELPS = 0.75, 0.92  # the misfit with the field over that without: where it counts fully, and not
_HELPS_BANDS = 0.45, 0.7  # kinds of land or stain vary from place to place, under even light too
_CLIPPED = 0.1  # what a clipped pixel counts for, or it would claim a third class of its own
_SEEN = 0.02  # what stands out counts for this share at the start, however rare it is
_DEBRIS = 0.015  # the most that it covers
_MOST_AUTO = 6
_RESIDUAL_NOISE = 0.5  # the share that denoising leaves, at most


def fit_pixels(lattices: list[Lattice], settings: Settings, transform: Transform) -> Model:
    """A model of k classes, darkest first; of fewer, if the images do not have that many."""
    k, is_drawing = settings.k, all(lattice.is_drawing for lattice in lattices)
    if transform.is_blank:
        k = 1
    elif k is None or is_drawing or transform.is_live:
        k = _count(lattices, settings, transform, is_drawing)
    model, light = _fit(lattices, settings, transform, k)
    found, weights = light.points().assign(model.gaussians), _pooled(lattices, "weights")
    areas = np.bincount(found, weights, model.k) / len(lattices)
    # A Gaussian that wins no point would be a label that no pixel ever has.
    kept = np.flatnonzero((areas > 0) & (areas >= min(settings.trim, areas.max())))
    brightness = np.bincount(found, weights * _pooled(lattices, "brightness"))[kept] / areas[kept]
    gaussians = model.gaussians[kept[np.argsort(brightness, kind="stable")]].normalised()
    model = replace(model, gaussians=gaussians, temperature=TEMPERATURE)
    if len(kept) == 1 and settings.names and settings.k:
        # A blank page is all paper, and an empty well all background.
        white = 2**transform.bands.bits - 1 if transform.bands.bits else 1
        level = transform.scaling.low.mean() / white
        return replace(
            model, labels=np.array([settings.k if 0.5 < level <= 1 else 1]), k=settings.k
        )
    return replace(model, labels=np.arange(1, len(kept) + 1), k=len(kept))


def _count(
    lattices: list[Lattice], settings: Settings, transform: Transform, is_drawing: bool
) -> int:
    """How many classes there are. Given k, how many of them are more than edges or noise."""
    _, light = _fit(lattices, settings, transform, 2)
    valid = _pooled(lattices, "weights") > 0
    pure = valid & _pooled(lattices, "is_pure")
    foreign = valid & ~_pooled(lattices, "is_trusted")
    # Debris is no class, and neither are the brightest of things that glow.
    if foreign.sum() < _DEBRIS * valid.sum() or np.isfinite(light.lighting.knee).all():
        pure &= ~foreign
    rows = np.nan_to_num(light.rows[pure if pure.any() else valid])
    noise = _noise(transform, rows.shape[1])
    if settings.k is None:
        least = 2 if _pooled(lattices, "stands_out").any() else 1
        return max(least, count_classes(rows, noise, _MOST_AUTO))
    count = count_classes(rows, noise, settings.k, strictly=False)
    if transform.is_live:  # a clear step in lightness counts, however noisy the hue
        count = max(count, count_classes(rows, noise, settings.k))
    if is_drawing:
        flats = np.vstack([x.colors[x.is_flat & (x.weights > 0)] for x in lattices])
        count = max(count, len(np.unique(flats, axis=0)))
    return min(count, settings.k)


def _fit(
    lattices: list[Lattice], settings: Settings, transform: Transform, k: int
) -> tuple[Model, Light]:
    """With as much of a field of uneven light as it has earned."""
    axis = transform.scaling.light_axis()
    if COLOR not in transform.features:
        axis = axis[:0]
    colors = np.vstack([x.values[x.is_trusted] for x in lattices])
    lighting = Lighting.learn(colors[:, : len(axis)], axis, transform.noise, k)

    def em(strength: float) -> tuple[Model, Light]:
        own = replace(lighting, width=transform.light_width, strength=strength or 1)
        light = Light(own, [(x.values, x.weights * x.trust, x.stride) for x in lattices])
        if strength:
            light.guess()
        model = _start(light, lattices, settings, transform, k)
        q = np.zeros((len(light.rows), model.k), np.float32)
        relight = light.relight if strength else None
        steps = mean_field(
            light.points(), model, q, (), (1.0,) * STEPS, free_shares=True, relight=relight
        )
        flattens = bool(strength) and settings.flatten
        return replace(last(steps).model, lighting=own, flattens=flattens), light

    if settings.flatten is not None or not len(axis):
        return em(float(bool(settings.flatten)))
    (plain, even), (flattening, uneven) = fits = thread_map(em, (0.0, 1.0))
    power = 0.5 if k <= 2 else 1.0  # more classes could share out what a field has eaten
    ratio = uneven.misfit(flattening, power) / even.misfit(plain, power)
    helps = _HELPS_BANDS if k > 2 and len(axis) > 1 else _HELPS
    strength = float(np.interp(ratio, helps, (1, 0)))
    return em(strength) if 0 < strength < 1 else fits[int(strength)]


def _start(
    light: Light, lattices: list[Lattice], settings: Settings, transform: Transform, k: int
) -> Model:
    """It also sets the sample weights."""
    valid = light.weights > 0
    rows, weights = np.nan_to_num(light.rows[valid]), light.weights[valid].astype(float)
    if k > 2:
        weights[_pooled(lattices, "is_clipped")[valid]] *= _CLIPPED
    stands_out = _pooled(lattices, "stands_out")[valid]
    share = np.average(stands_out, weights=weights)
    emphasis = np.where(stands_out, max(1, _SEEN / (share or 1)), 1)
    emphasised = by_rarity(rows, weights * emphasis) if k > 2 else weights * emphasis
    classes = split_into(rows, emphasised, k, _noise(transform, rows.shape[1]))
    if k > 2:  # under the weights that EM will have, or it would start between two optima
        classes = settled(rows, emphasised, classes)
    light.sample_weights[valid] = weights = by_rarity(rows, weights)

    rules = rules_for(settings, transform, rows.shape[1])
    gaussians = gaussians_by(classes, rows, weights, classes.max() + 1, rules.reg_covar or 0.0)
    gaussians = with_tempered_shares(tied(rules.enforce(gaussians.normalised(), gaussians)))
    return Model.one_each(settings, transform, gaussians)


def _noise(transform: Transform, d: int) -> np.ndarray:
    """(d,): the noise that is left in each feature, as far as it is known."""
    known = transform.noise if COLOR in transform.features else np.zeros(0)
    known = known * (_RESIDUAL_NOISE if transform.denoises else 1)
    return np.r_[known, np.zeros(d - len(known))]


def _pooled(lattices: list[Lattice], name: str) -> np.ndarray:
    return np.concatenate([getattr(lattice, name).ravel() for lattice in lattices])
