"""Otsu's criterion, by dynamic programming over a histogram."""

import numpy as np

_BINS, _MOST_CLASSES = 64, 8


def otsu(values: np.ndarray, k: int) -> tuple[float, float]:
    """The share of the variance that the best k classes leave, and the best threshold for two."""
    counts, edges = np.histogram(
        values.astype(float).clip(*np.quantile(values, [0.01, 0.99])), _BINS
    )
    n, sums, squares = (np.r_[0, np.cumsum(counts * np.arange(_BINS) ** p)] for p in range(3))
    # From each edge to each later one.
    within = squares - squares[:, None] - (sums - sums[:, None]) ** 2.0 / (n - n[:, None]).clip(1)
    within[np.tril_indices(_BINS + 1, -1)] = np.inf
    least, in_bins = within[0], n[-1] / 12
    for _ in range(min(k, _MOST_CLASSES) - 1):
        least = (least[:, None] + within).min(0)
    threshold = edges[(within[0] + within[:, -1]).argmin()]
    return (least[-1] + in_bins) / (within[0, -1] + in_bins), threshold
