"""The superpixels as the clusterers see them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Patches:
    """n patches: (n,) `areas` that add up to 1, and (n, d) mean features.

    `borders` is (n, n): the length of the border between two, and 0 unless they touch.
    """

    areas: np.ndarray
    means: np.ndarray
    borders: np.ndarray

    def __len__(self) -> int:
        return len(self.areas)

    @cached_property
    def distances(self) -> np.ndarray:
        """(n, n): the Euclidean distances between the means."""
        return np.array([np.linalg.norm(self.means - mean, axis=1) for mean in self.means])

    def trimmed(self, owners: np.ndarray, least: float) -> np.ndarray:
        """Each patch's group, after those under the `least` area have joined a neighbour."""
        while True:
            owners = renumbered(owners)
            members = np.eye(owners.max() + 1)[owners]
            areas = self.areas @ members
            small = areas.argmin()
            if areas[small] >= least or len(areas) == 1:
                return owners
            means = (members.T * self.areas) @ self.means / areas[:, None]
            gaps = np.linalg.norm(means - means[small], axis=1)
            gaps[members[:, small] @ self.borders @ members == 0] = np.inf
            gaps[small] = np.inf
            owners = np.where(owners == small, gaps.argmin(), owners)


def renumbered(owners: np.ndarray) -> np.ndarray:
    """The same groups, numbered from 0 with no number left out."""
    return np.unique(owners, return_inverse=True)[1].reshape(owners.shape)
