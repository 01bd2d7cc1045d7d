import numpy as np
import pytest
import rasterio
from PIL import Image

from segem.io import Clip, NotAStillError, read_image


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "is_rgb"),
    [
        ("geo/all-nodata.tif", (2475, 71, 4), "u2", False),
        ("heic/RGBA_10__29x100.heif", (100, 29, 3), "u2", True),
        ("heic/arrow.heic", (4032, 3024, 3), "u1", True),
        ("pillow/hopper_16bit.pgm", (128, 128, 1), "u2", False),
        ("pillow/sugarshack.mpo", (480, 640, 3), "u1", True),
        ("pillow/tiff_16bit_RGB.tiff", (40, 100, 3), "u2", True),
        ("tiff/multi-channel.ome.tif", (167, 439, 3), "i1", False),
        ("tiff/poppies.tif", (1008, 756, 3), "u1", True),
        ("tiff/shapes_hyper.tif", (72, 128, 7), "f4", False),
    ],
)
def test_shape_and_depth(shared, name, shape, dtype, is_rgb):
    raster = read_image(shared(f"formats/{name}"))
    assert (raster.pixels.shape, raster.pixels.dtype, raster.is_rgb) == (shape, dtype, is_rgb)


@pytest.mark.parametrize(
    ("first", "second", "tolerance"),
    [
        ("orientation/Landscape_1.jpg", "orientation/Landscape_7.jpg", 0.02),
        ("pillow/hopper.png", "pillow/hopper.bmp", 0),
        ("pillow/hopper.png", "pillow/hopper.Lab.tif", 0.02),
        ("pillow/pil_sample_rgb.jpg", "pillow/pil_sample_cmyk.jpg", 0.03),
        ("pillow/16bit.cropped.tif", "pillow/16bit.MM.cropped.tif", 0),
        ("tiff/shapes_lzw_planar.tif", "tiff/shapes_lzw_12bps.tif", 0.005),
    ],
)
def test_two_files_of_one_picture_agree(shared, first, second, tolerance):
    a, b = (read_image(shared(f"formats/{name}")).pixels for name in (first, second))
    assert np.abs(a / np.iinfo(a.dtype).max - b / np.iinfo(b.dtype).max).mean() <= tolerance


def test_pngsuite_agrees_with_pillow_up_to_8_bits(shared):
    for path in shared("formats/pngsuite").glob("[bs]*0[1248].png"):
        raster = read_image(path)
        with Image.open(path) as image:
            rgba = np.asarray(image.convert("RGBA"))
            light = (rgba[..., :3] / 255) ** (1 / image.info.get("gamma", 1))
        if raster.is_rgb and "gamma" in image.info:
            srgb = np.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)
            assert np.abs(raster.pixels - 255 * srgb).max() <= 1, path
        else:
            assert (raster.pixels == rgba[..., :3]).all(), path
        assert ((rgba[..., 3] > 0) == (True if raster.valid is None else raster.valid)).all(), path


@pytest.mark.parametrize(
    "name", ["RGB.byte", "float_nan", "float_raster_with_nodata", "all-nodata"]
)
def test_void_agrees_with_gdal(shared, name):
    path = shared(f"formats/geo/{name}.tif")
    with rasterio.open(path) as file:
        assert np.array_equal(read_image(path).valid, file.read_masks().any(axis=0))


@pytest.mark.parametrize(
    ("name", "count"),
    [("pillow/iss634.gif", 42), ("tiff/mri.tif", 27), ("tiff/z-series.ome.tif", 5)],
)
def test_stacks(shared, name, count):
    path = shared(f"formats/{name}")
    with pytest.raises(NotAStillError, match=f"{count} frames"):
        read_image(path)
    assert sum(1 for _ in Clip(path)) == count


def test_videos(shared):
    for path in shared("formats/video").iterdir():
        with pytest.raises(NotAStillError, match="is a video"):
            read_image(path)
