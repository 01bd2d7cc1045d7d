"""The mixture engine. It knows vectors, and nothing of images."""

from segem.mixture._gaussian_mixture import GaussianMixture
from segem.mixture._kmeans import kmeans

__all__ = ["GaussianMixture", "kmeans"]
