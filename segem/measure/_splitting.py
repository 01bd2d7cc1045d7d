"""Parting objects that touch, by a watershed of the distance from the background.

It works in any number of dimensions. Lengths are in the pixel's shortest side, and a "ball" is a
disc in a plane.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from segem._ops import basins, components, distances, grown, label_counts, sample_indices, smoothed
from segem._util import over_strips

# Tuned on nuclei, and on drawn rods and discs. Lengths are in radii of the typical object, and
# sizes in balls of that radius. A neck is a share and a dip, as `basins` takes them.
_PLAIN_NECK = 0.8, 0.5  # one that parts things whatever their size
_SLIGHT_NECK = 0.97, 0.1  # of the distance times the root of the likeness
_TYPICAL = 0.6  # the share of the mask that lies in thinner lobes than the typical one
_MANY, _USUAL = 5, 0.7  # so many compact lobes have a usual size, at this quantile
_OUTSIZE = 2.2  # times as thick as that
_HOLE = 1.0  # a smaller one is a blemish, such as a pale patch in a nucleus
_ROUNDS = 2  # of filling holes
_WALLED = 0.6  # of a gap's rim
_SHAPE_BLUR, _LIKENESS_BLUR = 0.2, 0.3
_LEAST_LIKE = 0.05
_THIN = 0.35  # a speck is thinner than this, and smaller than the typical ball
_LIKE = 0.8  # a small thing is no speck if it is round, and this like the others
# A kind of shape: the most of its own inscribed discs that it holds, and its least depth in pixels.
_ROUND = 1.6, 2.0
_COMPACT = 3.0, 3.0  # has a say in the usual size
_NO_SPECK = 3.0, 5.0
_SLENDER = 5  # a lobe of more of its own balls is a rod, whose slight necks mean nothing

_SURROUND = 5  # pixels
_SAMPLE = 2**14
# In robust deviations. Classes that are nearer than this differ in something else, such as texture.
_APART = 1.5


@dataclass(frozen=True)
class Splitter:
    """What is learnt of one class's objects from some patches, and then serves for any.

    Attributes
    ----------
    radius : float
        Of the typical object.
    largest_hole : float
    reach : float
        How far around a pixel one must see to know its object.
    contrast : (origin, axis) or None
        The bands' `(values - origin) @ axis` is a pixel's likeness: 1 on a typical pixel of the
        mask, and 0 on a typical one beside it. None if the bands do not tell the two apart.
    """

    radius: float
    largest_hole: float
    reach: float
    contrast: tuple[np.ndarray, np.ndarray] | None

    @classmethod
    def fit(cls, patches: Sequence["Patch"]) -> Self:
        """Holes make things look small, and the things' size says what a hole is; so it repeats."""
        ndim = patches[0].mask.ndim
        for _ in range(_ROUNDS):
            largest_hole = _HOLE * _ball(_typical_radius(patches), ndim)
            for patch in patches:
                patch.fill(largest_hole)
        radius = _typical_radius(patches)
        # A rod shows for what it is only over a length. Other things are two radii across.
        thickest = _typical_radius(patches, 0.95)
        has_rods = any(patch.lobes.is_rod.any() for patch in patches)
        reach = (8 if has_rods else 3) * thickest + 4 * max(1, _LIKENESS_BLUR * radius)
        return cls(radius, largest_hole, reach, _contrast(patches))

    def split(self, patch: "Patch") -> tuple[np.ndarray, int, np.ndarray, np.ndarray]:
        """Ids from 1, their count, and each pixel's depth and likeness. It uses the patch up."""
        patch.fill(self.largest_hole)
        depths, lobes, is_rod = patch.lobes.depths, patch.lobes.ids, patch.lobes.is_rod
        rods = lobes * is_rod[lobes] if is_rod.any() else None
        del lobes, patch.lobes, patch.gaps
        likeness = self._likeness(patch)
        heights = smoothed(likeness, max(1, _LIKENESS_BLUR * self.radius), patch.spacing)
        heights = np.sqrt(heights.clip(_LEAST_LIKE, None, out=heights), out=heights)
        heights *= smoothed(depths, max(1, _SHAPE_BLUR * self.radius), patch.spacing)
        ids, count = _cut(heights, depths > 0, _SLIGHT_NECK, patch.spacing, rods)
        ids *= patch.mask | patch.fillable
        return ids, count, depths, likeness

    def is_speck(
        self, sizes: np.ndarray, radii: np.ndarray, likeness: np.ndarray, ndim: int
    ) -> np.ndarray:
        """Whether each object looks like debris, given its greatest depth and mean likeness."""
        is_small = (radii < _THIN * self.radius) & (sizes < _ball(self.radius, ndim))
        is_sound = _is(_ROUND, sizes, radii, ndim) & (likeness > _LIKE)
        return is_small & ~is_sound & ~_is(_NO_SPECK, sizes, radii, ndim)

    def _likeness(self, patch: "Patch") -> np.ndarray:
        """It is the mask itself where the bands say nothing."""
        likeness = patch.mask.astype(np.float32)
        if self.contrast:
            origin, axis = self.contrast

            def fill(rows: slice, values: np.ndarray) -> None:
                along = (values - origin) @ axis
                np.copyto(likeness[rows], along, where=np.isfinite(along) & patch.valid[rows])

            patch.over_bands(fill)
        return likeness


class Patch:
    """A window of one class's mask, with the holes that were filled so far.

    Parameters
    ----------
    labels : ndarray
        The window's; 0 is void.
    label, classes
        The class, and all that are searched. Their pixels fill no hole.
    bands : function
        Gives the (..., C) floats in a strip along the window's first axis, NaN where missing.
    """

    def __init__(
        self,
        labels: np.ndarray,
        label: int,
        classes: Sequence[int],
        bands: Callable[[slice], np.ndarray],
        spacing: Sequence[float],
    ) -> None:
        self.mask, self.valid = labels == label, labels > 0
        self.fillable = self.valid & ~np.any([labels == other for other in classes], 0)
        self.spacing, self._bands = spacing, bands
        self.lobes, self._filled = _Lobes.of(self.mask, spacing), 0
        self.gaps, count = components(~self.mask, corners=False)
        is_closed = np.arange(count + 1) > 0
        for axis in range(labels.ndim):  # a gap at the border may go on beyond it
            is_closed[self.gaps.take([0, -1], axis)] = False
        sizes = np.append(0, label_counts(self.gaps, count)) * math.prod(spacing)
        self._hole_sizes = np.where(is_closed & ~self._lies_between(is_closed), sizes, np.inf)

    def fill(self, largest: float) -> None:
        is_hole = self._hole_sizes < largest
        if is_hole.sum() != self._filled:
            del self.lobes
            self.lobes = _Lobes.of(self.mask | is_hole[self.gaps], self.spacing)
            self._filled = is_hole.sum()

    def over_bands(self, function: Callable[[slice, np.ndarray], Any]) -> list[Any]:
        first = self._bands(slice(0, 1))
        shape = len(self.mask), self.mask[0].size, first.shape[-1]
        return over_strips(lambda rows: function(rows, self._bands(rows)), shape)

    def samples(self, count: int) -> list[np.ndarray]:
        """The (n, C) values of about `count` pixels of the mask, and of as many beside it."""
        around = grown(self.mask, _SURROUND, self.spacing) & self.valid & ~self.mask
        both = [sample_indices(x, count, np.random.default_rng(0)) for x in (self.mask, around)]

        def taken(rows: slice, values: np.ndarray) -> list[np.ndarray]:
            ends = np.multiply([rows.start, rows.stop], self.mask[0].size)
            values = values.reshape(-1, values.shape[-1])
            return [values[at[slice(*at.searchsorted(ends))] - ends[0]] for at in both]

        found = (np.vstack(part, dtype=float) for part in zip(*self.over_bands(taken), strict=True))
        return [values[np.isfinite(values).all(1)] for values in found]

    def _lies_between(self, is_closed: np.ndarray) -> np.ndarray:
        """Whether each closed gap is walled by several round things, as among packed grains."""
        gaps, lobes = self.gaps.ravel(), self.lobes.ids.ravel()
        inside, pairs = np.flatnonzero(is_closed[gaps]), []
        for stride in np.cumprod([1, *self.mask.shape[:0:-1]]):
            for step in -stride, stride:
                rim = inside[gaps[inside + step] == 0]
                pairs.append([gaps[rim], lobes[rim + step]])
        gap, wall = np.hstack(pairs)
        is_round = _is(_ROUND, self.lobes.sizes, self.lobes.radii, self.mask.ndim)[wall]
        one_wall = np.zeros(len(is_closed), np.int32)
        one_wall[gap] = wall
        rim, rounded, others = (
            np.bincount(gap, x, len(is_closed)) for x in (None, is_round, wall != one_wall[gap])
        )
        return (rounded > _WALLED * rim) & (others > 0)


@dataclass(frozen=True)
class _Lobes:
    """A mask, cut at its plain necks. `radii` and `sizes` have an entry for the background too."""

    depths: np.ndarray
    ids: np.ndarray
    radii: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, mask: np.ndarray, spacing: Sequence[float]) -> Self:
        depths = distances(mask, spacing)
        ids, count = _cut(smoothed(depths, 1, spacing), mask, _PLAIN_NECK, spacing)
        radii = np.zeros(count + 1, np.float32)
        np.maximum.at(radii, ids[mask], depths[mask])
        return cls(depths, ids, radii, np.append(0, label_counts(ids, count)) * math.prod(spacing))

    @property
    def is_rod(self) -> np.ndarray:
        return self.sizes > _SLENDER * _ball(self.radii, self.ids.ndim)


def _cut(
    heights: np.ndarray,
    mask: np.ndarray,
    neck: tuple[float, float],
    spacing: Sequence[float],
    rods: np.ndarray | None = None,
) -> tuple[np.ndarray, int]:
    """The dip allows for the stairs in an outline, and those are as high as a slice is thick."""
    return basins(heights, mask, neck[0], neck[1] * max(spacing), rods)


def _typical_radius(patches: Sequence[Patch], share: float = _TYPICAL) -> float:
    """Among many compact things, a few large ones count no more than the others."""
    radii = np.concatenate([patch.lobes.radii for patch in patches])
    weights = sizes = np.concatenate([patch.lobes.sizes for patch in patches])
    compact = _is(_COMPACT, sizes, radii, patches[0].mask.ndim)
    if compact.sum() >= _MANY:
        radius, size = np.quantile([radii[compact], sizes[compact]], _USUAL, axis=1).T
        weights = np.where(radii > _OUTSIZE * radius, size, sizes)
    return float(np.quantile(radii, share, weights=weights, method="inverted_cdf"))


def _contrast(patches: Sequence[Patch]) -> tuple[np.ndarray, np.ndarray] | None:
    samples = (patch.samples(_SAMPLE // len(patches)) for patch in patches)
    inner, outer = map(np.vstack, zip(*samples, strict=True))
    if not (len(inner) and len(outer)):
        return None
    origin = np.median(outer, axis=0)
    gap = np.median(inner, axis=0) - origin
    axis = gap / (gap @ gap or np.inf)
    deviation = 1.48 * np.median(np.abs((inner - origin) @ axis - 1))
    return None if deviation * _APART > 1 else (origin, axis)


def _is(kind: tuple[float, float], sizes: np.ndarray, radii: np.ndarray, ndim: int) -> np.ndarray:
    """In space, a body may be as much wider than its inscribed ball as it may in a plane."""
    return (sizes < kind[0] ** (ndim / 2) * _ball(radii, ndim)) & (radii >= kind[1])


def _ball(radius: Any, ndim: int) -> Any:
    return math.pi ** (ndim / 2) / math.gamma(ndim / 2 + 1) * radius**ndim
