from dataclasses import replace

import numpy as np
import pytest
import rasterio
import tifffile
from hypothesis import given, strategies as st
from PIL import Image
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC

from segem._core import ReadOptions, Spacing
from segem._util import METRES
from segem.io import label_suffix, read_image, read_labels, write_labels, write_maps

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

GREY = np.arange(1, 201, dtype=np.uint8).reshape(10, 20)
CUBE = np.stack([GREY, GREY // 2, GREY // 3])
UTM = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -20, 4e6)}


def metres(spacing):
    return spacing and pytest.approx(
        np.array([spacing.x, spacing.y]) * METRES[spacing.unit], 1e-6, 0
    )


def imagej(resolution, **metadata):
    return {"imagej": True, "resolution": resolution, "metadata": metadata}


def ome(x, y, x_unit="µm", y_unit="µm"):
    sizes = {"X": x, "Y": y, "XUnit": x_unit, "YUnit": y_unit}
    return {"ome": True, "metadata": {f"PhysicalSize{key}": v for key, v in sizes.items()}}


@pytest.mark.parametrize(
    ("options", "size"),
    [
        (imagej((4, 2), unit="micron"), (0.25e-6, 0.5e-6)),
        (imagej((4, 2), unit="\\u00B5m"), (0.25e-6, 0.5e-6)),
        (imagej((4, 2), unit="mm", yunit="nm"), (0.25e-3, 0.5e-9)),
        (imagej((4, 2), unit="pixel"), None),
        (imagej((300, 300), unit="inch"), None),
        (imagej((50, 50), unit="cm"), (2e-4, 2e-4)),
        (ome(0.5, 250, y_unit="nm"), (0.5e-6, 0.25e-6)),
        (ome(2, 3, "Å", "Å"), (2e-10, 3e-10)),
        (ome(2, 3, "hm", "thou"), (200, 76.2e-6)),
        (ome(2, 3, "pixel", "pixel"), None),
        (ome(352.7778, 352.7778), None),
        (ome(1, 2) | {"extratags": [(274, "H", 1, 6)]}, (2e-6, 1e-6)),
        ({"description": "Aperio Image Library\n20x10|AppMag = 20|MPP = 0.499"}, (0.499e-6,) * 2),
        ({"resolution": (20_000, 10_000), "resolutionunit": "centimeter"}, (0.5e-6, 1e-6)),
        ({"resolution": (25_400, 25_400), "resolutionunit": "inch"}, (1e-6, 1e-6)),
        ({"resolution": (118.11, 118.11), "resolutionunit": "centimeter"}, None),
        *(({"resolution": (dpi, dpi)}, None) for dpi in (1, 72, 96, 300, 314, 2400)),
    ],
)
def test_pixel_size_is_read_and_passed_on(tmp_path, options, size):
    tifffile.imwrite(tmp_path / "a.tif", GREY, **options)
    source = read_image(tmp_path / "a.tif")
    write_labels(tmp_path / "labels.tif", source.pixels[..., 0], None, source)
    write_maps(tmp_path / "maps.tif", source.pixels, source)
    for name in ("a", "labels", "maps"):
        assert metres(read_image(tmp_path / f"{name}.tif").spacing) == size


@given(st.floats(0.01, 900), st.floats(0.5, 2), st.sampled_from(sorted(METRES)))
def test_a_size_that_the_user_gives_is_written(tmp_path_factory, x, aspect, unit):
    path = tmp_path_factory.mktemp("size") / "a.tif"
    source = replace(read_image(GREY), spacing=Spacing(x, x * aspect, unit))
    write_labels(path, GREY, None, source)
    assert metres(read_image(path).spacing) == (x * METRES[unit], x * aspect * METRES[unit])


def test_size_and_names_are_those_of_the_series_that_is_read(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=True) as file:
        for data, size, names in (CUBE[:, :5, :5], 9, "xyz"), (CUBE, 0.5, ["DAPI", "GFP", "Cy5"]):
            metadata = {"axes": "CYX", "PhysicalSizeX": size, "Channel": {"Name": list(names)}}
            file.write(data, photometric="minisblack", metadata=metadata)
    source = read_image(tmp_path / "a.tif", ReadOptions(bands=(3, 1)))
    assert (source.spacing, source.band_names) == (Spacing(0.5, 0.5, "µm"), ("Cy5", "DAPI"))


def test_imagej_labels_name_the_bands(tmp_path):
    metadata = {"axes": "CYX", "Labels": ["nuclei\nexposure=3", "actin", "tubulin"]}
    tifffile.imwrite(tmp_path / "a.tif", CUBE, imagej=True, metadata=metadata)
    assert read_image(tmp_path / "a.tif").band_names == ("nuclei", "actin", "tubulin")


def raster(path, driver="GTiff", **options):
    with rasterio.open(path, "w", driver, 20, 10, 3, dtype="uint8", **options) as file:
        file.write(CUBE)
        file.descriptions = ("red", "", "nir")
    return read_image(path, ReadOptions(bands=(3, 2)))


def on_the_ground(source, x, y):
    return np.reshape(source.place.transform, (2, 3)) @ (x, y, 1)


def labelled(path, source):
    path = path.with_name(f"labels{label_suffix(source)}")
    write_labels(path, np.ones(source.shape, np.uint8), None, source)
    return rasterio.open(path)


@pytest.mark.parametrize(
    ("name", "driver", "options"),
    [
        ("a.tif", "GTiff", {}),
        ("a.tif", "GTiff", {"profile": "baseline"}),  # all is in the .aux.xml
        ("a.tif", "GTiff", {"crs": "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +R=6371000"}),
        ("a.png", "PNG", {}),
        ("a.jpg", "JPEG", {}),
    ],
)
def test_place_and_names_are_gdals(tmp_path, name, driver, options):
    source = raster(tmp_path / name, driver, **UTM | options)
    assert source.place.transform == UTM["transform"][:6]
    assert (source.spacing, source.band_names) == (None, ("nir", ""))
    with rasterio.open(tmp_path / name) as file, labelled(tmp_path / name, source) as labels:
        assert (labels.crs, labels.transform) == (file.crs, file.transform)
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("names", ["a.png a.pgw", "a.jpg a.wld", "a.tif a.tfw", "a.BMP a.BPW"])
def test_a_world_file(tmp_path, names):
    image, world = (tmp_path / name for name in names.split())
    Image.fromarray(GREY).save(image)
    world.write_text("2\n0\n0\n-2\n101\n499\n")  # of the first pixel's centre
    source = read_image(image)
    assert (source.place.crs, source.place.transform) == (None, (2, 0, 100, 0, -2, 500))
    with labelled(image, source) as labels:
        assert labels.transform[:6] == source.place.transform


@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_place_is_that_of_the_upright_image(tmp_path, orientation):
    scale, tie = (33550, "d", 3, (2, 3, 0)), (33922, "d", 6, (0, 0, 0, 500, 900, 0))
    tifffile.imwrite(tmp_path / "a.tif", GREY, extratags=[(274, "H", 1, orientation), scale, tie])
    source = read_image(tmp_path / "a.tif")
    ground = on_the_ground(source, 3.5, 1.5)
    write_labels(tmp_path / "labels.tif", source.pixels[..., 0], None, source)
    for name in ("a.tif", "labels.tif"):
        with rasterio.open(tmp_path / name) as file:
            assert next(file.sample([ground])) == source.pixels[1, 3]
    assert np.array_equal(read_labels(tmp_path / "labels.tif"), source.pixels[..., 0])


def test_control_points_are_kept(tmp_path):
    corners = [(0, 0), (0, 20), (10, 0), (10, 20)]
    gcps = [GroundControlPoint(r, c, 5e5 + 10 * c, 4e6 - 20 * r) for r, c in corners]
    source = raster(tmp_path / "a.tif", gcps=gcps, crs=UTM["crs"])
    assert source.place.transform == pytest.approx(UTM["transform"][:6], abs=1e-6)
    with labelled(tmp_path / "a.tif", source) as labels:
        assert [(p.row, p.col, p.x) for p in labels.gcps[0]] == [(p.row, p.col, p.x) for p in gcps]
        assert labels.gcps[1] == UTM["crs"]


def test_rpcs_are_kept(tmp_path):
    one, east, north = np.eye(20)[:3].tolist()
    south = [-value for value in north]
    rpcs = RPC(0, 100, 45, 0.01, one, south, 5, 5, 7, 0.02, one, east, 10, 10)
    source = raster(tmp_path / "a.tif", rpcs=rpcs)
    # RPCs count from the first pixel's centre.
    assert on_the_ground(source, 10.5, 5.5) == pytest.approx((7, 45))
    with labelled(tmp_path / "a.tif", source) as labels:
        assert (labels.rpcs.line_num_coeff, labels.rpcs.long_off) == (south, 7)


def test_object_ids_beyond_16_bits(tmp_path):
    ids = GREY.astype(np.int32) * 100_000
    write_labels(tmp_path / "a.tif", ids)
    with rasterio.open(tmp_path / "a.tif") as file:
        assert np.array_equal(file.read(1), ids)


@pytest.mark.parametrize("microns", [3.175, 6.35, 127, 254])
def test_an_ome_size_counts_though_it_is_also_a_scanners_dpi(tmp_path, microns):
    tifffile.imwrite(tmp_path / "a.tif", GREY, **ome(microns, microns))
    write_labels(tmp_path / "labels.tif", GREY, None, read_image(tmp_path / "a.tif"))
    for name in ("a", "labels"):
        assert metres(read_image(tmp_path / f"{name}.tif").spacing) == (microns * 1e-6,) * 2
