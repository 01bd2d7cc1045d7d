"""Real areas, and the names of classes and bands, all the way through."""

import csv
import json
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import shapely
import tifffile
import yaml
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import features, warp

import segem
from segem.errors import InputError
from tests.pictures import flag, geotiff, save

AWKWARD = ["=1+1", '<b>"a": \\b</b>', "../no $x^$"]


def rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:  # noqa: PTH123
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    "text, unit, area",
    [
        ("0.5um", "µm", 0.25),
        (" .5 \N{GREEK SMALL LETTER MU}m/px ", "µm", 0.25),
        ("2 microns", "µm", 4),
        ("1e2nm", "nm", 1e4),
        ("0.5x2mm", "mm", 1),
        ("30 m x 10 m", "m", 300),
    ],
)
def test_a_pixel_size_gives_areas_and_changes_no_label(text, unit, area):
    seg = segem.segment_image(flag()[0], 3, pixel_size=text)
    assert seg.unit == unit
    assert_allclose([segment.area for segment in seg.segments], np.array([5400, 3600, 1800]) * area)


@pytest.mark.parametrize("text", ["0.5", 0.5, "um", "0um", "-1m", "0,5um", "1deg", "1um x 2mm", ""])
def test_an_unreadable_size_is_refused(text):
    with pytest.raises(InputError, match="pixel_size must be a positive length with its unit"):
        segem.segment_image(flag()[0], 3, pixel_size=text)


def test_a_photos_dpi_is_no_calibration(tmp_path):
    for name in ("a.jpg", "a.tif"):
        seg = segem.segment_image(save(tmp_path / name, dpi=(72, 72)), 3)
        assert (seg.unit, seg.segments[0].area) == (None, None)


@pytest.mark.parametrize(
    "crs, transform, pixel_area",
    [
        ("EPSG:32633", (30, 0, 5e5, 0, -20, 4e6), 600),
        ("EPSG:32633", (6, 8, 5e5, 8, -6, 4e6), 100),  # turned
        ("EPSG:2263", (10, 0, 1e6, 0, -10, 2e5), (10 * 1200 / 3937) ** 2),  # US survey feet
        # At 60 degrees north, a degree is 55,800 m of longitude and 111,412 m of latitude.
        ("EPSG:4326", (1e-4, 0, 10, 0, -1e-4, 60.0045), 5.58 * 11.1412),
        ("EPSG:3857", (2, 0, 0, 0, -2, 8399828), 55800 * 111412 / 111319.5**2 * 2),
    ],
)
def test_areas_are_those_on_the_ground(tmp_path, crs, transform, pixel_area):
    seg = segem.segment_image(geotiff(tmp_path / "a.tif", flag()[0], crs, transform), 3)
    assert seg.unit == "m"
    assert_allclose(seg.segments[2].area, 1800 * pixel_area, rtol=1e-4)
    table = seg.objects(3).table()
    assert_allclose(table["area"], 1800 * pixel_area, rtol=1e-4)
    middle = rasterio.transform.xy(rasterio.Affine(*transform), 45, 110, offset="ul")
    assert_allclose([table["map_x"][0], table["map_y"][0]], middle)


@pytest.mark.parametrize(
    "crs, longitude, latitude, side",
    [
        ("+proj=sinu +R=6371007.181", 140, -40, 500),
        ("EPSG:6933", 20, 65, 500),
        ("EPSG:6931", 0, 90, 500),  # on the pole
        ("ESRI:54009", 174, 30, 8000),  # with a corner off the globe
    ],
)
def test_a_round_lake_is_round_on_an_equal_area_grid(tmp_path, crs, longitude, latitude, side):
    (x,), (y,) = warp.transform("EPSG:4326", crs, [longitude], [latitude])
    transform, radius = (side, 0, x - 70 * side, 0, -side, y + 70 * side), 20 * side
    around = f"+proj=aeqd +lon_0={longitude} +lat_0={latitude} +datum=WGS84"
    shore = warp.transform_geom(around, crs, shapely.Point(0, 0).buffer(radius))
    lake = features.rasterize([shore], (140, 140), transform=rasterio.Affine(*transform))
    seg = segem.segment_image(geotiff(tmp_path / "a.tif", lake * 200.0, crs, transform), 2)
    table = seg.objects("brightest").table()
    assert_allclose([table["axis_major_length"], table["axis_minor_length"]], 2 * radius, rtol=0.02)
    assert_allclose(table["perimeter"], 2 * np.pi * radius, rtol=0.06)
    assert_allclose(table["area"], table["pixels"] * side**2)
    assert len(seg.objects("darkest").polygons()) == 1


@pytest.mark.parametrize("width, height", [(1, 4), (3, 1)])
def test_a_perimeter_on_oblong_pixels_is_as_true_as_on_square_ones(width, height):
    y, x = np.mgrid[-120:120:height, -120:120:width]
    for shape, length in (np.hypot(x, y) < 100, 200 * np.pi), (abs(x) + abs(y) < 100, 400 * 2**0.5):
        seg = segem.segment_image(shape, 2, by="pixels", pixel_size=f"{width}x{height}um")
        assert_allclose(seg.objects("brightest").table()["perimeter"], length, rtol=0.055)


@pytest.mark.parametrize("crs", [None, 'LOCAL_CS["mine",UNIT["metre",1]]'])
def test_outlines_on_a_grid_of_its_own_are_gdals_and_read_back(tmp_path, crs):
    transform = (0.5, 0, 10, 0, -0.5, 50)
    seg = segem.segment_image(path := geotiff(tmp_path / "a.tif", flag()[0], crs, transform), 3)
    ((expected, _),) = features.shapes(seg.labels, seg.labels == 2, 4, rasterio.Affine(*transform))
    (outline,) = map(shapely.geometry.shape, seg.objects(2).polygons())
    assert outline.equals(shapely.geometry.shape(expected)) and outline.exterior.is_ccw
    saved = seg.save(tmp_path, "geojson")[0]
    assert_array_equal(segem.segment_image(path, scribbles=saved).labels, seg.labels)


@pytest.mark.parametrize(
    "left, step, spans",
    [
        (200, 1, [(-160, -40)]),
        (100.25, 1, [(-180, -139.75), (100.25, 180)]),
        (-1.5, 3, [(-180, 180)]),
        (-180.000001, 3, [(-180, 180)]),
        (-200, 1, [(-180, -80), (160, 180)]),
    ],
)
def test_outlines_lie_between_180_west_and_east(tmp_path, left, step, spans):
    band = np.zeros((40, 120), np.uint8)
    band[10:20] = 200
    path = geotiff(tmp_path / "a.tif", band, "EPSG:4326", (step, 0, left, 0, -1, 40))
    (outline,) = segem.segment_image(path, 2).objects("brightest").polygons()
    outline = shapely.geometry.shape(outline)
    assert_allclose(sorted(part.bounds[::2] for part in shapely.get_parts(outline)), spans, 1e-6)
    assert outline.is_valid and outline.area == pytest.approx(1200 * step)


@pytest.mark.parametrize("crs", ["EPSG:32633", "+proj=eqearth +lon_0=12 +datum=WGS84"])
def test_gdal_finds_the_classes_names_with_the_labels(tmp_path, crs):
    path = geotiff(tmp_path / "a.tif", flag()[0], crs)
    for names in AWKWARD, ["Água", "b", "c"], None:
        labels = segem.segment_image(path, 3, names=names).save(tmp_path, "labels")[0]
        rasterio.shutil.copy(labels, tmp_path / "a.vrt", driver="VRT")  # all that GDAL has read
        found = [element.text for element in ElementTree.parse(tmp_path / "a.vrt").iter("Category")]
        assert found == ([None, *names] if names else [])
        with rasterio.open(labels) as written, rasterio.open(path) as source:
            assert written.crs == source.crs


def test_a_map_of_the_world_has_the_earths_area(tmp_path):
    zones = np.zeros((180, 360), np.uint8)
    zones[:30] = 200
    seg = segem.segment_image(
        geotiff(tmp_path / "a.tif", zones, "EPSG:4326", (1, 0, -180, 0, -1, 90))
    )
    rest, arctic = (segment.area for segment in seg.segments)
    assert_allclose(rest + arctic, 510_065_622e6, rtol=2e-4)
    assert_allclose(arctic / (rest + arctic), (1 - np.sin(np.pi / 3)) / 2, rtol=0.01)


def test_the_summary_gives_hectares_and_even_means(segem_command):
    geotiff("a.tif", np.float32([[11, 8.463, 7.01]] * 3)[flag()[1] - 1] * flag()[1][..., None])
    out = segem_command("image", "a.tif", "-k", 3, "--objects", 3).out
    assert "54.0 ha" in out and "11.0  8.5  7.0" in out and "33.0 25.4 21.0" in out
    assert "1 object, of median area 18.0 ha" in out


def test_a_microscopes_units_and_channels_reach_the_tables(segem_command):
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "Channel": {"Name": ["DAPI", "GFP"]}}
    channels = np.moveaxis(flag()[0][..., :2], 2, 0).astype(np.uint16)
    tifffile.imwrite("a.ome.tif", channels, metadata={"axes": "CYX"} | sizes)
    done = segem_command("image", "a.ome.tif", "-k", 3, "--objects", 2, "--csv", "all.csv")
    assert "450.0 µm²" in done.out and "mean of DAPI, GFP" in done.out
    (thing,), share = rows("segments/a.ome.objects.csv"), rows("all.csv")[1]
    assert list(share)[:6] == ["source", "label", "pixels", "fraction", "mean_1", "mean_2"]
    for row in thing, share:
        assert (float(row["area"]), row["unit"]) == (450, "µm")
        assert float(row["mean_GFP"]) == pytest.approx(175, abs=1)
    assert [row["count"] for row in rows("all.csv")] == ["", "1", ""]
    done = segem_command("image", "a.ome.tif", "-k", 3, "--pixel-size", "1um")
    assert "3600 µm²" in done.out and "its file says 0.5x0.25µm" in done.err


def test_names_stay_text_everywhere_and_never_become_paths(tmp_path):
    what = "labels,cutouts,masks,coco,geojson,yolo,report,figure"
    options = {"names": AWKWARD, "objects": AWKWARD, "csv": tmp_path / "out/all.csv"}
    (done,) = segem.segment_files(save(tmp_path / "a.png"), tmp_path / "out", save=what, **options)
    out = tmp_path / "out"
    assert [segment.name for segment in done.segments] == AWKWARD and done.counts == {
        1: 1,
        2: 1,
        3: 1,
    }
    assert all(path.parent == out and path.name[:2] == "a." for path in done.files)
    for table in ("all.csv", "a.objects.csv"):
        assert [row["name"] for row in rows(out / table)] == ["'=1+1", *AWKWARD[1:]]
    assert list(yaml.safe_load((out / "data.yaml").read_bytes())["names"].values()) == AWKWARD
    for name, member in ("a.json", "segments"), ("a.coco.json", "categories"):
        assert [x["name"] for x in json.loads((out / name).read_text())[member]] == AWKWARD
    page = (out / "a.html").read_text()
    assert "&lt;b&gt;&quot;a&quot;" in page and AWKWARD[1] not in page


def test_a_model_keeps_its_names_and_may_be_given_others(tmp_path):
    model = segem.ImageSegmenter(names=["a", "b", "c"], pixel_size="2m").fit([flag()[0]])
    model.save(tmp_path / "m.segem")
    seg = segem.load(tmp_path / "m.segem").segment(flag()[0])
    assert [(s.name, s.area) for s in seg.segments] == [("a", 21600), ("b", 14400), ("c", 7200)]
    (frame,) = segem.segment_video([flag()[0]], model=model, names="x,y,z")
    assert [segment.name for segment in frame.segments] == ["x", "y", "z"]
    with pytest.raises(InputError, match="one name for each of the 3 labels"):
        segem.VideoSegmenter(model=model, names="x,y")


def test_a_clips_table_has_names_and_areas(segem_command):
    for n in range(2):
        save(f"clip/{n}.png")
    arguments = "--names", "a,b,c", "--pixel-size", "1mm", "--csv", "t.csv", "--save", "coco"
    assert segem_command("video", "clip", *arguments).code == 0
    assert [(r["name"], float(r["area"])) for r in rows("t.csv")] == 2 * [
        ("a", 5400),
        ("b", 3600),
        ("c", 1800),
    ]


@pytest.mark.parametrize("names", [["left", "right"], {30: "right", 10: "left"}])
def test_names_follow_sparse_codes(names):
    marks = np.zeros((90, 120), np.uint8)
    marks[20:70, 20], marks[20:70, 80] = 10, 30
    seg = segem.segment_image(flag()[0], scribbles=marks, names=names)
    assert (seg.segments[9].name, seg.segments[29].name) == ("left", "right")
    with pytest.raises(InputError, match="each of the 2 labels 10, 30; got left"):
        segem.segment_image(flag()[0], scribbles=marks, names=["left"])


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("-k 3 --names a,b", "give 3 names, not 2"),
        ("--names a,,b", "none empty"),
        ("--names a,a", "'a' is given 2 times"),
        ("--names a,b --objects c", "called 'c'"),
        ("-k 2 --objects 3", "called '3'"),
        ("--split", "need objects"),
        ("--pixel-size 5", "with its unit"),
    ],
)
def test_wrong_usage_is_refused_before_any_work(segem_command, tmp_path, arguments, message):
    done = segem_command("image", save("a.png"), *arguments.split())
    assert done.code == 2 and message in done.err and not (tmp_path / "segments").exists()
