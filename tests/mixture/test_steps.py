"""The engine, step for step, against plain NumPy and scikit-learn."""

import numpy as np
import pytest
import sklearn.cluster
import sklearn.mixture
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from segem import GaussianMixture
from segem.mixture import Parameters, Points, kmeans
from tests.reference import as_options, blobs, e_step, em_step, some_start

FAMILIES = ["full", "tied", "diag", "spherical"]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-4), (np.float64, 1e-10)])
@pytest.mark.parametrize(
    ("n", "d", "k"), [(63, 1, 2), (64, 2, 1), (65, 3, 2), (2049, 5, 4), (5000, 17, 3)]
)
def test_each_step_equals_plain_em(n, d, k, dtype, tolerance):
    X = blobs(n, d, k, gap=2)[0].astype(dtype)
    weights = np.random.default_rng(1).uniform(0.1, 3, n)
    expected, steps = some_start(X, k), []
    model = GaussianMixture(k, tol=0, max_iter=5, accelerate=False, **as_options(expected))
    model.fit(X, sample_weight=weights, callback=steps.append)
    assert len(steps) == 5
    for step in steps:
        likelihood, expected = em_step(X, *expected, sample_weight=weights)
        assert step.history_[-1] == pytest.approx(likelihood, abs=tolerance)
        for ours, theirs in zip(
            (step.weights_, step.means_, step.covariances_), expected, strict=True
        ):
            assert_allclose(ours, theirs, atol=tolerance, rtol=tolerance)


def test_a_log_prior_for_each_point_enters_both_kernels():
    X = blobs(70_001, 2, 3)[0]
    start, prior = some_start(X, 3), np.random.default_rng(0).normal(size=(len(X), 3))
    likelihood, (weights, _, _) = em_step(X, *start, log_prior=prior)
    statistics = Points(X).statistics(Parameters(*start), log_prior=prior)
    assert statistics.log_likelihood == pytest.approx(likelihood, abs=1e-10)
    assert_allclose(statistics.counts, weights)
    posterior = Points(X).posterior(Parameters(*start), log_prior=prior)
    assert_allclose(posterior, e_step(X, *start, prior)[1], atol=1e-12)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_whole_fit_equals_scikit_learns(family):
    X = blobs(gap=2)[0]
    precisions = {
        "full": np.tile(np.eye(3), (3, 1, 1)),
        "tied": np.eye(3),
        "diag": np.ones((3, 3)),
        "spherical": np.ones(3),
    }[family] / 2
    options = {
        "covariance_type": family,
        "reg_covar": 0.01,
        "weights_init": [0.2, 0.3, 0.5],
        "means_init": X[:3],
        "precisions_init": precisions,
    }
    ours = GaussianMixture(3, accelerate=False, **options).fit(X)
    theirs = sklearn.mixture.GaussianMixture(3, **options).fit(X)
    for name in [
        *("weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_"),
        *("converged_", "n_iter_", "lower_bound_"),
    ]:
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-9, strict=True)
    for method in ("predict", "predict_proba", "score", "score_samples", "bic", "aic"):
        assert_allclose(getattr(ours, method)(X), getattr(theirs, method)(X), atol=1e-9)


def test_threads_do_not_change_a_single_bit():
    X = blobs(200_000, 3, 4)[0].astype(np.float32)
    one, three = (GaussianMixture(4, n_threads=n).fit(X) for n in (1, 3))
    assert_array_equal(one.covariances_, three.covariances_)
    assert_array_equal(one.predict_proba(X), three.predict_proba(X))


def test_kmeans_is_lloyds_algorithm():
    X = blobs(gap=1.5)[0] * [1, 5, 1]
    theirs = sklearn.cluster.KMeans(3, init=X[:3], n_init=1, tol=0).fit(X)
    ours = kmeans(X, 3, means_init=X[:3])
    assert_allclose(ours.means_, theirs.cluster_centers_, atol=1e-9)
    assert_array_equal(ours.predict(X), theirs.labels_)


def test_soft_em_tends_to_kmeans_as_the_variance_vanishes():
    X = blobs(gap=1.5)[0]
    soft = GaussianMixture(
        3,
        covariance_type="spherical",
        means_init=X[:3],
        covariances_init=np.full(3, 1e-8),
        frozen=("weights", "covariances"),
        accelerate=False,
    )
    assert_allclose(soft.fit(X).means_, kmeans(X, 3, means_init=X[:3]).means_, atol=1e-6)


def test_hard_em_ends_with_each_component_fitted_to_its_own_points():
    X = blobs(gap=2)[0]
    model = GaussianMixture(3, hard=True, tol=1e-12).fit(X)
    assert set(np.unique(model.predict_proba(X))) == {0, 1}
    for c in range(3):
        own = X[model.predict(X) == c]
        assert_allclose(model.means_[c], own.mean(0))
        assert_allclose(model.covariances_[c], np.cov(own.T, bias=True))


def test_with_all_labels_known_it_is_discriminant_analysis():
    X, labels = blobs(gap=1)
    ours = GaussianMixture(3, covariance_type="tied").fit(X, labels=labels)
    theirs = LinearDiscriminantAnalysis(solver="lsqr").fit(X, labels)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-9)


def test_a_few_labels_name_the_components_and_are_kept():
    X, truth = blobs(gap=6)
    labels = np.where(np.arange(len(X)) < 30, truth, -1)
    labels[0] = (truth[0] + 1) % 3
    predicted = GaussianMixture(3).fit_predict(X, labels=labels)
    assert predicted[0] == labels[0]
    assert np.mean(predicted == truth) > 0.99


def test_missing_values_are_marginalised_in_prediction():
    X = blobs(200)[0]
    model = GaussianMixture(3).fit(X)
    X[np.random.default_rng(0).random(X.shape) < 0.4] = np.nan
    assert np.isnan(X).all(1).any()
    densities, responsibilities = e_step(X, model.weights_, model.means_, model.covariances_)
    assert_allclose(model.score_samples(X), densities, atol=1e-9)
    assert_allclose(model.predict_proba(X), responsibilities, atol=1e-9)


def test_missing_values_give_the_closed_form_estimate():
    """With y missing wherever x is large, the maximum is a regression (Anderson 1957)."""
    x, y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 500).T
    seen = x < 0.3
    slope, intercept = np.polyfit(x[seen], y[seen], 1)
    residual = np.var(y[seen] - slope * x[seen])
    X = np.column_stack([x, np.where(seen, y, np.nan)])
    model = GaussianMixture(1, tol=1e-14, max_iter=500).fit(X)
    assert_allclose(model.means_[0], [x.mean(), intercept + slope * x.mean()], atol=1e-5)
    assert_allclose(
        model.covariances_[0, 1], [slope * x.var(), residual + slope**2 * x.var()], atol=1e-5
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_samples_follow_the_model(family):
    model = GaussianMixture(3, covariance_type=family).fit(blobs()[0])
    X, labels = model.sample(60_000)
    again = GaussianMixture(3, covariance_type=family).fit(X, labels=labels)
    assert_allclose(again.weights_, model.weights_, atol=0.01)
    assert_allclose(again.means_, model.means_, atol=0.05)
    assert_allclose(again.covariances_, model.covariances_, atol=0.07)
