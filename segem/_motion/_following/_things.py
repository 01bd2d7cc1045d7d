"""The pieces of a mask: which of them are one thing."""

from collections.abc import Iterator

import cv2
import numpy as np

from segem._ops import filled_in

_GAP = 0.25  # of the size of the pieces beside it: what a post may hide of one object
_SPECK = 0.02  # of the largest thing's area
_MOST_THINGS = 32
_REACH = 0.5  # of the size of an object: how far off a part may come out from behind something
_FAINT = 0.2  # a probability that still joins two parts


def things_in(mask: np.ndarray) -> Iterator[np.ndarray]:
    """Part an (H, W) bool mask where it has wide gaps. A speck goes with the nearest thing."""
    _, pieces, measures, _ = cv2.connectedComponentsWithStats(mask.view(np.uint8))
    reach = (_GAP / 2 * np.sqrt(measures[:, cv2.CC_STAT_AREA]))[filled_in(pieces, mask)]
    groups = cv2.connectedComponents((_distances(mask) <= reach).view(np.uint8))[1] * mask
    areas = np.bincount(groups[mask])
    kept = [n for n in np.argsort(-areas)[:_MOST_THINGS] if areas[n] >= _SPECK * areas.max()]
    groups = filled_in(groups, np.isin(groups, kept))
    return (mask & (groups == number) for number in kept)


def joined_to(expected: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """A soft mask without its pieces that are near nothing `expected`. Those are look-alikes."""
    is_near = _distances(expected) <= _REACH * np.sqrt(np.count_nonzero(expected))
    count, pieces = cv2.connectedComponents((mask > _FAINT).view(np.uint8))
    is_kept = np.bincount(pieces[is_near], minlength=count) > 0
    is_kept[0] = True
    return np.ascontiguousarray(mask * is_kept[pieces])


def _distances(mask: np.ndarray) -> np.ndarray:
    return cv2.distanceTransform((~mask).view(np.uint8), cv2.DIST_L2, 3)
