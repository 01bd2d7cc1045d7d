"""The textbook examples that scripts/worked_examples.py draws."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm
from sklearn.mixture import GaussianMixture as Theirs

from scripts import worked_examples as examples
from segem import GaussianMixture


def test_three_gaussians_are_counted_and_recovered():
    mixture = GaussianMixture("auto").fit(examples.three_gaussians())
    order = np.argsort(mixture.weights_)
    np.testing.assert_allclose(mixture.weights_[order], [0.2, 0.3, 0.5], atol=0.03)
    np.testing.assert_allclose(mixture.means_[order], [[0, 0], [6, 6], [7, -7]], atol=0.25)
    relative = mixture.covariances_[order] / np.reshape([1, 4, 6], (3, 1, 1))
    np.testing.assert_allclose(relative, [np.eye(2)] * 3, atol=0.2)


def test_old_faithful_has_two_kinds_of_eruption(shared):
    X = examples.old_faithful(shared("geyser.csv"))
    one, two = (GaussianMixture(k, tol=1e-8).fit(X) for k in (1, 2))
    np.testing.assert_allclose(one.covariances_[0], np.cov(X.T, bias=True), rtol=1e-5)
    theirs = Theirs(2, tol=1e-8, random_state=0).fit(X)
    np.testing.assert_allclose(np.sort(two.means_, 0), np.sort(theirs.means_, 0), rtol=1e-4)
    assert two.bic(X) < one.bic(X) - 200


def test_the_components_that_survive_trimming_tile_the_annulus():
    X, mixture = examples.annulus()
    mixture.fit(X)
    assert 6 <= mixture.n_components_ == 30 - len(mixture.trimmed_at_) <= 15
    assert mixture.weights_.min() >= mixture.trim
    np.testing.assert_allclose(np.linalg.norm(mixture.means_, axis=1), 1, atol=0.1)
    angles = np.radians(np.arange(360))
    ring = mixture.score_samples(np.column_stack([np.cos(angles), np.sin(angles)]))
    area = np.pi * (1.15**2 - 0.85**2)
    assert np.exp(ring).min() > 0.5 / area > 1000 * np.exp(mixture.score([[0, 0]]))
    falls = np.flatnonzero(np.diff(mixture.history_) < -1e-9) + 1
    assert set(falls) <= set(mixture.trimmed_at_)


def test_each_step_maximises_a_bound_that_touches_the_likelihood():
    X, grid = examples.two_bells(), np.linspace(0.001, 0.999, 999)
    first, second = norm.pdf(X, -1, 0.5), norm.pdf(X, 1.5, 1.3)

    def likelihood(weight):
        return np.log(weight * first + (1 - weight) * second).mean(0)

    steps = examples.weight_steps(X)
    # Another sample gave these.
    np.testing.assert_allclose(steps[1:], [0.367, 0.529, 0.575, 0.586, 0.589], atol=0.025)
    for before, after in pairwise(steps[:4]):
        bound = examples.lower_bound(X, before, grid)
        assert np.all(bound <= likelihood(grid) + 1e-9)
        assert examples.lower_bound(X, before, before) == pytest.approx(likelihood(before)[0])
        assert grid[bound.argmax()] == pytest.approx(after, abs=1e-3)
    best = minimize_scalar(lambda weight: -likelihood(weight)[0], bounds=(0.01, 0.99)).x
    assert steps[-1] == pytest.approx(best, abs=3e-3)


@pytest.mark.parametrize("name", ["three_gaussians", "annulus", "bound"])
def test_the_script_draws_both_panels(name):
    left, right = getattr(examples, f"draw_{name}")().axes
    assert left.patches and right.lines
