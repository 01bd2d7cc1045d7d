"""Sums and means of values under each label of a large map, a strip at a time."""

from collections.abc import Callable

import numpy as np

from segem._ops._scaling import as_float
from segem._util import MAX_K, over_strips


def label_sums(
    values: Callable[[slice], np.ndarray], labels: np.ndarray, count: int, channels: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """(count, C) sums under the labels from 1, and how many values each holds; NaN is none.

    `values` gives the (rows, W, C) floats in some rows of the (H, W) `labels`.
    """

    def in_strip(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        # Labels come in runs, which add up many times faster than single pixels do.
        flat = labels[rows].ravel()
        starts = np.append(0, np.flatnonzero(flat[1:] != flat[:-1]) + 1)
        own, present = _compact(flat[starts], count)
        everywhere = np.bincount(own, np.diff(starts, append=len(flat)), len(present))

        def total(band: np.ndarray) -> np.ndarray:
            runs = np.add.reduceat(band.astype(float).ravel(), starts)
            return np.bincount(own, runs, len(present))

        found = []
        for band in np.moveaxis(values(rows), 2, 0):
            sums, counts = total(band), everywhere
            if np.isnan(sums).any():
                known = ~np.isnan(band)
                sums, counts = total(np.where(known, band, 0)), total(known)
            found.append([sums, counts])
        return present, np.array(found).transpose(1, 2, 0)

    totals = np.zeros((2, count + 1, channels))
    for present, part in over_strips(in_strip, (*labels.shape, channels)):
        totals[:, present] += part
    return totals[0, 1:], totals[1, 1:]


def label_counts(labels: np.ndarray, count: int) -> np.ndarray:
    """How many pixels have each label from 1, however many labels there are."""
    counts = np.zeros(count + 1, np.int64)
    np.add.at(counts, labels.ravel(), 1)
    return counts[1:]


def _compact(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Places in a list of labels, and that list. Of many objects, a strip holds only a few."""
    if count <= MAX_K:
        return labels.astype(np.intp), np.arange(count + 1)
    present, places = np.unique(labels, return_inverse=True)
    return places, present


def band_means(
    pixels: np.ndarray, labels: np.ndarray, count: int, nodata: float | None
) -> np.ndarray:
    """(count, C): each band's mean under each label from 1, or NaN where it has no value."""
    sums, counts = label_sums(
        lambda rows: as_float(pixels[rows], nodata), labels, count, pixels.shape[2]
    )
    return np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)
