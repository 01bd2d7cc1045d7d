"""The things in a mask that may each go their own way."""

from collections.abc import Iterator

import cv2
import numpy as np

from segem._ops import filled_in

_GAP = 0.25  # of the largest piece's size: what a post before one object may hide of it
_SPECK = 0.05  # of the largest thing's area
_MOST_THINGS = 32


def things_in(mask: np.ndarray) -> Iterator[np.ndarray]:
    """Part an (H, W) bool mask where it has wide gaps. A speck goes with the nearest thing."""
    *_, measures, _ = cv2.connectedComponentsWithStats(mask.view(np.uint8))
    reach = _GAP / 2 * np.sqrt(measures[1:, cv2.CC_STAT_AREA].max())
    distances = cv2.distanceTransform((~mask).view(np.uint8), cv2.DIST_L2, 3)
    groups = cv2.connectedComponents((distances <= reach).view(np.uint8))[1] * mask
    areas = np.bincount(groups[mask])
    kept = [n for n in np.argsort(-areas)[:_MOST_THINGS] if areas[n] >= _SPECK * areas.max()]
    groups = filled_in(groups, np.isin(groups, kept))
    return (mask & (groups == number) for number in kept)
