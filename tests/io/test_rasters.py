"""Georeferenced and large rasters. GDAL is the referee."""

import os
import pickle
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import imagecodecs
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
from hypothesis import given, strategies as st
from PIL import Image

from segem._core import ReadOptions
from segem._util import PALETTE, SpillFile
from segem.errors import FileError
from segem.io import open_raster, read_image, read_labels, write_labels
from tests.io.clips import sources

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

BANDS = np.random.default_rng(0).integers(1, 256, (70, 90, 5), np.uint8)
CUBE = np.moveaxis(BANDS, 2, 0)
HOLE = np.zeros((70, 90), bool)
HOLE[:32, :32] = True
UTM = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
TILES = {"tiled": True, "blockxsize": 32, "blockysize": 32}
LOSSLESS = {"quality": 100, "reversible": True}
JP2 = "JP2OpenJPEG"


def gdal(path, cube, driver="GTiff", mask=None, **options):
    count, height, width = cube.shape
    options = UTM | options
    with rasterio.open(path, "w", driver, width, height, count, dtype=cube.dtype, **options) as f:
        f.write(cube)
        if mask is not None:
            f.write_mask(mask)
    return path


def holed(value, dtype, count=2):
    return np.where(HOLE, np.array(value, dtype), CUBE[:count].astype(dtype))


def vrt(path, *bands, size=(90, 70)):
    """`bands` are (source's name, type, further XML)."""
    xml = "".join(
        f'<VRTRasterBand dataType="{dtype}" band="{number}">{more}<SimpleSource>'
        f'<SourceFilename relativeToVRT="1">{name}</SourceFilename></SimpleSource></VRTRasterBand>'
        for number, (name, dtype, more) in enumerate(bands, 1)
    )
    path.write_text(
        f'<VRTDataset rasterXSize="{size[0]}" rasterYSize="{size[1]}">{xml}</VRTDataset>'
    )
    return path


def as_gdal_reads_it(path):
    source = read_image(path)
    with rasterio.open(path) as file:
        valid = file.read_masks().any(0)
        assert np.array_equal(valid, np.ones_like(valid) if source.valid is None else source.valid)
        assert np.array_equal(source.pixels[valid], np.moveaxis(file.read(), 0, 2)[valid])
        assert source.place.transform == file.transform[:6]
    return source


@pytest.mark.parametrize(
    ("dtype", "nodata", "options"),
    [
        ("f4", float(np.finfo("f4").min), TILES | {"sparse_ok": True, "compress": "deflate"}),
        ("f8", np.nan, TILES | {"sparse_ok": True}),
        ("i2", -9999, {"sparse_ok": True, "blockysize": 8, "interleave": "band"}),
        ("f4", np.nan, {"compress": "lerc"}),
        ("f4", -9999, {"compress": "lerc_zstd"}),
        ("f4", 0, {"nbits": 16}),
        ("u2", 0, {"nbits": 11, "compress": "zstd"}),
        ("i1", 0, {"profile": "geotiff"}),  # nodata is in the .aux.xml
    ],
)
def test_nodata(tmp_path, dtype, nodata, options):
    path = gdal(tmp_path / "a.tif", holed(nodata, dtype), nodata=nodata, **options)
    assert np.array_equal(as_gdal_reads_it(path).valid, ~HOLE)


def test_nodata_that_is_given_with_too_few_digits(tmp_path):
    path = gdal(tmp_path / "a.tif", holed(np.finfo("f4").min, "f4"), nodata=-3.40282e38)
    assert np.array_equal(as_gdal_reads_it(path).valid, ~HOLE)


@pytest.mark.parametrize("is_internal", [True, False])
@pytest.mark.parametrize("options", [{}, {"nodata": 7}, {"compress": "jpeg", "interleave": "band"}])
def test_masks(tmp_path, is_internal, options):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=is_internal):
        path = gdal(tmp_path / "a.tif", CUBE[:3], mask=~HOLE, **options)
    assert np.array_equal(as_gdal_reads_it(path).valid, ~HOLE)


@pytest.mark.parametrize(
    ("cube", "options"),
    [
        (holed(0, "u2", 4) * 8, {}),
        (CUBE[:3], {}),
        (CUBE[:2].astype("i2") - 100, {}),
        (CUBE[:1].astype("u2") * 8, {"nbits": 11}),
        (holed(0, "u1"), {"nodata": 0}),
    ],
)
def test_jpeg_2000(tmp_path, cube, options):
    path = gdal(tmp_path / "a.jp2", cube, JP2, **LOSSLESS, **options)
    assert not as_gdal_reads_it(path).is_rgb


@pytest.mark.parametrize("suffix", [".jp2", ".j2k"])
@pytest.mark.parametrize("count", [1, 3])
def test_a_photo_in_jpeg_2000(tmp_path, suffix, count):
    Image.fromarray(BANDS[..., :count].squeeze()).save(tmp_path / f"a{suffix}")
    source = read_image(tmp_path / f"a{suffix}")
    assert np.array_equal(source.pixels, BANDS[..., :count])
    assert (source.is_rgb, source.place) == (count == 3, None)


def test_a_vrt_whose_bands_differ_in_type_and_nodata(tmp_path):
    first, second = holed(0, "u1", 1), holed(-1, "i2", 1)
    first[0, 40, 40], second[0, 50, 50] = 0, 0
    gdal(tmp_path / "a.tif", first)
    gdal(tmp_path / "b.tif", second)
    path = vrt(
        tmp_path / "both",
        ("a.tif", "Byte", "<NoDataValue>0</NoDataValue><Description>red</Description>"),
        ("b.tif", "Int16", "<NoDataValue>-1</NoDataValue>"),
    )
    source = read_image(path)
    assert np.array_equal(source.valid, ~HOLE)
    assert np.isnan(source.pixels[40, 40]).tolist() == [True, False]
    assert (source.pixels[50, 50, 1], source.band_names) == (0, ("red", ""))


@pytest.mark.parametrize(("name", "driver"), [("a.tif", "GTiff"), ("a.img", "ENVI")])
def test_a_vrt_from_gdal(tmp_path, name, driver):
    path = gdal(tmp_path / name, holed(0, "u1", 3), driver, nodata=0)
    rasterio.shutil.copy(path, tmp_path / "a.vrt", driver="VRT")
    assert as_gdal_reads_it(tmp_path / "a.vrt").valid is not None
    path.unlink()
    with pytest.raises(FileError, match=f"a.vrt: its source {name} is missing"):
        read_image(tmp_path / "a.vrt")


def test_a_vrt_reaches_no_server(tmp_path, monkeypatch):
    monkeypatch.setenv("GDAL_HTTP_TIMEOUT", "1")
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/a.tif"
        vrt(tmp_path / "inner.vrt", (f"/vsicurl/{url}", "Byte", ""))
        service = f'<Service name="TMS"><ServerUrl>{url}</ServerUrl></Service>'
        (tmp_path / "tiles.xml").write_text(f"<GDAL_WMS>{service}</GDAL_WMS>")
        gdal(tmp_path / "masked.tif", CUBE[:1])
        vrt(tmp_path / "masked.tif.msk", (url, "Byte", ""))
        for name, cause in {
            url: "not a local file",
            "inner.vrt": "not a local file",
            "tiles.xml": "not a plain raster",
            "masked.tif": "is not a TIFF",
        }.items():
            with pytest.raises(FileError, match=cause):
                read_image(vrt(tmp_path / "a.vrt", (name, "Byte", "")))
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_a_codec_that_only_tifffile_has(tmp_path):
    with tifffile.TiffFile(gdal(tmp_path / "a.tif", CUBE[:1], nodata=0)) as file:
        tags = [(*tag.astuple()[:3], tag.value) for tag in file.pages[0].tags if tag.code > 33000]
    tifffile.imwrite(tmp_path / "b.tif", holed(0, "u1")[0], compression="png", extratags=tags)
    source = read_image(tmp_path / "b.tif")
    assert source.place == read_image(tmp_path / "a.tif").place
    assert np.array_equal(source.valid, ~HOLE)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
@pytest.mark.parametrize("name", ["a?b#c!d %20", os.fsdecode(b"caf\xe9")])
def test_odd_names(tmp_path, name):
    (tmp_path / name).mkdir()
    source = read_image(gdal(tmp_path / "a.tif", CUBE).rename(tmp_path / name / f"{name}.tif"))
    write_labels(tmp_path / name / "b.tif", CUBE[0], PALETTE, source)
    assert read_image(tmp_path / name / "b.tif").place.transform == UTM["transform"][:6]


def test_each_page_of_a_stack_has_the_place_and_the_nodata(tmp_path):
    tags = [(33550, "d", 3, (2, 3, 0), True), (33922, "d", 6, (0, 0, 0, 5, 9, 0), True)]
    tags.append((42113, "s", 0, "0", True))
    cube = holed(0, "u1")
    tifffile.imwrite(tmp_path / "a.tif", cube, photometric="minisblack", extratags=tags)
    for frame, band in zip(sources(tmp_path / "a.tif"), cube, strict=True):
        assert frame.place.transform == (2, 0, 5, 0, -3, 9)
        assert np.array_equal(frame.pixels[..., 0], band)
        assert np.array_equal(frame.valid, ~HOLE)


@pytest.mark.parametrize(("name", "driver"), [("a.tif", "COG"), ("a.jp2", JP2)])
def test_a_cut_off_raster_fails_quietly(tmp_path, capfd, name, driver):
    path = gdal(tmp_path / name, CUBE, driver)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(FileError, match="cut off"):
        read_image(path)
    assert not capfd.readouterr().err


@pytest.mark.parametrize(("dtype", "nodata"), [("i2", -9999), ("u1", 255), ("f4", -9999)])
def test_nodata_in_labels_is_void(tmp_path, dtype, nodata):
    cube = holed(nodata, dtype, 1)
    labels = read_labels(gdal(tmp_path / "a.tif", cube, nodata=nodata))
    assert np.array_equal(labels, np.where(cube[0] == nodata, 0, cube[0]))


def tiff(data, **options):
    return lambda path: tifffile.imwrite(path, data, **options)


ADOBE = imagecodecs.cms_profile("adobergb")
WRITERS = {
    "plain": tiff(BANDS.astype(">u2"), photometric="minisblack", planarconfig="contig"),
    "planes": tiff(CUBE, planarconfig="separate", photometric="minisblack", tile=(16, 32)),
    "strips": tiff(BANDS[..., :4], photometric="rgb", compression="lzw", rowsperstrip=9),
    "slide": tiff(BANDS[..., :3], tile=(32, 32), compression="jpeg", iccprofile=ADOBE),
    "ome": tiff(CUBE, ome=True, metadata={"axes": "CYX"}, tile=(32, 32), compression="zlib"),
    "imagej": tiff(CUBE, imagej=True, truncate=True, metadata={"axes": "CYX"}),
    **{f"turn {n}": tiff(BANDS[..., :3], extratags=[(274, "H", 1, n)]) for n in range(2, 9)},
    "geotiff": lambda path: gdal(path, holed(-1, "f4", 3), nodata=-1, **TILES),
    "mask": lambda path: gdal(path, CUBE, mask=~HOLE),
    "jp2": lambda path: gdal(path, CUBE, JP2, blockxsize=32, blockysize=32),
    "vrt": lambda path: rasterio.shutil.copy(gdal(path.with_suffix(".tif"), CUBE), path, "VRT"),
}


def spans(side):
    bounds = st.lists(st.integers(0, side), min_size=2, max_size=2, unique=True)
    return bounds.map(lambda pair: slice(*sorted(pair)))


@pytest.mark.parametrize("bands", [None, (3, 1, 3)])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_window_is_that_part_of_the_whole(tmp_path, kind, bands):
    WRITERS[kind](tmp_path / "a")
    options = ReadOptions(bands=bands)
    whole = read_image(tmp_path / "a", options)
    if bands:
        every = read_image(tmp_path / "a", ReadOptions(channels="bands")).pixels
        assert np.array_equal(whole.pixels, every[..., [2, 0, 2]])
    valid = np.ones(whole.shape, bool) if whole.valid is None else whole.valid

    @given(st.lists(st.tuples(*map(spans, whole.shape)), min_size=2, max_size=2))
    def check(windows):
        for window, (pixels, mask) in zip(windows, pool.map(raster.read, windows), strict=True):
            assert np.array_equal(pixels, whole.pixels[window])
            assert (valid[window] == (True if mask is None else mask)).all()

    with open_raster(tmp_path / "a", options) as opened:
        copy = pickle.dumps(opened)
    with pickle.loads(copy) as raster, ThreadPoolExecutor(2) as pool:
        assert (*raster.shape, raster.channels) == whole.pixels.shape
        assert (raster.dtype, raster.is_rgb) == (whole.pixels.dtype, whole.is_rgb)
        assert raster.place == whole.place
        check()


@pytest.mark.parametrize("is_mapped", [False, True])
def test_other_tiles_and_bands_are_not_decoded(tmp_path, is_mapped):
    path = tmp_path / "a.tif"
    if is_mapped:
        gdal(path, CUBE, compress="deflate", interleave="band", **TILES)
    else:
        layout = {"planarconfig": "separate", "photometric": "minisblack", "tile": (32, 32)}
        tifffile.imwrite(path, CUBE, compression="zlib", **layout)
    with tifffile.TiffFile(path) as file, path.open("r+b") as damaged:
        for offset in file.pages[0].dataoffsets[1:]:
            damaged.seek(offset)
            damaged.write(b"broken")
    with open_raster(path, ReadOptions(bands=(1,))) as raster:
        assert np.array_equal(raster.read(np.s_[:32, :32])[0], BANDS[:32, :32, :1])
        with pytest.raises(FileError, match=r"a\.tif: damaged"):
            raster.read(np.s_[:, :])


def test_a_photo_has_no_windows(tmp_path):
    Image.fromarray(CUBE[0]).save(tmp_path / "a.png")
    assert open_raster(tmp_path / "a.png") is None


@pytest.mark.parametrize("orientation", [1, 3, 6])
def test_labels_on_disk_get_tiles_and_overviews(tmp_path, orientation):
    tags = [(33550, "d", 3, (2, 3, 0)), (33922, "d", 6, (0, 0, 0, 5, 9, 0))]
    tags.append((274, "H", 1, orientation))
    stored = np.random.default_rng(0).integers(0, 5, (602, 1103), np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", stored, extratags=tags)
    source = read_image(tmp_path / "a.tif")
    write_labels(tmp_path / "b.tif", SpillFile().store(source.pixels[..., 0]), PALETTE, source)
    with rasterio.open(tmp_path / "b.tif") as file:
        assert np.array_equal(file.read(1), stored)
        assert (file.overviews(1), file.block_shapes, file.nodata) == ([2, 4], [(512, 512)], 0)
        assert file.transform[:6] == (2, 0, 5, 0, -3, 9)
        assert file.colormap(1)[3][:3] == tuple(PALETTE[3])
    with rasterio.open(tmp_path / "b.tif", overview_level=1) as overview:
        assert np.array_equal(overview.read(1), stored[::4, ::4])
    assert np.array_equal(read_labels(tmp_path / "b.tif"), source.pixels[..., 0])
    assert not read_image(tmp_path / "b.tif").notes
