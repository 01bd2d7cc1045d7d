import numpy as np
import pytest
import scipy.cluster.hierarchy
import scipy.linalg
import scipy.sparse.csgraph
import sklearn.cluster
import sklearn.datasets
from sklearn.metrics import adjusted_rand_score

from segem.cluster import _algorithms
from segem.cluster._algorithms import (
    affinity_groups,
    cut_linkage,
    spectral_embedding,
    textbook_linkage,
)
from segem.cluster._superpixels import Superpixels

MEANS, BLOBS = sklearn.datasets.make_blobs(
    40, centers=[[0, 0], [0, 70], [100, 0], [100, 60]], cluster_std=4, random_state=0
)
SUPERPIXELS = Superpixels(np.full(40, 1 / 40), MEANS, 1 - np.eye(40))


@pytest.mark.parametrize("name", ["single", "complete", "average"])
def test_textbook_linkages_agree_with_scikit_learn(name):
    expected = sklearn.cluster.AgglomerativeClustering(9, linkage=name).fit_predict(MEANS)
    assert adjusted_rand_score(expected, cut_linkage(textbook_linkage(SUPERPIXELS, name), 9)) == 1


def test_divisive_splitting_agrees_with_bisecting_kmeans():
    linkage = textbook_linkage(SUPERPIXELS, "divisive")
    assert scipy.cluster.hierarchy.is_valid_linkage(linkage)
    assert linkage[-1, 2] == pytest.approx(np.sqrt(MEANS.var(0).sum()))
    for k in (2, 3, 4):
        bisecting = sklearn.cluster.BisectingKMeans(k, n_init=5, random_state=0)
        assert adjusted_rand_score(bisecting.fit_predict(MEANS), cut_linkage(linkage, k)) == 1


@pytest.mark.parametrize("name", ["unnormalized", "rw", "sym"])
def test_embeddings_are_the_eigenvectors_of_scipys_laplacians(name):
    weights = np.exp(-SUPERPIXELS.distances / 30) - np.eye(40)
    laplacian = scipy.sparse.csgraph.laplacian(weights, normed=name == "sym")
    expected = scipy.linalg.eigh(laplacian, np.diag(weights.sum(1)) if name == "rw" else None)[1]
    expected = expected[:, :3]
    if name == "sym":
        expected /= np.linalg.norm(expected, axis=1, keepdims=True)
    np.testing.assert_allclose(abs(spectral_embedding(weights, 3, name)), abs(expected), atol=1e-8)


def test_affinity_propagation_finds_the_blobs_or_any_given_k():
    assert adjusted_rand_score(BLOBS, affinity_groups(SUPERPIXELS, None, 0.8, 0)) == 1
    for k in (2, 3, 7, 39):
        assert len(set(affinity_groups(SUPERPIXELS, k, 0.8, 0))) == k


def test_exemplars_that_share_a_blob_are_moved_apart(monkeypatch):
    monkeypatch.setattr(_algorithms, "_search", lambda *_: np.flatnonzero(BLOBS == 0)[:4].tolist())
    assert adjusted_rand_score(BLOBS, affinity_groups(SUPERPIXELS, 4, 0.8, 0)) == 1
