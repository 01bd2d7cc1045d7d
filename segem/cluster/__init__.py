"""The methods beside the mixture, as objects for `segment_image(..., method=...)`."""

from segem._core import Affinity, Hierarchical, KMeans, Spectral
from segem.cluster._method import Hierarchy as Hierarchy, clustered as clustered

__all__ = ["Affinity", "Hierarchical", "Hierarchy", "KMeans", "Spectral"]
