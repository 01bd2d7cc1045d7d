import tracemalloc

import numpy as np
import pytest
import rasterio
import skimage.data
import tifffile
from PIL import Image

from segem import segment_image
from segem.errors import FileError, InputError
from segem.io import read_image, read_labels, write_labels, write_maps

PALETTE = np.random.default_rng(0).integers(0, 256, (256, 3), np.uint8)
LABELS = np.arange(20).reshape(4, 5)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("largest", [1, 4, 255, 256, 65535])
def test_round_trip_with_the_same_bytes(tmp_path, suffix, largest):
    labels = LABELS * largest // LABELS.max()
    first, second = tmp_path / f"a{suffix}", tmp_path / f"b{suffix}"
    write_labels(first, labels, PALETTE)
    write_labels(second, labels, PALETTE)
    assert np.array_equal(read_labels(first), labels)
    assert first.read_bytes() == second.read_bytes()
    assert sorted(tmp_path.iterdir()) == [first, second]


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_viewers_see_the_palette(tmp_path, suffix):
    write_labels(tmp_path / f"a{suffix}", LABELS, PALETTE)
    with Image.open(tmp_path / f"a{suffix}") as image:
        assert image.getpalette() == PALETTE.ravel().tolist()


@pytest.mark.parametrize(("mode", "suffix"), [("1", ".png"), ("RGB", ".png"), ("F", ".tif")])
def test_labels_from_other_programs(tmp_path, mode, suffix):
    image = Image.fromarray(np.eye(3, dtype=bool if mode == "1" else np.uint8)).convert(mode)
    image.save(tmp_path / f"a{suffix}")
    labels = read_labels(tmp_path / f"a{suffix}")
    assert labels.dtype.kind in "ui"
    assert np.array_equal(labels, np.eye(3))


def test_what_is_not_a_label_map(tmp_path):
    Image.fromarray(PALETTE[LABELS]).save(tmp_path / "a.png")
    with pytest.raises(FileError, match="picture in colours"):
        read_labels(tmp_path / "a.png")
    tifffile.imwrite(tmp_path / "a.tif", LABELS / 3)
    with pytest.raises(FileError, match="not whole numbers"):
        read_labels(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("name", "labels", "palette"),
    [("a.jpg", LABELS, PALETTE), ("a.png", -LABELS, PALETTE), ("a.png", LABELS, PALETTE[:4])],
)
def test_what_would_corrupt_labels_is_refused(tmp_path, name, labels, palette):
    with pytest.raises(InputError):
        write_labels(tmp_path / name, labels, palette)


@pytest.mark.parametrize("crs", ["EPSG:4326", "+proj=laea +lat_0=12 +lon_0=34 +ellps=GRS80"])
@pytest.mark.parametrize("shear", [0, 0.1])
def test_georeferencing_is_kept(tmp_path, crs, shear):
    transform = rasterio.Affine(0.5, shear, 10, shear, -0.25, 50)
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 5, 4, 1, crs, transform, "uint8") as file:
        file.write(LABELS, 1)
    raster = read_image(tmp_path / "a.tif")
    proba = np.random.default_rng(0).random((4, 5, 3), np.float32)
    write_labels(tmp_path / "labels.tif", LABELS, PALETTE, raster)
    write_maps(tmp_path / "maps.tif", proba, raster)
    with (
        rasterio.open(tmp_path / "a.tif") as source,
        rasterio.open(tmp_path / "labels.tif") as labels,
        rasterio.open(tmp_path / "maps.tif") as maps,
    ):
        assert labels.crs == maps.crs == source.crs
        assert labels.transform == maps.transform == transform
        assert (labels.nodata, maps.nodata) == (0, None)
        assert labels.colormap(1)[3][:3] == tuple(PALETTE[3])
        assert np.array_equal(labels.read(1), LABELS)
        assert np.array_equal(maps.read(), np.moveaxis(proba, 2, 0))


def relabel(tmp_path, **options):
    """Write a source with these options, and then its own values as its labels."""
    tifffile.imwrite(tmp_path / "a.tif", LABELS.astype(np.uint8), **options)
    raster = read_image(tmp_path / "a.tif")
    write_labels(tmp_path / "labels.tif", raster.pixels[..., 0], PALETTE, raster)
    assert np.array_equal(read_labels(tmp_path / "labels.tif"), raster.pixels[..., 0])
    return tifffile.TiffFile(tmp_path / "labels.tif")


def test_imagej_pixel_size(tmp_path):
    with relabel(tmp_path, imagej=True, resolution=(4, 2), metadata={"unit": "um"}) as file:
        assert (file.pages[0].resolution, file.imagej_metadata["unit"]) == ((4, 2), "um")


def test_ome_pixel_size(tmp_path):
    with relabel(tmp_path, ome=True, metadata={"PhysicalSizeX": 0.5, "PhysicalSizeY": 2}) as file:
        assert file.pages[0].resolution == pytest.approx((20_000, 5_000))
        assert file.pages[0].resolutionunit == tifffile.RESUNIT.CENTIMETER


def test_a_turned_source_gives_upright_labels_unless_it_is_georeferenced(tmp_path):
    turn, scale = (274, "H", 1, 6), (33550, "d", 3, (30, 30, 0))
    tie = (33922, "d", 6, (0, 0, 0, 500, 900, 0))
    with relabel(tmp_path, resolution=(4, 2), extratags=[turn]) as file:
        assert (file.pages[0].shape, file.pages[0].resolution) == ((5, 4), (2, 4))
    with relabel(tmp_path, extratags=[turn, scale, tie]) as file:
        assert np.array_equal(file.asarray(), LABELS)


@pytest.mark.parametrize("k", [1, 2, 3, 4, 7])
@pytest.mark.parametrize("size", [(4, 3), (1, 1), (5, 1)])
def test_maps_read_back_with_k_first(tmp_path, k, size):
    proba = np.random.default_rng(0).random((*size, k), np.float32)
    write_maps(tmp_path / "a.tif", proba)
    maps = tifffile.imread(tmp_path / "a.tif")
    assert maps.dtype == np.float32
    assert np.array_equal(maps, np.moveaxis(proba, 2, 0))
    assert np.array_equal(read_image(tmp_path / "a.tif").pixels, proba)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:  # ImageJ opens floats of one sample only
        assert [page.samplesperpixel for page in file.pages] == [1] * k


@pytest.mark.parametrize("orientation", range(1, 9))
def test_maps_of_a_turned_raster_are_stored_as_it_is(tmp_path, orientation):
    stored = np.random.default_rng(0).random((330, 350, 5), np.float32)  # more than one strip
    place = (33550, "d", 3, (30, 30, 0)), (33922, "d", 6, (0, 0, 0, 500, 900, 0))
    layout = {"photometric": "minisblack", "planarconfig": "contig"}
    tags = [(274, "H", 1, orientation), *place]
    tifffile.imwrite(tmp_path / "a.tif", stored, extratags=tags, **layout)
    source = read_image(tmp_path / "a.tif")
    write_maps(tmp_path / "maps.tif", source.pixels, source)
    with rasterio.open(tmp_path / "maps.tif") as maps:
        assert np.array_equal(maps.read(), np.moveaxis(stored, 2, 0))


def test_a_result_saves_its_own_maps_compressed_and_keeps_none(tmp_path):
    marks = np.zeros((400, 600), np.uint8)
    marks[150:160, 280:300], marks[20:30, 20:60], marks[300:310, 250:300] = 1, 2, 4
    seg = segment_image(skimage.data.coffee(), scribbles=marks)
    path = seg.save(tmp_path, what="proba")[0]
    assert "proba" not in vars(seg)
    assert np.array_equal(tifffile.imread(path), np.moveaxis(seg.proba, 2, 0))
    assert np.abs(seg.proba.sum(2, float) - 1).max() < 1e-7
    assert path.stat().st_size < seg.proba.nbytes / 2


def test_maps_are_not_copied_whole(tmp_path, monkeypatch):
    monkeypatch.setenv("SEGEM_NUM_THREADS", "1")
    write_maps(tmp_path / "a.tif", np.ones((1, 1, 1), np.float32))  # which loads the libraries
    proba = np.random.default_rng(0).random((1000, 1000, 4), np.float32)
    tracemalloc.start()
    write_maps(tmp_path / "a.tif", proba)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < proba.nbytes / 3
    assert np.array_equal(tifffile.imread(tmp_path / "a.tif"), np.moveaxis(proba, 2, 0))
