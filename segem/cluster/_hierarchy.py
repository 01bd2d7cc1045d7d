"""`Hierarchy`: a tree of merges that can be cut anywhere."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from segem._checks import whole_number
from segem.cluster._linkages import cut
from segem.result import Segmentation


@dataclass(frozen=True, eq=False, repr=False)
class Hierarchy:
    """The tree behind `method="hierarchical"`. Segmenters make these.

    Attributes
    ----------
    linkage : (n - 1, 4) float64
        The merges of n leaves in SciPy's form, with rising heights, as for its `dendrogram`.
    leaves : (H, W) uint8
        The finest regions, from 1 to n, and 0 where the image is void.
        Region i + 1 is leaf i of `linkage`.
    """

    linkage: np.ndarray
    leaves: np.ndarray
    _paint: Callable[[np.ndarray, int], Segmentation]  # takes each leaf's group, and k

    def cut(self, k: int) -> Segmentation:
        """The result with k segments, from 1 to n. Its borders are those of any finer cut."""
        k = whole_number("k", k, 1, len(self.linkage) + 1)
        return replace(self._paint(cut(self.linkage, k), k), hierarchy=self)

    def __repr__(self) -> str:
        return f"<Hierarchy of {len(self.linkage) + 1} leaves>"
