"""k-means, as the limit of the mixture."""

from typing import Any

from segem.mixture._gaussian_mixture import GaussianMixture


def kmeans(
    X: Any,
    n_clusters: int,
    *,
    sample_weight: Any = None,
    means_init: Any = None,
    n_init: int = 3,
    max_iter: int = 300,
    random_state: Any = 0,
) -> GaussianMixture:
    """Cluster the rows of X by Lloyd's algorithm, on the mixture's engine.

    k-means is hard EM with equal weights and one spherical covariance, both frozen. The result
    is that mixture: `means_` are the centres, and `predict` gives the nearest.

    Examples
    --------
    >>> kmeans([[0], [1], [10], [11]], 2, means_init=[[0], [9]]).means_.ravel()
    array([ 0.5, 10.5])
    """
    model = GaussianMixture(
        n_clusters,
        covariance_type="spherical",
        frozen=("weights", "covariances"),
        hard=True,
        tol=1e-9,
        means_init=means_init,
        n_init=n_init,
        max_iter=max_iter,
        random_state=random_state,
    )
    return model.fit(X, sample_weight=sample_weight)
