"""Textbook EM in plain NumPy and SciPy: slow, obvious, and what the kernels are tested against."""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_normal


def e_step(X, weights, means, covariances, log_prior=0):
    """(log densities, responsibilities). NaN is marginalised, one row at a time."""
    log_joint = np.zeros((len(X), len(weights)))
    for c, (mean, covariance) in enumerate(zip(means, covariances, strict=True)):
        if not np.isnan(X).any():
            log_joint[:, c] = multivariate_normal(mean, covariance).logpdf(X)
            continue
        for i, row in enumerate(X):
            if (known := ~np.isnan(row)).any():
                marginal = multivariate_normal(mean[known], covariance[np.ix_(known, known)])
                log_joint[i, c] = marginal.logpdf(row[known])
    log_joint += np.log(weights) + log_prior
    log_density = logsumexp(log_joint, axis=1)
    return log_density, np.exp(log_joint - log_density[:, None])


def em_step(X, weights, means, covariances, sample_weight=None, log_prior=0):
    """(mean log-likelihood before the step, (weights, means, covariances) after it)."""
    X = np.asarray(X, float)
    w = np.ones(len(X)) if sample_weight is None else sample_weight
    log_density, responsibilities = e_step(X, weights, means, covariances, log_prior)
    masses = (responsibilities * w[:, None]).T
    new_means = np.array([np.average(X, 0, mass) for mass in masses])
    new_covariances = np.array([np.atleast_2d(np.cov(X.T, aweights=m, bias=True)) for m in masses])
    return np.average(log_density, weights=w), (masses.sum(1) / w.sum(), new_means, new_covariances)


def blobs(n=600, d=3, k=3, gap=4.0, seed=0):
    """(X, labels) from k correlated Gaussians, whose means lie `gap` apart in each feature."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(k, size=n)
    means = np.array([rng.permutation(k) for _ in range(d)]).T * gap
    shapes = np.eye(d) + rng.normal(size=(k, d, d)) * 0.3 / np.sqrt(d)
    return means[labels] + np.einsum("nab,nb->na", shapes[labels], rng.normal(size=(n, d))), labels


def some_start(X, k):
    """(weights, means, covariances) that are valid and poor."""
    return np.full(k, 1 / k), np.array(X[:k], float), np.tile(4 * np.eye(X.shape[1]), (k, 1, 1))


def as_options(start):
    return dict(zip(("weights_init", "means_init", "covariances_init"), start, strict=True))
