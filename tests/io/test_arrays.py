import numpy as np
import pytest
from PIL import Image

from segem._core import ReadOptions
from segem.errors import InputError
from segem.io import read_image

RGB = np.random.default_rng(0).integers(1, 256, (6, 8, 3), np.uint8)


def read(source, **options):
    return read_image(source, ReadOptions(**options))


def test_a_plain_array_is_not_copied():
    raster = read(RGB)
    assert np.shares_memory(raster.pixels, RGB)
    assert (raster.is_rgb, raster.valid, raster.path, raster.tiff) == (True, None, None, None)
    assert read_image(raster) is raster


def test_channel_order_and_axis():
    assert np.array_equal(read(RGB[..., ::-1], channels="bgr").pixels, RGB)
    first = read(np.moveaxis(RGB, 2, 0).copy(), channel_axis=0).pixels
    assert np.array_equal(first, RGB)
    assert first.flags.c_contiguous


def test_a_fourth_channel_is_alpha_unless_it_is_a_band():
    rgba = np.dstack([RGB, np.eye(6, 8, dtype=np.uint8)])
    assert np.array_equal(read(rgba).pixels, RGB)
    assert np.array_equal(read(rgba).valid, np.eye(6, 8))
    for raster in (read(rgba, channels="bands"), read(rgba, bands=(1, 2, 3, 4))):
        assert np.array_equal(raster.pixels, rgba)
        assert (raster.is_rgb, raster.valid) == (False, None)


def test_picked_bands_are_rgb_only_on_request():
    assert np.array_equal(read(RGB, bands=(3, 1)).pixels, RGB[..., [2, 0]])
    assert not read(RGB, bands=(3, 2, 1)).is_rgb
    assert read(RGB, bands=(3, 2, 1), channels="rgb").is_rgb


@pytest.mark.parametrize(
    ("given", "dtype", "one"),
    [(bool, "u1", 255), ("f2", "f4", 1), (">u2", "u2", 1), ("i8", "i8", 1), (">f8", "f8", 1)],
)
def test_types(given, dtype, one):
    pixels = read(np.eye(3).astype(given)).pixels
    assert pixels.dtype == np.dtype(dtype)
    assert np.array_equal(pixels, np.eye(3)[..., None] * one)


def test_void_needs_all_bands():
    array = np.array([[[np.nan, np.inf], [np.nan, 1], [-9, -9], [-9, 1], [-9, np.nan]]])
    raster = read(array, nodata=-9)
    assert raster.valid.tolist() == [[False, True, False, True, False]]
    assert np.isnan(raster.pixels[0, 1, 0])
    assert read(RGB, nodata=-9999).valid is None


def test_masks_add_up(tmp_path):
    masked = np.ma.array(RGB.copy())
    masked[0, 0] = np.ma.masked
    use = np.ones((6, 8), np.uint8)
    use[1, 1] = 0
    Image.fromarray(use).save(tmp_path / "use.png")
    for valid in (use, tmp_path / "use.png"):
        assert np.argwhere(~read_image(masked, valid=valid).valid).tolist() == [[0, 0], [1, 1]]
    assert not read_image(read(RGB), valid=use * 0).valid.any()
    with pytest.raises(InputError, match=r"\(8, 6\), but the image has \(6, 8\)"):
        read_image(RGB, valid=use.T)


def test_a_hyperspectral_cube_passes():
    assert read(np.zeros((40, 40, 426), np.int16)).pixels.shape == (40, 40, 426)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (np.zeros((3, 40, 50)), {}, "channel_axis=0"),
        (np.zeros((30, 40, 600), "u1"), {}, "channel_axis=0"),
        (np.zeros((600, 2, 600), "u1"), {}, "limit of 512"),
        (np.zeros(5), {}, "shape"),
        (np.zeros((0, 5)), {}, "empty"),
        (np.zeros((2, 2), complex), {}, "complex"),
        (None, {}, "not NoneType"),
        (np.zeros((4, 4, 5)), {"channels": "rgb"}, "3 or 4 channels"),
        (RGB, {"bands": (4,)}, "no band 4"),
        (RGB, {"bands": (0,)}, "counted from 1"),
        (RGB, {"channels": "hsv"}, "channels must"),
        (RGB, {"channel_axis": 3}, "channel_axis must"),
        (RGB, {"nodata": "0"}, "nodata must"),
        (RGB, {"max_pixels": 47}, "--max-pixels"),
    ],
)
def test_mistakes(source, options, message):
    with pytest.raises(InputError, match=message):
        read(source, **options)
