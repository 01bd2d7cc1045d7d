"""The sample that a fit by pixels works on: a lattice of each image's full-size pixels."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from segem._core import COLOR, FeatureMap, Grid
from segem._ops import (
    Window,
    as_float,
    between,
    blur,
    despeckled,
    jittered_indices,
    length,
    nearest_indices,
    padded,
    resize_window,
    shape_within,
    where,
)
from segem._pipeline._splitting import VISIBLE
from segem._util import thread_map, tiles
from segem.features import LATTICE_STRIDE, FullSize, with_neighbours

# Tuned on the even-numbered specimens, with and without debris.
_FOREIGN = 0.5, 1.0  # spans beyond the typical range at which a pixel may be, and surely is
_DISTRUST = 0.02  # what such a pixel counts for
_DRAWING = 0.85  # the share of flat pixels from which a picture is drawn, and has no noise
_STANDS_OUT = 25.0  # colour units
_BEYOND_NOISE = 6.0
_SURROUND, _ENOUGH = 5.0, 30  # points


@dataclass(frozen=True)
class Lattice:
    """(h, w, d) feature vectors that lie `stride` pixels apart, and (h, w) facts about each.

    Attributes
    ----------
    weights
        The share of the image that each stands for; 0 on void.
    stands_out
        Whether it is far from its surroundings. If few are, points move to the pixels that are.
    trust
        The mixture's outlier component. Debris is labelled like any pixel, but counts for little in
        the fit, and so gets a class only if nothing else needs it.
    is_pure, is_flat, is_clipped
        Whether a pixel is no mixture of its neighbours; whether it equals them; and whether it does
        so at an end of the range, in a picture that has noise elsewhere.
    colors : (h, w, c)
        As they were before any denoising.
    brightness
        The mean of its stored bands.
    """

    stride: float
    values: np.ndarray
    weights: np.ndarray
    stands_out: np.ndarray
    trust: np.ndarray
    is_pure: np.ndarray
    is_flat: np.ndarray
    is_clipped: np.ndarray
    colors: np.ndarray
    brightness: np.ndarray

    @classmethod
    def of(cls, features: FeatureMap) -> Self:
        values, area = features.values, features.area
        indices = jittered_indices(features.grid.image, features.grid.shape)
        stands_out = np.zeros(area.shape, bool)
        if features.colors and features.transform.is_sparse:
            background = blur(features.blocks[COLOR], _SURROUND)
            stands_out = (length(features.blocks[COLOR] - background) > _far(features)) & (area > 0)
            if stands_out.sum() < _ENOUGH and features.grid.stride > 1:
                cells, found, shares = _rare_points(features, background)
                values, area = values.copy(), area.copy()
                indices[cells], area[cells], stands_out[cells] = found, shares * area[cells], True
                if len(found):
                    blocks = FullSize(features.source, features.transform, features.kept).at(found)
                    values[cells] = np.hstack(list(blocks.values()))
        scaling, stored = (
            features.pyramid.scaling,
            with_neighbours(features.source, indices.ravel()),
        )
        own, left, right, above, below = around = scaling(stored)
        mixed = np.maximum(between(left, own, right), between(above, own, below))
        is_pure = mixed <= VISIBLE + 2 * np.linalg.norm(features.transform.noise)
        is_flat, excess = (around == own).all((0, 2)), scaling.excess(stored[:1])[0]
        is_clipped = (
            is_flat & (excess > -0.01) & (np.average(is_flat, None, area.ravel()) < _DRAWING)
        )
        trust = np.interp(excess, _FOREIGN, (1, _DISTRUST))
        brightness = np.nan_to_num(as_float(stored[0], scaling.nodata)).mean(1, float)
        facts = trust, is_pure, is_flat, is_clipped, own.copy(), brightness
        shaped = (x.reshape(*area.shape, *x.shape[1:]) for x in facts)
        return cls(features.grid.stride, values, area / area.sum(), stands_out, *shaped)

    @property
    def is_trusted(self) -> np.ndarray:
        return (self.weights > 0) & (self.trust >= min(0.5, self.trust[self.weights > 0].max()))

    @property
    def is_drawing(self) -> bool:
        return bool(self.weights[self.is_flat].sum() > _DRAWING)

    def within(self, points: float, rng: np.random.Generator) -> Self:
        """About so many points: sparser, as far as the light allows, and then only a part."""
        shape, valid = self.weights.shape, np.count_nonzero(self.weights)
        share = min(1, max(points / valid, (self.stride / LATTICE_STRIDE) ** 2))
        thinned = shape_within(shape, share * self.weights.size)
        rows, columns = map(nearest_indices, thinned, shape)
        centre = np.unravel_index(rng.choice(np.flatnonzero(self.weights)), shape)
        part = shape_within(thinned, points * self.weights.size / valid)
        some = np.ix_(*map(_around, (rows, columns), centre, part))
        if not self.weights[some].any():
            return self
        arrays: dict[str, Any] = {f.name: getattr(self, f.name)[some] for f in fields(self)[1:]}
        arrays["weights"] /= arrays["weights"].sum()
        return replace(self, stride=self.stride * Grid(shape, thinned).stride, **arrays)


def _around(indices: np.ndarray, centre: int, count: int) -> np.ndarray:
    start = np.clip(np.searchsorted(indices, centre) - count // 2, 0, len(indices) - count)
    return indices[start : start + count]


def _far(features: FeatureMap) -> float:
    """From how far a pixel stands out of its surroundings."""
    noise = 0.0 if features.transform.denoises else np.linalg.norm(features.transform.noise)
    return max(_STANDS_OUT, _BEYOND_NOISE * float(noise))


def _rare_points(
    features: FeatureMap, background: np.ndarray
) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
    """What stands out between the points: its cells, and its best pixel and share in each."""
    source, grid = features.source, features.grid
    full_size = FullSize(source, features.transform, features.kept)

    def search(window: Window) -> tuple[np.ndarray, np.ndarray]:
        around, inner = padded(window, 1, source.shape)
        gaps = full_size.read(around)[COLOR] - resize_window(background, source.shape, around)
        gaps = despeckled(length(gaps))[inner]
        y, x = where(gaps > _far(features))
        return (y + window[0].start) * source.shape[1] + x + window[1].start, gaps[y, x]

    found, gaps = np.hstack(thread_map(search, tiles(source.shape, source.tile)))
    found = found[np.argsort(-gaps)].astype(int)
    cells = np.ravel_multi_index(grid.over(found), grid.shape)
    cells, best, counts = np.unique(cells, return_index=True, return_counts=True)
    return np.unravel_index(cells, grid.shape), found[best], np.minimum(1, counts / grid.stride**2)
