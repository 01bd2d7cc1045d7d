"""Fitting by pixels, without marks: one Gaussian a class, on the lattices of one image or many."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from segem._core import COLOR, Settings
from segem._inference import last, mean_field, tied, unknown
from segem._ops import (
    VISIBLE,
    Grid,
    Window,
    as_float,
    between,
    blur,
    count_classes,
    despeckled,
    gaussians_by,
    length,
    nearest_indices,
    padded,
    resize_window,
    settled,
    shape_within,
    split_into,
    where,
)
from segem._pixels._features import LATTICE_STRIDE, PixelFeatures, PixelTransform
from segem._pixels._gain_field import GainField, IntensityTransform, Lattice
from segem._pixels._model import STEPS, PixelModel
from segem._util import thread_map, tiles
from segem.mixture import Parameters

# Tuned on the even-numbered specimens, with and without debris.
_FOREIGN = 0.5, 1.0  # spans beyond the typical range at which a pixel may be, and surely is
_DISTRUST = 0.02  # what such a pixel counts for
_DRAWING = 0.85  # the share of flat pixels from which a picture is drawn, and has no noise
_STANDS_OUT = 25.0  # colour units
_BEYOND_NOISE = 6.0
_SURROUNDINGS, _ENOUGH = 5.0, 30  # points
TEMPERATURE = 2.0  # denoised neighbours are not independent evidence
_HELPS = 0.75, 0.92  # the misfit with the field over that without: where it counts fully, and not
_HELPS_BANDS = 0.45, 0.7  # kinds of land or stain vary from place to place, under even light too
_HELPS_VOLUMES = 1.12, 1.25  # their field is too wide to eat much, and their gain is seldom even
_CLIPPED = 0.1  # what a clipped pixel counts for, or it would claim a third class of its own
_SEEN = 0.02  # what stands out counts for this share at the start, however rare it is
_DEBRIS = 0.015  # the most that it covers
_MOST_AUTO = 6
_RESIDUAL_NOISE = 0.5  # the share that denoising leaves, at most
# A point weighs by the number in its bin of colour, to minus this. Tuned on the sandstone.
_BIN, _CROWDING = 8.0, 0.3


@dataclass(frozen=True)
class Sample(Lattice):
    """An image's lattice, whose weights add up to 1, and some facts about each point.

    Attributes
    ----------
    stands_out
        Whether it is far from its surroundings. If few are, points move to the pixels that are.
    trust
        The mixture's outlier component. Debris is labelled like any pixel, but counts for little in
        the fit, and so gets a class only if nothing else needs it.
    is_pure, is_flat, is_clipped
        Whether a pixel is no mixture of its neighbours; whether it equals them; and whether it does
        so at an end of the range, in a picture that has noise elsewhere.
    colors : (..., c)
        As they were before any denoising.
    brightness
        The mean of its stored bands.
    purity
        How much it says of its class.
    """

    stands_out: np.ndarray
    trust: np.ndarray
    is_pure: np.ndarray
    is_flat: np.ndarray
    is_clipped: np.ndarray
    colors: np.ndarray
    brightness: np.ndarray
    purity: np.ndarray

    @classmethod
    def of(cls, features: PixelFeatures) -> Self:
        values, area, source = features.values, features.area, features.source
        indices = features.points.copy()
        stands_out = np.zeros(area.shape, bool)
        if features.transform.colors and features.transform.is_sparse:
            background = blur(features.lattice[COLOR], (_SURROUNDINGS,) * area.ndim)
            stands_out = (length(features.lattice[COLOR] - background) > _far(features)) & (
                area > 0
            )
            if stands_out.sum() < _ENOUGH and features.grid.stride > 1:
                cells, found, shares = _rare_points(features, background)
                values, area = values.copy(), area.copy()
                indices[cells], area[cells], stands_out[cells] = found, shares * area[cells], True
                if len(found):
                    values[cells] = features.at(found)
        scaling, stored = features.scaling, source.at(source.neighbours(indices.ravel()))
        own, *others = around = scaling(stored)
        mixed = np.max(
            [between(a, own, b) for a, b in zip(others[::2], others[1::2], strict=True)], 0
        )
        is_pure = mixed <= VISIBLE + 2 * np.linalg.norm(features.transform.noise)
        is_flat, excess = (around == own).all((0, 2)), scaling.excess(stored[:1])[0]
        is_clipped = (
            is_flat & (excess > -0.01) & (np.average(is_flat, None, area.ravel()) < _DRAWING)
        )
        trust = np.interp(excess, _FOREIGN, (1, _DISTRUST))
        brightness = np.nan_to_num(as_float(stored[0], scaling.nodata)).mean(1, float)
        purity = features.purity
        if stands_out.any():  # small things are all slope, and keep their weight
            purity = purity * np.where(
                stands_out, max(1, purity[area > 0].mean() / purity[stands_out].mean()), 1
            )
        facts = trust, is_pure, is_flat, is_clipped, own.copy(), brightness, purity.ravel()
        shaped = (x.reshape(*area.shape, *x.shape[1:]) for x in facts)
        return cls(
            values, area / area.sum(), features.grid.stride, source.aspect, stands_out, *shaped
        )

    @property
    def is_trusted(self) -> np.ndarray:
        return (self.weights > 0) & (self.trust >= min(0.5, self.trust[self.weights > 0].max()))

    @property
    def is_drawing(self) -> bool:
        return bool(self.weights[self.is_flat].sum() > _DRAWING)

    def within(self, points: float, rng: np.random.Generator) -> Self:
        """About so many points: sparser, as far as the light allows, and then only a part."""
        shape, valid = self.weights.shape, np.count_nonzero(self.weights)
        share = min(1, max(points / valid, (self.stride / LATTICE_STRIDE) ** len(shape)))
        thinned = shape_within(shape, share * self.weights.size)
        kept = map(nearest_indices, thinned, shape)
        centre = np.unravel_index(rng.choice(np.flatnonzero(self.weights)), shape)
        part = shape_within(thinned, points * self.weights.size / valid)
        some = np.ix_(*map(_around, kept, centre, part))
        if not self.weights[some].any():
            return self
        arrays: dict[str, Any] = {
            n: x[some] for n, x in vars(self).items() if isinstance(x, np.ndarray)
        }
        arrays["weights"] /= arrays["weights"].sum()
        return replace(self, stride=self.stride * Grid(shape, thinned).stride, **arrays)


def _around(indices: np.ndarray, centre: int, count: int) -> np.ndarray:
    start = np.clip(np.searchsorted(indices, centre) - count // 2, 0, len(indices) - count)
    return indices[start : start + count]


def _far(features: PixelFeatures) -> float:
    """From how far a pixel stands out of its surroundings."""
    noise = 0.0 if features.transform.denoises else np.linalg.norm(features.transform.noise)
    return max(_STANDS_OUT, _BEYOND_NOISE * float(noise))


def _rare_points(
    features: PixelFeatures, background: np.ndarray
) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
    """What stands out between the points: its cells, and its best pixel and share in each."""
    source, grid = features.source, features.grid

    def search(window: Window) -> tuple[np.ndarray, np.ndarray]:
        around, inner = padded(window, 1, source.shape)
        gaps = features.blocks_in(around)[COLOR] - resize_window(background, source.shape, around)
        gaps = despeckled(length(gaps))[inner]
        found = where(gaps > _far(features))
        places = [own + part.start for own, part in zip(found, window, strict=True)]
        return np.ravel_multi_index(places, source.shape), gaps[found]

    found, gaps = np.hstack(thread_map(search, tiles(source.shape, source.tile)))
    found = found[np.argsort(-gaps)].astype(int)
    cells = np.ravel_multi_index(grid.over(found), grid.shape)
    cells, best, counts = np.unique(cells, return_index=True, return_counts=True)
    return (
        np.unravel_index(cells, grid.shape),
        found[best],
        np.minimum(1, counts / grid.stride ** len(grid.shape)),
    )


def fit_classes(
    samples: list[Sample], settings: Settings, transform: PixelTransform, at_most: bool = False
) -> PixelModel:
    """A model of k classes, darkest first; of fewer, if the images do not have that many.

    With `at_most`, they must also differ by more than noise.
    """
    k, is_drawing = settings.k, all(sample.is_drawing for sample in samples)
    if transform.is_blank:
        k = 1
    elif k is None or is_drawing or at_most:
        k = _count(samples, settings, transform, is_drawing)
    model, field = _fit(samples, settings, transform, k)
    found, weights = field.points().assign(model.gaussians), _pooled(samples, "weights")
    areas = np.bincount(found, weights, model.k) / len(samples)
    # A Gaussian that wins no point would be a label that no pixel ever has.
    kept = np.flatnonzero((areas > 0) & (areas >= min(settings.trim, areas.max())))
    brightness = np.bincount(found, weights * _pooled(samples, "brightness"))[kept] / areas[kept]
    if transform.axes > 2:  # its pure voxels set the means, but say nothing of the classes' shares
        model = replace(model, gaussians=replace(model.gaussians, weights=areas))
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
    samples: list[Sample], settings: Settings, transform: PixelTransform, is_drawing: bool
) -> int:
    """How many classes there are. Given k, how many of them are more than edges or noise."""
    _, field = _fit(samples, settings, transform, 2)
    valid = _pooled(samples, "weights") > 0
    pure = valid & _pooled(samples, "is_pure")
    foreign = valid & ~_pooled(samples, "is_trusted")
    # Debris is no class, and neither are the brightest of things that glow.
    if foreign.sum() < _DEBRIS * valid.sum() or np.isfinite(field.intensity.knee).all():
        pure &= ~foreign
    rows = np.nan_to_num(field.rows[pure if pure.any() else valid])
    noise = _noise(transform, rows.shape[1])
    if settings.k is None:
        least = 2 if _pooled(samples, "stands_out").any() else 1
        return max(least, count_classes(rows, noise, _MOST_AUTO))
    # A clear step in lightness counts, however noisy the hue.
    count = max(count_classes(rows, noise, settings.k, strictly) for strictly in (False, True))
    if is_drawing:
        flats = np.vstack([x.colors[x.is_flat & (x.weights > 0)] for x in samples])
        count = max(count, len(np.unique(flats, axis=0)))
    return min(count, settings.k)


def _fit(
    samples: list[Sample], settings: Settings, transform: PixelTransform, k: int
) -> tuple[PixelModel, GainField]:
    """With as much of a field of uneven light as it has earned."""
    axis = transform.scaling.light_axis()
    if COLOR not in transform.features:
        axis = axis[:0]
    colors = np.vstack([x.values[x.is_trusted] for x in samples])[:, : len(axis)]
    if transform.axes > 2 and k > 2:  # the classes are materials, whose mixtures are linear
        intensity = IntensityTransform.linear(colors, axis)
    else:
        intensity = IntensityTransform.learn(colors, axis, transform.noise, k)

    def em(strength: float) -> tuple[PixelModel, GainField]:
        own = replace(
            intensity,
            width=transform.light_width,
            strength=strength or 1,
            is_pinned=transform.axes > 2,
        )
        field = GainField(own, [replace(x, weights=x.weights * x.trust) for x in samples])
        if strength:
            field.guess()
        model = _start(field, samples, settings, transform, k)
        q = unknown(field.weights.shape, model)
        relight = field.relight if strength else None
        steps = mean_field(
            field.points(),
            model,
            q,
            (),
            (1.0,) * STEPS,
            shares=lambda _, moved: _with_tempered_shares(moved),
            correct=relight,
        )
        flattens = bool(strength) and settings.flatten
        return replace(last(steps).model, intensity=own, flattens=flattens), field

    if settings.flatten is not None or not len(axis):
        return em(float(bool(settings.flatten)))
    (plain, even), (flattening, uneven) = fits = thread_map(em, (0.0, 1.0))
    power = 0.5 if k <= 2 else 1.0  # more classes could share out what a field has eaten
    ratio = uneven.misfit(flattening, power) / even.misfit(plain, power)
    helps = _HELPS_BANDS if k > 2 and len(axis) > 1 else _HELPS
    helps = _HELPS_VOLUMES if transform.axes > 2 else helps
    strength = float(np.interp(ratio, helps, (1, 0)))
    return em(strength) if 0 < strength < 1 else fits[int(strength)]


def _start(
    field: GainField, samples: list[Sample], settings: Settings, transform: PixelTransform, k: int
) -> PixelModel:
    """It also sets the sample weights."""
    valid = field.weights > 0
    rows, weights = np.nan_to_num(field.rows[valid]), field.weights[valid].astype(float)
    weights *= _pooled(samples, "purity")[valid]
    if k > 2:
        weights[_pooled(samples, "is_clipped")[valid]] *= _CLIPPED
    stands_out = _pooled(samples, "stands_out")[valid]
    share = np.average(stands_out, weights=weights)
    emphasis = np.where(stands_out, max(1, _SEEN / (share or 1)), 1)
    emphasised = by_rarity(rows, weights * emphasis) if k > 2 else weights * emphasis
    classes = split_into(rows, emphasised, k, _noise(transform, rows.shape[1]))
    if k > 2:  # under the weights that EM will have, or it would start between two optima
        classes = settled(rows, emphasised, classes)
    field.sample_weights[valid] = weights = by_rarity(rows, weights)

    rules = PixelModel.rules(settings, rows.shape[1])
    gaussians = gaussians_by(classes, rows, weights, classes.max() + 1, rules.reg_covar or 0.0)
    gaussians = _with_tempered_shares(tied(rules.enforce(gaussians.normalised(), gaussians)))
    return PixelModel.one_each(settings, transform, gaussians)


def _noise(transform: PixelTransform, d: int) -> np.ndarray:
    """(d,): the noise that is left in each feature, as far as it is known."""
    known = transform.noise if COLOR in transform.features else np.zeros(0)
    known = known * (_RESIDUAL_NOISE if transform.denoises else 1)
    return np.r_[known, np.zeros(d - len(known))]


def _pooled(samples: list[Sample], name: str) -> np.ndarray:
    return np.concatenate([getattr(sample, name).ravel() for sample in samples])


def _with_tempered_shares(gaussians: Parameters) -> Parameters:
    """Shares that count only as far as the classes are distinct.

    Within one hump of the histogram, the smaller class would otherwise shrink into its tail.
    """
    within = gaussians.normalised().weights @ np.einsum("kdd->k", gaussians.covariances)
    distinct = 1 - within / np.trace(gaussians.collapsed().covariances[0])
    return replace(gaussians, weights=(gaussians.weights + 1e-9) ** distinct).normalised()


def by_rarity(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sample weights under which padding, or a vast background, claims no second class."""
    keys = np.floor(rows / _BIN) @ 61.0 ** np.arange(rows.shape[1])
    bins = np.unique(keys, return_inverse=True)[1]
    return weights * (np.bincount(bins, weights)[bins] + 1e-12) ** -_CROWDING
