"""Segmenting on some bands and measuring all, at the values that the samples stand for."""

import csv
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import segem
from segem.io import read_image
from segem.viz._preview import Preview
from tests.pictures import geotiff

Y, X = np.indices((96, 128))
SPOTS = np.hypot(X % 32 - 16, Y % 32 - 16) < 8
#: The spots are bright in the second band, which is the one to segment, and dark over all three.
CUBE = np.dstack([9000 - 5000 * SPOTS + X, 300 + 900 * SPOTS, 500 + 7 * Y]).astype(np.uint16)
CUBE += np.random.default_rng(0).integers(0, 20, CUBE.shape, np.uint16)
OPTIONS = {"k": 2, "by": "pixels", "bands": (2,)}


def rows(path):
    return list(csv.DictReader(Path(path).read_text("utf-8-sig").splitlines()))


def means(cube, labels):
    """(n, C), without what is masked."""
    inside = (labels == label for label in range(1, labels.max() + 1))
    return np.array([cube[pixels].mean(0) for pixels in inside])


def turned(path):
    turn = {"extratags": [(274, "H", 1, 8)], "planarconfig": "contig", "photometric": "minisblack"}
    tifffile.imwrite(path, np.rot90(CUBE, -1), tile=(32, 32), **turn)
    return path


@pytest.mark.parametrize("is_held", [True, False])
@pytest.mark.parametrize("make", [lambda _: CUBE, turned, lambda path: geotiff(path, CUBE)])
def test_every_band_is_measured_and_brightest_goes_by_those_in_use(
    tmp_path, monkeypatch, make, is_held
):
    monkeypatch.setattr("segem.io._all_bands._WINDOW_VALUES", 5000)
    monkeypatch.setattr("segem.io._images.HELD_BYTES", is_held * 10**9)
    seg = segem.segment_image(make(tmp_path / "a.tif"), **OPTIONS)
    assert_allclose([segment.mean for segment in seg.segments], means(CUBE, seg.labels))
    found = seg.objects("brightest")
    assert len(found) == 12 and seg.image.shape == X.shape
    assert_allclose([found.table()[f"mean_{n}"] for n in "123"], means(CUBE, found.labels).T)
    source = pickle.loads(pickle.dumps(seg._source))  # as when it goes to a worker
    assert_allclose(source.measured_means(seg.labels, 2), means(CUBE, seg.labels))


def test_what_is_missing_or_overwritten_in_another_band_is_not_measured(tmp_path):
    masked = np.ma.array(CUBE.copy(), mask=(X[..., None] < 20) & [True, False, False])
    expected = masked.copy()
    from_array = segem.segment_image(masked, **OPTIONS)
    path = geotiff(tmp_path / "a.tif", masked.filled(0), nodata=0)
    from_file = segem.segment_image(path, **OPTIONS)
    masked[:] = 1
    path.unlink()
    for seg in from_array, from_file:
        assert seg.labels.all()
        assert_allclose([segment.mean for segment in seg.segments], means(expected, seg.labels))


def test_a_large_raster(segem_command, monkeypatch):
    monkeypatch.setattr("segem.io._windowed._LARGE_PIXELS", 1000)
    monkeypatch.setattr("segem.io._windowed.WindowedSource.loaded", None)
    with rasterio.open(geotiff("a.tif", CUBE, tiled=True), "r+") as file:
        file.descriptions, file.scales = ("red", "nir", ""), (2, 1, 1)
    assert segem_command("image", "a.tif", "-k", 2, "--bands", "3,2", "--csv", "a.csv").code == 0
    found = [[float(row[f"mean_{n}"]) for n in ("red", "nir", 3, 1)] for row in rows("a.csv")]
    expected = means(CUBE * (2, 1, 1), segem.read_labels("segments/a.labels.tif"))
    assert_allclose(found, expected[:, [0, 1, 2, 0]], rtol=1e-6)


def test_a_clip(segem_command):
    stack = np.moveaxis([CUBE, CUBE + np.uint16([0, 0, 100])], 3, 1)
    names = {"axes": "TCYX", "Channel": {"Name": ["actin", "DAPI", "GFP"]}}
    tifffile.imwrite("a.ome.tif", stack, photometric="minisblack", metadata=names)
    options = "-k", 2, "--bands", 2, "--objects", "brightest", "--save", "labels", "--csv", "a.csv"
    assert segem_command("video", "a.ome.tif", *options).code == 0
    (tracks,) = Path("segments").glob("*/tracks.csv")
    for table in rows(tracks), rows("a.csv"):
        spots = [float(row["mean_GFP"]) for row in table if float(row["mean_DAPI"]) > 1000]
        expected = CUBE[SPOTS][:, 2].mean() + np.array([0, 100])
        assert_allclose(np.reshape(spots, (2, -1)).mean(1), expected, rtol=0.01)


def test_mean_colours_are_those_of_the_band_in_use():
    picked, alone = (
        segem.segment_image(image, 2, by="pixels", bands=bands)
        for image, bands in ((CUBE, (2,)), (CUBE[..., 1], None))
    )
    assert_array_equal(Preview(picked, 128).mean_colors(), Preview(alone, 128).mean_colors())


def scaled(path, samples, scales, offsets, **options):
    with rasterio.open(geotiff(path, samples, **options), "r+") as file:
        file.scales, file.offsets = scales, offsets
    return path


def test_scale_and_offset_give_gdals_values_and_nodata_is_a_stored_one(tmp_path):
    samples = CUBE.copy()
    samples[:5], samples[5:9, :, 0] = 0, 0
    path = scaled(tmp_path / "a.tif", samples, (1e-4, -2, 1), (-0.1, 273.15, 0), nodata=0)
    with rasterio.open(path) as file:
        expected = np.moveaxis(file.read(masked=True), 0, 2) * file.scales + file.offsets
    source = read_image(path)
    assert_allclose(source.pixels, expected.filled(np.nan), rtol=1e-6)
    assert_array_equal(source.valid, Y >= 5)
    seg = segem.segment_image(path, **OPTIONS)
    assert_allclose([segment.mean for segment in seg.segments], means(expected, seg.labels), 1e-6)


def test_a_model_that_learnt_the_stored_samples_still_takes_those(tmp_path):
    path = scaled(tmp_path / "a.tif", CUBE, [1e-4] * 3, [-0.1] * 3)
    model = segem.ImageSegmenter(**OPTIONS, unscale=False).fit([path])
    model.save(tmp_path / "a.segem")
    arrays = dict(np.load(tmp_path / "a.segem"))
    header = json.loads(arrays["header"].tobytes())
    del header["settings"]["unscale"]  # as releases wrote it that ignored the scale
    with (tmp_path / "a.segem").open("wb") as file:
        np.savez(file, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), "u1")})
    seg = segem.load(tmp_path / "a.segem").segment(path)
    assert_array_equal(seg.image, CUBE[..., 1])
    assert len(seg.objects("brightest")) == 12
