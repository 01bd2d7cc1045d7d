"""Overlays of bands show the picture under the tints."""

import numpy as np
import pytest

import segem


def spectra(dtype, count, scale):
    """A dim scene: four stripes that get lighter, in bands whose first and last are only noise."""
    stripes = np.tile(np.repeat([20, 24, 28, 32], 16), (48, 1))
    bands = np.repeat(stripes[..., None], count, 2)
    bands[..., [0, -1]] = np.random.default_rng(0).integers(24, 29, (48, 64, 2))
    return (bands * scale).astype(dtype)


@pytest.mark.parametrize(
    ("dtype", "count", "scale"), [("u1", 7, 1), ("u2", 13, 40), ("f4", 204, 0.001)]
)
def test_an_overlay_of_many_bands_is_neither_dark_nor_noisy(dtype, count, scale):
    overlay = segem.segment_image(spectra(dtype, count, scale), k=1).overlay()
    stripes = overlay.reshape(48, 4, 16, 3).astype(float)
    steps = np.diff(stripes.mean((0, 2)), axis=0)
    assert steps.min() > 30
    assert stripes.std((0, 2)).max() < steps.min() / 4


def test_a_missing_band_leaves_no_mark_in_the_overlay():
    bands = spectra("u2", 30, 40)
    whole = segem.segment_image(bands, k=1).overlay()
    bands[10:20, :, 15] = 9999
    np.testing.assert_array_equal(segem.segment_image(bands, k=1, nodata=9999).overlay(), whole)
