"""The methods beside the mixture, as objects for `segment_image(..., method=...)`."""

from segem.cluster._hierarchy import Hierarchy
from segem.cluster._methods import Affinity, Hierarchical, KMeans, Spectral

__all__ = ["Affinity", "Hierarchical", "Hierarchy", "KMeans", "Spectral"]
