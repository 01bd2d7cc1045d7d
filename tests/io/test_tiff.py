import numpy as np
import pytest
import rasterio
import tifffile

from segem._core import ReadOptions
from segem.errors import FileError
from segem.io import Clip, NotAStillError, read_image

CUBE = np.random.default_rng(0).integers(1, 4096, (5, 32, 48), np.uint16)
BANDS = np.moveaxis(CUBE, 0, 2)
RGB = (BANDS[..., :3] >> 4).astype(np.uint8)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def geotiff(path, bands, **options):
    count, height, width = bands.shape
    place = {"crs": "EPSG:32618", "transform": rasterio.Affine(30, 0, 1e5, 0, -30, 2e6)}
    file = rasterio.open(
        path, "w", "GTiff", width, height, count, dtype=bands.dtype, **place, **options
    )
    file.write(bands)
    return file


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (CUBE, {"planarconfig": "separate", "photometric": "minisblack", "byteorder": ">"}),
        (BANDS, {"planarconfig": "contig", "photometric": "rgb", "extrasamples": (0, 0)}),
        (BANDS, {"planarconfig": "contig", "tile": (16, 16), "compression": "lzw"}),
        (BANDS, {}),
        (CUBE, {"imagej": True, "metadata": {"axes": "CYX"}}),
        (CUBE, {"ome": True, "metadata": {"axes": "CYX"}, "compression": "zlib"}),
        (CUBE, {"metadata": {"axes": "CYX"}}),
    ],
)
def test_bands_in_every_layout(path, data, options):
    tifffile.imwrite(path, data, **options)
    raster = read_image(path)
    assert np.array_equal(raster.pixels, BANDS)
    assert (raster.is_rgb, raster.path, raster.tiff is not None) == (False, path, True)


def test_12_bits_fill_the_range_for_colour_only(path):
    try:
        tifffile.imwrite(path, BANDS[..., :3], bitspersample=12, photometric="rgb")
    except NotImplementedError:
        pytest.skip("this imagecodecs reads 12 bits, but cannot write them")
    np.testing.assert_allclose(read_image(path).pixels / 65535, BANDS[..., :3] / 4095, atol=1e-4)
    tifffile.imwrite(path, CUBE[0], bitspersample=12)
    assert np.array_equal(read_image(path).pixels[..., 0], CUBE[0])


@pytest.mark.parametrize(("dtype", "white"), [(bool, 255), ("u1", 255), ("u2", 65535)])
def test_min_is_white(path, dtype, white):
    tifffile.imwrite(path, np.array([[0, white]]).astype(dtype), photometric="miniswhite")
    assert read_image(path).pixels.tolist() == [[[white], [0]]]


def test_palette_whose_nodata_is_an_index(path):
    with geotiff(path, np.array([[[0, 1, 2]]], np.uint8), nodata=2, photometric="palette") as file:
        file.write_colormap(1, {0: (2, 2, 2), 1: (200, 10, 30)})
    raster = read_image(path)
    assert raster.pixels[0, :2].tolist() == [[2, 2, 2], [200, 10, 30]]
    assert raster.valid.tolist() == [[True, True, False]]


def test_jpeg_compression(path):
    tifffile.imwrite(path, np.full((16, 16, 3), (200, 90, 30), np.uint8), compression="jpeg")
    np.testing.assert_allclose(read_image(path).pixels[8, 8], (200, 90, 30), atol=3)


def test_premultiplied_alpha(path):
    rgba = np.array([[[10, 20, 30, 51], [0, 0, 0, 0]]], np.uint8)
    tifffile.imwrite(path, rgba, photometric="rgb", extrasamples=["assocalpha"])
    raster = read_image(path)
    assert raster.pixels[0, 0].tolist() == [50, 100, 150]
    assert raster.valid.tolist() == [[True, False]]


@pytest.mark.parametrize(("dtype", "nodata"), [("u1", 0), ("i2", -9999), ("f4", -3.4e38)])
def test_nodata_and_its_overrides(path, dtype, nodata):
    bands = np.array([[[nodata, nodata, 7]], [[nodata, 5, 7]]], dtype)
    geotiff(path, bands, nodata=nodata).close()
    assert read_image(path).valid.tolist() == [[False, True, True]]
    assert read_image(path, ReadOptions(nodata=7)).valid.tolist() == [[True, True, False]]
    assert read_image(path, ReadOptions(bands=(1,))).valid.tolist() == [[False, False, True]]


def test_mask_pages_and_overviews_are_not_frames(path):
    mask = CUBE[0] > 1000
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), geotiff(path, np.moveaxis(RGB, 2, 0)) as file:
        file.write_mask(mask)
        file.build_overviews([2, 4])
    raster = read_image(path)
    assert np.array_equal(raster.pixels, RGB)
    assert np.array_equal(raster.valid, mask)


def test_a_thumbnail_is_passed_over(path):
    with tifffile.TiffWriter(path) as file:
        file.write(RGB[:5, :7], metadata=None)
        file.write(RGB, metadata=None)
    assert np.array_equal(read_image(path).pixels, RGB)


@pytest.mark.parametrize(
    ("options", "interval"),
    [
        ({"metadata": None}, None),
        ({"compression": "zlib"}, None),
        ({"imagej": True, "metadata": {"axes": "ZYX"}}, None),
        ({"imagej": True, "truncate": True, "metadata": {"axes": "TYX", "finterval": 0.5}}, 0.5),
        ({"ome": True, "metadata": {"axes": "TYX", "TimeIncrement": 2.0}}, 2),
    ],
)
def test_stacks_are_frames(path, options, interval):
    tifffile.imwrite(path, CUBE, **options)
    with pytest.raises(NotAStillError, match=r"5 frames.*segem video"):
        read_image(path)
    frames = list(clip := Clip(path))
    assert np.array_equal([frame.source.pixels[..., 0] for frame in frames], CUBE)
    assert (clip.length, clip.has_times) == (5, bool(interval))
    assert [frame.time for frame in frames] == pytest.approx(np.arange(5) * (interval or 1 / 25))


@pytest.mark.parametrize("axes", ["ZCYX", "CZYX"])
def test_a_stack_with_channels(path, axes):
    stack = CUBE[:4].reshape(2, 2, 32, 48)
    tifffile.imwrite(path, stack, ome=True, metadata={"axes": axes})
    frames = [frame.source.pixels for frame in Clip(path, ReadOptions(channels="bands"))]
    assert np.array_equal(frames, stack.transpose([axes.index(axis) for axis in "ZYXC"]))


def test_pages_that_the_file_does_not_explain_are_bands_on_request(path):
    for page in CUBE:
        tifffile.imwrite(path, page, append=True)
    with pytest.raises(NotAStillError, match="5 frames"):
        read_image(path)
    assert np.array_equal(read_image(path, ReadOptions(channels="bands")).pixels, BANDS)


def test_a_cut_off_stack_does_not_pass_for_a_still(path, caplog):
    tifffile.imwrite(path, CUBE, imagej=True, metadata={"axes": "CYX"})
    path.write_bytes(path.read_bytes()[: CUBE.nbytes // 2])
    with pytest.raises(FileError, match="cut off"):
        read_image(path)
    assert not caplog.text


def test_the_pixel_limit(path):
    tifffile.imwrite(path, RGB)
    with pytest.raises(FileError, match="48 x 32 pixels are over the limit of 100"):
        read_image(path, ReadOptions(max_pixels=100))
