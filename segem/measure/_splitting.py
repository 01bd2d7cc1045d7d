"""Parting objects that touch, by a watershed of the distance from the background."""

from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from segem._ops import blur, label_counts, label_sums, resize
from segem.measure._flooding import Neck, flood

# Tuned on nuclei, and on drawn rods and discs. Lengths are in radii of the typical object, and
# areas in discs of that radius.
_PLAIN_NECK = Neck(0.8, 0.5)  # one that parts things whatever their size
_SLIGHT_NECK = Neck(0.97, 0.1)  # of the distance times the root of the likeness
_TYPICAL = 0.6  # the share of the area that lies in thinner lobes than the typical one
_HOLE = 1.0  # a smaller one is a blemish, such as a pale patch in a nucleus
_SLENDER = 5  # a lobe of more of its own discs is a rod, whose slight necks mean nothing
_BUMP = 0.4  # a thinner lobe belongs to its neighbour
_SHAPE_BLUR, _LIKENESS_BLUR = 0.2, 0.3
_THIN = 0.35  # a speck is thinner than this, and smaller than the typical disc
_LIKE = 0.8  # a small thing is no speck if it is round, and this like the others
_ROUND, _DEEP = 1.6, 2.0  # what is round: the most of its own discs, the least depth in pixels
_OVAL = 3.0  # the most of its own discs that a compact thing has
_SOLID, _NO_SPECK = 3.0, 5.0  # pixels: from these depths it has a say in the size, and is kept
_MANY, _USUAL = 5, 0.7  # so many have a usual size, at this quantile
_OUTSIZE = 2.2  # times as thick as that
_WALLED = 0.6  # of a gap's rim
_ROUNDS = 2  # of filling holes
_LEAST_LIKE = 0.05


@dataclass(frozen=True)
class Pieces:
    """(H, W) int32 `ids` from 1, and for each of them whether it looks like debris."""

    ids: np.ndarray
    is_speck: np.ndarray


def split(mask: np.ndarray, fillable: np.ndarray, likeness: np.ndarray) -> Pieces:
    """Part the things in a mask. Their small holes become part of them where that is `fillable`."""
    lobes = _without_holes(mask)
    radius, depths = lobes.typical_radius, lobes.depths
    rods = lobes.ids * (lobes.areas > _SLENDER * np.pi * lobes.radii**2)[lobes.ids]
    del lobes
    heights = _wide_blur(likeness, _LIKENESS_BLUR * radius)
    heights = np.sqrt(heights.clip(_LEAST_LIKE, None, out=heights), out=heights)
    heights *= _wide_blur(depths, _SHAPE_BLUR * radius)
    ids, radii = flood(heights, depths, _SLIGHT_NECK, (_BUMP, radius), rods)
    del heights, depths, rods
    ids *= mask | fillable

    sums, counts = label_sums(lambda rows: likeness[rows, :, None], ids, len(radii) - 1)
    areas, radii = counts[:, 0], radii[1:]
    is_sound = _is_round(areas, radii) & (sums[:, 0] > _LIKE * areas)
    is_sound |= _is_compact(areas, radii, _NO_SPECK)
    return Pieces(ids, (radii < _THIN * radius) & (areas < np.pi * radius**2) & ~is_sound)


@dataclass(frozen=True)
class _Lobes:
    """A mask, cut at its plain necks. `radii` and `areas` have an entry for the background too."""

    depths: np.ndarray
    ids: np.ndarray
    radii: np.ndarray
    areas: np.ndarray

    @classmethod
    def of(cls, mask: np.ndarray) -> Self:
        # The image's border is no background: an object that it cuts goes on beyond.
        depths = cv2.distanceTransform(mask.view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
        np.minimum(depths, max(mask.shape), out=depths)
        ids, radii = flood(blur(depths, 1), depths, _PLAIN_NECK)
        return cls(depths, ids, radii, np.append(0, label_counts(ids, len(radii) - 1)))

    @property
    def typical_radius(self) -> float:
        """Among many compact things, a few large ones count no more than the others."""
        weights, compact = self.areas, _is_compact(self.areas, self.radii, _SOLID)
        if compact.sum() >= _MANY:
            radius, area = np.quantile([self.radii[compact], self.areas[compact]], _USUAL, axis=1).T
            weights = np.where(self.radii > _OUTSIZE * radius, area, weights)
        return float(np.quantile(self.radii, _TYPICAL, weights=weights, method="inverted_cdf"))


def _without_holes(mask: np.ndarray) -> _Lobes:
    """Holes make things look small, and the things' size says what a hole is; so this repeats."""
    lobes, filled = _Lobes.of(mask), 0
    _, gaps, sizes, _ = cv2.connectedComponentsWithStats((~mask).view(np.uint8), connectivity=4)
    may_be_hole = ~_lies_between(gaps, len(sizes), lobes)
    for edge in (0, gaps[0], gaps[-1], gaps[:, 0], gaps[:, -1]):
        may_be_hole[edge] = False
    for _ in range(_ROUNDS):
        largest = _HOLE * np.pi * lobes.typical_radius**2
        is_hole = may_be_hole & (sizes[:, cv2.CC_STAT_AREA] < largest)
        if is_hole.sum() == filled:
            break
        del lobes
        lobes, filled = _Lobes.of(mask | is_hole[gaps]), is_hole.sum()
    return lobes


def _lies_between(gaps: np.ndarray, count: int, lobes: _Lobes) -> np.ndarray:
    """Whether each gap is walled by several round things, as among packed grains."""
    sides = (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])
    pairs = []
    for inner, outer in (*sides, *(side[::-1] for side in sides)):
        is_rim = (gaps[inner] > 0) & (gaps[outer] == 0)
        pairs.append([gaps[inner][is_rim], lobes.ids[outer][is_rim]])
    gap, wall = np.hstack(pairs)
    is_round = _is_round(lobes.areas, lobes.radii)[wall]
    one_wall = np.zeros(count, np.int32)
    one_wall[gap] = wall
    rim, rounded, others = (
        np.bincount(gap, x, count) for x in (None, is_round, wall != one_wall[gap])
    )
    return (rounded > _WALLED * rim) & (others > 0)


def _is_round(areas: np.ndarray, radii: np.ndarray) -> np.ndarray:
    return (areas < _ROUND * np.pi * radii**2) & (radii >= _DEEP)


def _is_compact(areas: np.ndarray, radii: np.ndarray, depth: float) -> np.ndarray:
    return (areas < _OVAL * np.pi * radii**2) & (radii >= depth)


def _wide_blur(values: np.ndarray, sigma: float) -> np.ndarray:
    """At a cost that does not grow with sigma."""
    step = int(sigma // 4)
    if step < 2:
        return blur(values, max(1, sigma))
    height, width = values.shape
    small = resize(values, (-(-height // step), -(-width // step)))
    return blur(resize(blur(small, sigma / step), (height, width)), step / 2)
