"""The kernels under splitting, against SciPy and scikit-image."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import morphology, segmentation

from segem._ops._morphology import basins, distances, smoothed

AXES = st.lists(st.tuples(st.integers(1, 14), st.floats(0.3, 4)), min_size=1, max_size=3)


@settings(deadline=None)
@given(st.integers(0, 2**16), AXES, st.floats(0, 1))
def test_distances_are_scipys(seed, axes, share):
    shape, spacing = zip(*axes, strict=True)
    mask = np.random.default_rng(seed).random(shape) < share**0.2
    exact = np.inf if mask.all() else ndimage.distance_transform_edt(mask, spacing)
    wanted = np.minimum(exact, np.multiply(shape, spacing).max())
    assert_allclose(distances(mask, spacing), wanted, rtol=1e-5)


@pytest.mark.parametrize("shape", [(90, 120), (24, 30, 36)])
def test_basins_are_the_watershed_from_the_prominent_summits(shape):
    heights = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 2.5)
    heights = np.float32(heights / heights.std())
    mask, heights = heights > 0, heights.clip(0) + 2 * (heights > 0)
    ids, count = basins(np.float32(heights), mask, 0.9, 0.1)
    summits = morphology.local_maxima(morphology.reconstruction(0.9 * heights - 0.1, heights))
    seeds, wanted = ndimage.label(summits & mask, np.ones((3,) * len(shape)))
    assert count == wanted > ndimage.label(mask, np.ones((3,) * len(shape)))[1]
    assert_array_equal(ids > 0, mask)
    theirs = segmentation.watershed(-heights, seeds, len(shape), mask=mask)
    ours = np.zeros(count + 1, int)
    ours[seeds] = ids * (seeds > 0)
    assert np.mean(ours[theirs][mask] == ids[mask]) > 0.98


@pytest.mark.parametrize("shape, spacing", [((150, 160), (1, 2)), ((150, 20, 160), (1, 9, 1))])
@pytest.mark.parametrize("sigma", [3, 30])
def test_a_blur_goes_by_the_spacing(shape, spacing, sigma):
    values = np.zeros(shape, np.float32)
    values[40:100, ..., 50:90] = 1
    wanted = ndimage.gaussian_filter(values, np.divide(sigma, spacing), mode="mirror")
    assert_allclose(smoothed(values, sigma, spacing), wanted, atol=0.04)
