"""GeoJSON, COCO, YOLO and masks, as independent readers see them."""

import json
import tempfile
from pathlib import Path

import cv2
import numpy as np
import pytest
import rasterio
import shapely
import tifffile
import yaml
from hypothesis import example, given, strategies as st
from matplotlib.path import Path as Line
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from pycocotools import mask as rle
from pycocotools.coco import COCO
from rasterio.features import rasterize
from rasterio.warp import transform_geom
from scipy import ndimage
from shapely.geometry import shape

import segem
from segem.batch import segment_clips
from segem.errors import FileError
from tests.pictures import geotiff, iou, labelled, noisy, painted, save, slide

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # pycocotools' own


@st.composite
def label_maps(draw):
    """From salt and pepper, where pixels meet at corners, to blobs with holes in holes."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    noise = rng.random((4, draw(st.integers(1, 30)), draw(st.integers(1, 30))))
    noise[1] += draw(st.sampled_from([0, 0.1, 0.4]))
    return ndimage.gaussian_filter(noise, draw(st.sampled_from([0, 0.7])), axes=(1, 2)).argmax(0)


def saved(seg, what, **options):
    with tempfile.TemporaryDirectory() as folder:
        return seg.save(folder, what, **options)[0].read_text()


def burnt(features, key, size, **place):
    return rasterize([(f["geometry"], f["properties"][key]) for f in features], size, **place)


@given(label_maps().filter(np.any))
def test_polygons_are_valid_and_rasterise_back(labels):
    features = json.loads(saved(labelled(labels, 3), "geojson"))["features"]
    assert_array_equal(burnt(features, "label", labels.shape), labels)
    polygons = [shape(feature["geometry"]) for feature in features]
    assert all(p.is_valid and p.exterior.is_ccw for p in polygons)
    assert not any(hole.is_ccw for p in polygons for hole in p.interiors)
    found = labelled(labels, 3).objects([1, 2])
    polygons = [shape(geometry) for geometry in found.polygons()]
    assert all(polygon.is_valid for polygon in polygons)
    assert_array_equal([polygon.area for polygon in polygons], found.table()["pixels"])


@given(label_maps())
def test_coco_has_each_objects_mask_and_box(labels):
    seg = labelled(labels, 3)
    found = seg.objects([1, 3], min_area=0)
    data = json.loads(saved(seg, "coco", objects=found))
    assert [category["id"] for category in data["categories"]] == [1, 3]
    assert len(data["annotations"]) == len(found)
    for number, note in enumerate(data["annotations"], 1):
        mask = rle.encode(np.asfortranarray(found.labels == number, np.uint8))
        assert note["segmentation"]["counts"] == mask["counts"].decode()
        assert (note["area"], note["bbox"]) == (rle.area(mask), rle.toBbox(mask).tolist())
        assert note["category_id"] == labels[found.labels == number][0]


def polygons_in(text, size):
    """Each line's class, its points, and the pixels whose centres it encloses."""
    y, x = np.indices(size) + np.reshape([0.5001, 0.50037], (2, 1, 1))  # off the diagonal cuts
    for number, *positions in map(str.split, text.splitlines()):
        points = np.reshape(np.array(positions, float), (-1, 2))
        assert len(points) >= 3 and points.min() >= 0 and points.max() <= 1
        inside = Line(np.rint(points * size[::-1])).contains_points(np.c_[x.ravel(), y.ravel()])
        yield int(number), points, inside.reshape(size)


@given(label_maps())
@example(np.pad(np.pad([[1]], 1, constant_values=2), 2, constant_values=1))
def test_yolo_has_cocos_instances_to_within_a_pixel_and_neither_has_specks(labels):
    seg = labelled(labels, 3)
    found = seg.objects([1, 2, 3])
    notes = json.loads(saved(seg, "coco", objects=found))["annotations"]
    assert len(notes) == np.sum(found.table()["pixels"] >= 9)
    polygons = polygons_in(saved(seg, "yolo", objects=found), labels.shape)
    for note, (number, _, inside) in zip(notes, polygons, strict=True):
        mask = rle.decode(note["segmentation"]) > 0
        assert number == note["category_id"] - 1
        core, reach = (
            f(mask, np.ones((3, 3))) for f in (ndimage.binary_erosion, ndimage.binary_dilation)
        )
        assert inside.any() and inside[core].all() and not inside[~reach].any()


def test_a_large_ring_has_few_points_and_keeps_its_hole():
    radius = np.hypot(*np.ogrid[-200:200, -200:200])
    ring = (radius > 60) & (radius < 180)
    seg = labelled(1 + ring)
    ((_, points, inside),) = polygons_in(saved(seg, "yolo", objects=seg.objects(2)), ring.shape)
    assert len(points) < 100 and iou(inside, ring) > 0.985


@pytest.mark.parametrize("objects", [2, None])
def test_a_clips_set_has_its_frames_a_split_and_one_line_for_a_thing_in_two_parts(
    tmp_path, objects
):
    thing = np.zeros((60, 80), bool)
    thing[15:45, 20:36] = thing[15:45, 40:56] = True
    frames = [
        noisy(painted(np.roll(thing, n, 1), (60,) * 3, (220, 60, 40)), 2, n) for n in range(5)
    ]
    tifffile.imwrite(tmp_path / "a.tif", np.array(frames), photometric="rgb")
    options = {"task": "follow", "mask": thing, "objects": objects, "save": "yolo"}
    assert not segment_clips(tmp_path / "a.tif", tmp_path, **options)[0].error
    data = yaml.safe_load((tmp_path / "a/data.yaml").read_text())
    train, val = ((tmp_path / "a" / data[name]).read_text().split() for name in ("train", "val"))
    assert (len(train), len(val)) == (4, 1)
    for n, path in enumerate(tmp_path / "a" / name for name in train + val):
        assert_array_equal(Image.open(path), frames[n])
        polygons = polygons_in(path.with_suffix(".txt").read_text(), thing.shape)
        (inside,) = (inside for number, _, inside in polygons if number == 1)
        assert iou(inside, np.roll(thing, n, 1)) > 0.9


def test_qupath_gets_classes_and_measurements():
    seg = segem.segment_image(slide()[0], names="glass,cell", pixel_size="0.5um")
    found = seg.objects("cell")
    features = json.loads(saved(seg, "geojson", objects=found))["features"]
    assert_array_equal(burnt(features, "id", seg.labels.shape), found.labels)
    first = features[0]["properties"]
    assert first["classification"] == {"name": "cell", "color": [230, 159, 0]}
    assert (first["objectType"], first["name"], first["label"]) == ("detection", "cell", 2)
    assert first["measurements"]["area"] == shape(features[0]["geometry"]).area / 4


@pytest.mark.parametrize(
    "crs, east, longitudes",
    [("EPSG:32633", 5e5, (15, 15.1)), ("EPSG:32660", 7.68e5, (-180, 180))],
    ids=["plain", "across the antimeridian"],
)
def test_a_map_is_outlined_in_longitude_and_latitude(tmp_path, crs, east, longitudes):
    place = 10, 0, east, 0, -10, 4e6
    seg = segem.segment_image(geotiff(tmp_path / "a.tif", slide()[0], crs, place), 2)
    data = json.loads(saved(seg, "geojson"))
    polygons = [shape(feature["geometry"]) for feature in data["features"]]
    assert "crs" not in data and all(p.is_valid and p.exterior.is_ccw for p in polygons)
    assert_allclose(shapely.total_bounds(polygons)[::2], longitudes, atol=0.06)
    for feature in data["features"]:
        feature["geometry"] = transform_geom("EPSG:4326", crs, feature["geometry"])
    back = burnt(data["features"], "label", seg.labels.shape, transform=rasterio.Affine(*place))
    assert_array_equal(back, seg.labels)
    areas = [
        (f["properties"]["hectares"], shape(f["geometry"]).area / 1e4) for f in data["features"]
    ]
    assert_allclose(*np.transpose(areas), rtol=1e-3, atol=1e-6)


def test_a_maps_tables_have_hectares_after_the_released_columns(tmp_path):
    source, table = geotiff(tmp_path / "a.tif", slide()[0]), tmp_path / "t.csv"
    segem.segment_files(source, tmp_path, k=2, objects="darkest", csv=table)
    for path in table, tmp_path / "a.objects.csv":
        rows = np.genfromtxt(path, delimiter=",", names=True, encoding="utf-8-sig")
        assert rows.dtype.names[-1] == "hectares"
        assert_allclose(rows["hectares"], rows["pixels"] / 100)


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.jpg"])
def test_a_scans_masks_keep_its_dpi_and_the_bitonal_one_has_black_ink(tmp_path, name):
    ink = slide()[1]
    source = save(tmp_path / name, noisy(220 - 180.0 * ink, 2), dpi=(300, 600))
    *paths, _ = segem.segment_image(source, 2, by="pixels").save(tmp_path, "labels,masks,bitonal")
    for path in paths:
        with Image.open(path) as mask:
            assert_allclose(np.float64(mask.info["dpi"]), (300, 600), atol=0.01)
    with tifffile.TiffFile(paths[-1]) as file:
        assert (file.pages.first.bitspersample, file.pages.first.compression) == (1, 4)
    assert iou(cv2.imread(str(paths[-1]), cv2.IMREAD_GRAYSCALE) == 0, ink) > 0.97
    assert np.all(Image.open(labelled([[1, 1]]).save(tmp_path, "bitonal")[0]))


def test_object_ids_keep_the_maps_place_and_masks_are_plain(tmp_path):
    seg = segem.segment_image(geotiff(tmp_path / "a.tif", slide()[0]), 2)
    found = seg.objects(2)
    seg.save(tmp_path, "masks", objects=found)
    assert_array_equal(tifffile.imread(tmp_path / "a.objects.tif"), found.labels)
    with rasterio.open(tmp_path / "a.objects.tif") as ids:
        assert (ids.crs, ids.res) == ("EPSG:32633", (10, 10))
    with Image.open(tmp_path / "a.mask-2.png") as mask:
        assert mask.mode == "L"
        assert_array_equal(mask, 255 * (seg.labels == 2))


def test_a_runs_data_sets_are_whole_after_it_is_resumed(segem_command):
    options = "--names glass,cell --objects cell --coco set/all.json -o set/labels --save yolo -j 1"
    for seed, name in enumerate(("x/a.png", "y/a.png", "b.png")):
        save(f"set/images/{name}", slide((80, 100), 4, 3 + seed, seed)[0])
        segem_command("image", "set/images", *options.split())
    Path("set/labels/b.txt").unlink()
    done = segem_command("image", "set/images", *options.split())
    assert "1 done, 2 skipped" in done.err
    coco = COCO("set/all.json")
    assert len(coco.imgs) == 3 and len(coco.anns) == len(coco.dataset["annotations"])
    assert [(c["name"], c["supercategory"]) for c in coco.cats.values()] == [("cell", "cell")]
    for image in coco.imgs.values():
        path = Path(image["file_name"])
        assert path.parts[0] == "images" and Path("set", path).exists()
        base = Path("set/labels", *path.parts[1:])
        notes = coco.imgToAnns[image["id"]]
        ids = sum(n * coco.annToMask(note) for n, note in enumerate(notes, 1))
        assert_array_equal(ids, tifffile.imread(base.with_suffix(".objects.tif")))
        assert len(base.with_suffix(".txt").read_text().splitlines()) == len(notes)
    data = yaml.safe_load(Path("set/labels/data.yaml").read_text())
    assert data["names"] == {0: "glass", 1: "cell"}
    train, val = (Path("set/labels", data[name]).read_text().split() for name in ("train", "val"))
    assert len(val) == 1
    assert sorted(train + val) == [f"./../images/{name}.png" for name in ("b", "x/a", "y/a")]


@pytest.mark.parametrize(
    "what, name, text",
    [
        ("yolo", "image.txt", "0 0.100000 0.200000 0.300000 0.200000 0.300000 0.400000\n"),
        ("yolo", "data.yaml", "names: [mine]"),
        ("geojson", "image.geojson", '{"type": "FeatureCollection", "features": []}'),
    ],
)
def test_a_users_own_annotations_are_not_replaced_but_ours_are(tmp_path, what, name, text):
    for labels in ([[1, 2]], [[2, 1]]):
        labelled(labels).save(tmp_path, what)
    (tmp_path / name).write_text(text)
    with pytest.raises(FileError, match=f"{name}: segem did not write this file"):
        labelled([[1, 2]]).save(tmp_path, what)
    assert (tmp_path / name).read_text() == text
