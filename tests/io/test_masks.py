"""Masks with soft edges and noise, and masked Dask arrays."""

import io

import dask.array
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image
from scipy.ndimage import gaussian_filter

import segem
from segem.io import Clip, Masks, read_image
from tests.pictures import flag

Y, X = np.indices((90, 120))
DISC = np.hypot(X - 50, Y - 40) < 22


def labels_of(mask):
    return Masks(mask, Clip([]), read_image(np.zeros(DISC.shape)))[None]


def as_jpeg(values):
    Image.fromarray(values.astype(np.uint8)).save(file := io.BytesIO(), "JPEG")
    return np.asarray(Image.open(file))


HARMS = {
    "soft": lambda mask: gaussian_filter(mask, 2),
    "JPEG": as_jpeg,
    "noise": lambda mask: gaussian_filter(mask, 1) + np.random.default_rng(0).normal(0, 3, X.shape),
}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("level", [25, 60, 128, 250])
def test_a_blurred_or_noisy_mask_of_any_grey_is_one_object(harm, level):
    labels = labels_of(np.rint(HARMS[harm](level * 1.0 * DISC)).clip(0, 255).astype(np.uint8))
    assert labels.max() == 2 and (labels != 1 + DISC).sum() < 0.05 * DISC.sum()


def test_a_soft_mask_of_16_bits_is_one_object():
    assert (labels_of(gaussian_filter(DISC * 65535.0, 2).astype("u2")) != 1 + DISC).mean() < 0.01


@pytest.mark.parametrize(
    "numbers",
    [X // 6, (X // 5) * (X % 5 == 0), (1 + X // 10) * (X % 10 + Y % 10 == 0)],
    ids=["touching", "lines", "dots"],
)
def test_small_numbers_stay_objects(numbers):
    assert_array_equal(labels_of(numbers.astype(np.uint8)), numbers + 1)


def test_a_cut_out_of_a_smooth_thing_is_one_object(tmp_path):
    Image.fromarray(np.dstack([2 * X, 2 * Y, X + Y, 255 * DISC]).astype("u1")).save(
        tmp_path / "a.png"
    )
    assert_array_equal(labels_of(tmp_path / "a.png"), 1 + DISC)


def test_a_dask_array_keeps_its_mask():
    def lazy(values, mask):
        return dask.array.from_array(np.ma.array(values, mask=mask), 50, asarray=False)

    image = flag()[0][..., 1]
    for given in {"image": lazy(image, DISC)}, {"image": image, "valid": lazy(X + 1, DISC)}:
        assert_array_equal(segem.segment_image(**given, k=2, by="pixels").labels == 0, DISC)
