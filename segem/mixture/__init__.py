"""The mixture engine. It knows vectors, and nothing of images."""

from segem.mixture._em import EM, Fit
from segem.mixture._gaussian_mixture import GaussianMixture, kmeans
from segem.mixture._inputs import as_rows, shaped, stored_parameters
from segem.mixture._m_step import FAMILIES, Rules
from segem.mixture._parameters import Parameters, Statistics, outer
from segem.mixture._points import Points
from segem.mixture._split_merge import escape
from segem.mixture._starts import start
from segem.mixture._units import Units

__all__ = ["GaussianMixture", "kmeans"]
