"""The kinds of data on which mixture libraries fail their users."""

import tracemalloc

import dask.array
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score

from segem import GaussianMixture, SegemWarning
from segem.mixture import kmeans
from tests.reference import as_options, blobs, some_start

FAMILIES = ["full", "tied", "diag", "spherical"]
each_family = pytest.mark.parametrize("family", FAMILIES)
each_precision = pytest.mark.parametrize("dtype", [np.float32, np.float64])
seeds, families = st.integers(0, 1000), st.sampled_from(FAMILIES)


def labels_of(X, k=3, **options):
    return GaussianMixture(k, **options).fit_predict(X)


def assert_same_partition(a, b):
    assert adjusted_rand_score(a, b) > 0.99


@each_precision
@pytest.mark.parametrize("family", ["full", "tied"])
@pytest.mark.parametrize("mixing", [[1, 1, 1], [1, -2, 0.3]])
def test_repeated_columns_cluster_like_one(family, dtype, mixing):
    grey = blobs(3000, d=1)[0]
    model = GaussianMixture(3, covariance_type=family, tol=1e-6).fit((grey * mixing).astype(dtype))
    assert model.converged_
    assert np.diff(model.history_).min() > -1e-6
    expected = labels_of(grey, covariance_type=family, tol=1e-6)
    assert_same_partition(model.predict((grey * mixing).astype(dtype)), expected)


@each_precision
@pytest.mark.parametrize("family", ["full", "tied", "diag"])
@pytest.mark.parametrize("constant", [0, 0.1, 1e6, np.nan])
def test_a_constant_column_changes_nothing(family, dtype, constant):
    X = blobs()[0]
    wider = np.column_stack([X, np.full(len(X), constant)]).astype(dtype)
    assert_same_partition(*(labels_of(rows, covariance_type=family) for rows in (X, wider)))


@each_family
@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 1e4), (np.float64, 1e11)])
def test_an_offset_loses_no_variance(family, dtype, offset):
    X = blobs()[0]
    near, far = (
        GaussianMixture(3, covariance_type=family).fit((X + shift).astype(dtype))
        for shift in (0, offset)
    )
    assert_allclose(far.covariances_, near.covariances_, atol=2e-3)
    assert_same_partition(far.predict((X + offset).astype(dtype)), near.predict(X))


@each_family
@each_precision
@pytest.mark.parametrize("factor", [1e-4, 1e-25, 1e25])
def test_the_floor_follows_the_scale(family, dtype, factor):
    X = blobs(gap=2)[0]
    plain, scaled = (
        GaussianMixture(3, covariance_type=family).fit(rows).predict_proba(rows)
        for rows in (X.astype(dtype), (X * factor).astype(dtype))
    )
    assert_allclose(scaled, plain, atol=1e-3)


def test_a_large_feature_of_noise_does_not_hide_a_small_one():
    rng = np.random.default_rng(0)
    truth = rng.integers(2, size=2000)
    X = np.column_stack([rng.normal(size=2000) * 1000, rng.normal(truth * 8.0)])
    for seed in range(10):
        assert_same_partition(labels_of(X, 2, random_state=seed), truth)


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.uint16, np.int64, np.float16, ">f4"])
def test_any_number_type_is_read_as_its_values(dtype):
    X = (blobs()[0] * 10 + 100).round().clip(0, 255)
    assert_allclose(
        GaussianMixture(3).fit(X.astype(dtype)).means_, GaussianMixture(3).fit(X).means_
    )


@each_family
@each_precision
@pytest.mark.parametrize("distance", [1e6, 1e20])
def test_one_wild_outlier_takes_one_component_and_spares_the_rest(family, dtype, distance):
    X, truth = blobs(gap=8)
    rows = np.vstack([X, np.full(3, distance)]).astype(dtype)
    model = GaussianMixture(4, covariance_type=family).fit(rows)
    assert_same_partition(model.predict(X), truth)
    assert np.isfinite(GaussianMixture(1, covariance_type=family).fit(rows).score(rows))


@each_family
@pytest.mark.parametrize(("distinct", "repeats"), [(1, 1), (1, 50), (2, 1), (3, 40)])
def test_too_few_distinct_points_give_fewer_components_and_one_warning(family, distinct, repeats):
    X = np.repeat(blobs(distinct)[0], repeats, axis=0)
    with pytest.warns(SegemWarning, match=f"only {distinct} distinct") as caught:
        model = GaussianMixture(5, covariance_type=family).fit(X)
    assert len(caught) == 1
    assert_allclose(model.weights_, np.full(distinct, 1 / distinct))


def test_a_rare_distinct_point_is_found_outside_the_sample():
    X = np.zeros((300_000, 1))
    X[123_456] = 5
    assert_allclose(np.sort(GaussianMixture(2).fit(X).means_.ravel()), [0, 5], atol=1e-9)


@each_family
def test_a_component_whose_points_left_lies_dormant_and_wakes(family):
    X, truth = blobs(gap=30)
    model = GaussianMixture(3, covariance_type=family, warm_start=True).fit(X)
    gone, means = model.predict(X[truth == 0])[0], model.means_
    model.fit(X[truth != 0])
    assert model.weights_[gone] < 1e-9
    assert_array_equal(model.means_[gone], means[gone])
    assert_allclose(model.fit(X).means_, means, atol=1e-6)


def chunked(array):
    return dask.array.from_array(array, chunks=250)


def said_to_be_plain(array):
    return chunked(array).map_blocks(lambda chunk: chunk, meta=array.data[:0])


@pytest.mark.parametrize("holder", [np.ma.array, list, chunked, said_to_be_plain])
@pytest.mark.parametrize("dtype", [float, np.int16])
def test_masked_values_are_missing(holder, dtype):
    X = (blobs()[0] * 10).round()
    mask = np.random.default_rng(0).random(X.shape) < 0.1
    gaps = np.where(mask, np.nan, X)
    masked = holder(np.ma.array(np.where(mask, -9999, X), dtype, mask=mask))
    model = GaussianMixture(3).fit(masked)
    assert_allclose(model.means_, GaussianMixture(3).fit(gaps).means_)
    for method in (model.predict, model.predict_proba, model.score_samples, model.bic):
        assert_allclose(method(masked), method(gaps), atol=1e-9)


@pytest.mark.parametrize("holder", [np.ma.array, chunked])
def test_a_masked_weight_is_0_and_a_masked_label_unknown(holder):
    X, truth = blobs()
    hidden = np.arange(len(X)) % 3 > 0
    weights = holder(np.ma.array(np.where(hidden, -9999, 1), mask=hidden))
    labels = holder(np.ma.array(np.where(hidden, 255, truth), np.uint8, mask=hidden))
    plain = GaussianMixture(3).fit(X, None, ~hidden, labels=np.where(hidden, -1, truth))
    assert_allclose(GaussianMixture(3).fit(X, None, weights, labels=labels).means_, plain.means_)


def test_a_memory_mapped_fit_holds_neither_the_rows_nor_their_responsibilities(tmp_path):
    np.save(tmp_path / "rows.npy", np.tile(blobs(10_000, 4, 8, gap=8)[0].astype("f4"), (200, 1)))
    X = np.load(tmp_path / "rows.npy", mmap_mode="r")
    expected = GaussianMixture(8).fit(X[:10_000])
    tracemalloc.start()
    model = GaussianMixture(8, n_threads=2).fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 5
    assert model.lower_bound_ == pytest.approx(expected.lower_bound_, abs=1e-3)


@given(seeds, families, st.integers(1, 6), st.integers(1, 5), st.floats(0, 0.3))
def test_posteriors_sum_to_one_and_the_likelihood_never_falls(seed, family, k, d, missing):
    X = blobs(150, d, gap=2, seed=seed)[0]
    X[np.random.default_rng(seed).random(X.shape) < missing] = np.nan
    model = GaussianMixture(k, covariance_type=family, tol=0, max_iter=15).fit(X)
    assert_allclose(model.predict_proba(X).sum(1), 1)
    assert np.diff(model.history_).min() > -1e-9
    assert model.score(X) >= model.history_[-1] - 1e-9


@given(seeds, families)
def test_units_and_origin_do_not_change_the_partition(seed, family):
    rng, X = np.random.default_rng(seed), blobs(300, gap=2, seed=seed)[0]
    factors = 10 ** rng.uniform(-5, 5, 1 if family == "spherical" else 3)
    moved = (X + rng.normal(size=3) * 100) * factors
    assert_same_partition(*(labels_of(rows, covariance_type=family) for rows in (X, moved)))


@given(seeds)
def test_one_change_of_units_does_not_change_kmeans(seed):
    X = blobs(300, gap=2, seed=seed)[0]
    assert_same_partition(*(kmeans(rows, 3).predict(rows) for rows in (X, X * 1e-5 + 3)))


@given(seeds, st.booleans())
def test_row_order_is_nothing_and_whole_weights_are_repeats(seed, accelerate):
    rng, X = np.random.default_rng(seed), blobs(200, seed=seed)[0]
    counts = rng.integers(0, 4, len(X))
    options = {"tol": 0, "max_iter": 8, "accelerate": accelerate, **as_options(some_start(X, 3))}
    weighted = GaussianMixture(3, **options).fit(X, sample_weight=counts)
    repeated = GaussianMixture(3, **options).fit(rng.permutation(np.repeat(X, counts, axis=0)))
    assert_allclose(weighted.means_, repeated.means_, atol=1e-6)
    assert_allclose(weighted.history_, repeated.history_, atol=1e-6)
