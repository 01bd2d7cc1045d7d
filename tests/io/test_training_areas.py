"""Scribbles as GeoJSON, in the forms that QGIS and QuPath save."""

import json
import unicodedata
from pathlib import Path

import numpy as np
import pytest
import shapely
from hypothesis import example, given, strategies as st
from numpy.testing import assert_array_equal
from rasterio.features import rasterize
from rasterio.warp import transform_geom

import segem
from segem.errors import SegemError, SegemWarning
from segem.io import Clip, Legend, read_image, read_prompts
from tests.pictures import flag, geotiff, save

BOXES = {"wood": (10, 10, 30, 40), "Água": (70, 20, 90, 50), "city": (105, 60, 115, 80)}


def box(x0, y0, x1, y1, move=lambda x, y: [x, y]):
    corners = (x0, y0), (x1, y0), (x1, y1), (x0, y1), (x0, y0)
    return {"type": "Polygon", "coordinates": [[move(x, y) for x, y in corners]]}


def feature(geometry, **properties):
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def collection(features, crs=None):
    named = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    return {"type": "FeatureCollection", **named, "features": list(features)}


def written(path, contents, encoding="utf-8"):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(json.dumps(contents, ensure_ascii=False), encoding)
    return path


def utm(x, y):
    return [5e5 + 10 * x, 4e6 - 10 * y, 12.5]


def from_qupath(name, corners):
    return feature(
        box(*corners), objectType="annotation", name="Area", classification={"name": name}
    )


def in_degrees(name, corners):
    geometry = transform_geom("EPSG:32633", "EPSG:4326", box(*corners, utm))
    many = {"type": "MultiPolygon", "coordinates": [geometry["coordinates"]]}
    return feature(many, fid=corners[0], id=None, Class_Name=f"{name} ")


def each(make):
    return [make(name, corners) for name, corners in BOXES.items()]


def in_utm(name, corners):
    return feature(box(*corners, utm), id=corners[0], tipo=unicodedata.normalize("NFD", name))


def below_zero(name, corners):
    return feature(box(*corners, lambda x, y: [x, -y]), **{"class": name})


CRS84 = "urn:ogc:def:crs:OGC:1.3:CRS84"
FORMS = {
    "QuPath": (False, collection(each(from_qupath))),
    "QuPath's bare list": (False, each(from_qupath)),
    "QGIS, RFC 7946": (True, collection([*each(in_degrees), feature(None, Class_Name="x")])),
    "QGIS, CRS84": (True, collection(each(in_degrees), CRS84)),
    "QGIS, the layer's CRS": (True, collection(each(in_utm), "urn:ogc:def:crs:EPSG::32633")),
    "the raster's CRS, unnamed": (True, collection(each(in_utm))),
    "QGIS, on a plain picture": (False, collection(each(below_zero), CRS84)),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_marks_the_same_pixels(tmp_path, form, encoding):
    is_map, contents = FORMS[form]
    source = read_image(geotiff(tmp_path / "a.tif", flag()[0]) if is_map else flag()[0])
    prompts = read_prompts(source, written(tmp_path / "a.geojson", contents, encoding), None)
    assert prompts.names == {1: "Água", 2: "city", 3: "wood"}
    wanted = np.zeros(source.shape, np.uint8)
    for label, name in prompts.names.items():
        x0, y0, x1, y1 = BOXES[name]
        wanted[y0:y1, x0:x1] = label
    assert_array_equal(prompts.marks, wanted)


def test_names_set_the_order_and_an_export_reads_back(tmp_path):
    path = written(tmp_path / "a.geojson", each(from_qupath))
    seg = segem.segment_image(flag()[0], scribbles=path, names=list(BOXES))
    assert_array_equal(seg.labels, flag()[1])
    prompts = read_prompts(seg._source, seg.save(tmp_path, "geojson")[0], None)
    assert_array_equal(prompts.marks, seg.labels)
    assert prompts.names == dict(enumerate(BOXES, 1))


def test_numbers_lines_points_holes_and_areas_within_areas(tmp_path):
    outer = box(0, 0, 10, 10)
    outer["coordinates"] += box(7, 7, 9, 9)["coordinates"]
    features = [
        feature(box(2, 2, 4, 4), code=20),
        feature(outer, code=10.0),
        feature({"type": "LineString", "coordinates": [[20.5, 5.5], [29.5, 5.5]]}, code="30"),
        feature({"type": "MultiPoint", "coordinates": [[40.5, 5.5], [50.2, 7.9]]}, code=40),
    ]
    prompts = read_prompts(read_image(flag()[0]), written(tmp_path / "a.json", features), None)
    assert np.bincount(prompts.marks.ravel())[10::10].tolist() == [92, 4, 10, 2]
    assert prompts.marks[7, 50] == 40 and not prompts.names


def test_a_class_means_one_label_in_every_file(segem_command):
    for stem, some in ("a", slice(0, 2)), ("b", slice(1, 3)):
        save(f"in/{stem}.png")
        written(f"marks/{stem}.geojson", each(from_qupath)[some])
    assert segem_command("fit", "in", "--scribbles", "marks", "-o", "m.segem").code == 0
    seg = segem.load("m.segem").segment(flag()[0])
    assert {s.name: s.pixels for s in seg.segments} == {"wood": 5400, "Água": 3600, "city": 1800}
    assert segem_command("image", "in", "--scribbles", "marks", "-j", 1).code == 0
    assert [segem.read_labels(f"segments/{stem}.labels.png")[30, 80] for stem in "ab"] == [1, 1]


def test_what_was_left_out_is_said(tmp_path):
    extra = (
        feature(box(0, 0, 120, 90), objectType="annotation"),
        from_qupath("sea", (500, 0, 600, 9)),
    )
    path = written(tmp_path / "a.geojson", [*each(from_qupath), *extra])
    with pytest.warns(SegemWarning) as said:
        segem.segment_image(flag()[0], scribbles=path)
    assert ["no class" in str(said[0].message), "sea marks no" in str(said[1].message)] == [
        True
    ] * 2


@pytest.mark.parametrize(
    "contents, names, message",
    [
        ([from_qupath("a", (500, 500, 600, 600))], None, r"shapes miss .* from \(500, 500\)"),
        (collection(each(in_utm), "EPSG:32633"), None, "is not georeferenced"),
        (collection([]), None, "holds no shapes"),
        ([feature(box(0, 0, 9, 9), a="x", b="y")], None, "has the attributes a, b"),
        ([feature(box(0, 0, 9, 9))], None, "has no attributes"),
        (each(from_qupath), "wood,city", "'Água', which is not among the names"),
        ([feature(box(0, 0, 10**400, 9), code=10**400)], None, "damaged"),
        ({"images": []}, None, "not GeoJSON"),
        ([feature({"type": "Polygon", "coordinates": [[1, 2]]}, name="a")], None, "damaged"),
    ],
)
def test_a_file_that_cannot_serve_names_its_cause(tmp_path, contents, names, message):
    path = written(tmp_path / "marks.geojson", contents)
    with pytest.raises(SegemError, match=f"marks.geojson: .*{message}"):
        segem.segment_image(flag()[0], scribbles=path, names=names)


@pytest.mark.parametrize("crs", ["EPSG:999999", "some/file.prj"])
def test_an_unknown_crs_is_refused(tmp_path, crs):
    path = written(tmp_path / "marks.geojson", collection(each(in_utm), crs))
    with pytest.raises(SegemError, match="cannot be laid on the image"):
        segem.segment_image(geotiff(tmp_path / "a.tif", flag()[0]), scribbles=path)


def marked(tmp_path, contents, source=None, names=None):
    source = read_image(flag()[0] if source is None else source)
    return read_prompts(source, written(tmp_path / "a.geojson", contents), names)


def in_a_row(*properties):
    """Squares, in which the marks at (5, 5), (5, 25) and so on lie."""
    return [feature(box(20 * n, 0, 20 * n + 10, 10), **own) for n, own in enumerate(properties)]


@pytest.mark.parametrize(
    "columns, labels, names",
    [
        ({"class": [7, 7, 3], "name": ["a", "b", "c"]}, [7, 7, 3], {}),
        ({"class_id": [7, 7, 3], "label": ["a", "b", "c"]}, [7, 7, 3], {}),
        ({"class": [7, 7, 3], "name": ["Area"] * 3}, [7, 7, 3], {}),
        ({"class": [7, 7, 3], "name": [None, "b", None]}, [7, 7, 3], {}),
        ({"classification": [{"name": n} for n in "773"], "name": "abc"}, [7, 7, 3], {}),
        ({"class": [7, 7, 3], "name": ["sea", "Sea", "ice"]}, [7, 7, 3], {7: "sea", 3: "ice"}),
        ({"code": [101, 102, 103], "name": ["sea", "sea", "ice"]}, [2, 2, 1], {2: "sea", 1: "ice"}),
        ({"class": ["a\u202fb", "a \t b\u200b", "a\u3000B"]}, [1, 1, 1], {1: "a b"}),
        (
            {"classification": [{"name": n} for n in ("Region*", "Ignore*", "Tumor")]},
            [0, 1, 2],
            {1: "Ignore*", 2: "Tumor"},
        ),
    ],
)
def test_which_attribute_is_the_class(tmp_path, columns, labels, names):
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    prompts = marked(tmp_path, in_a_row(*rows))
    assert (prompts.marks[5, 5:50:20].tolist(), prompts.names) == (labels, names)
    assert not prompts.doubts


def test_shapes_own_names_make_no_classes_over_several_files(tmp_path):
    paths = [
        written(
            tmp_path / f"{n}.json", in_a_row(*({"class": c, "name": f"{n}{c}"} for c in (1, 2)))
        )
        for n in "ab"
    ]
    prompts = read_prompts(read_image(flag()[0]), paths[1], None, Legend.of(paths, None))
    assert (prompts.codes, prompts.names) == ([1, 2], {})


def test_the_smaller_shape_is_the_one_of_less_area(tmp_path):
    strip = {"type": "Polygon", "coordinates": [[[0, 0], [4, 0], [84, 80], [80, 80], [0, 0]]]}
    road = {"type": "LineString", "coordinates": [[0.5, 80.5], [80.5, 0.5]]}
    shapes = [feature(road, code=3), feature(strip, code=2), feature(box(20, 20, 60, 60), code=1)]
    for some in shapes, shapes[::-1]:
        assert marked(tmp_path, some).marks[[25, 30, 50], [50, 31, 30]].tolist() == [1, 2, 3]


@given(st.lists(st.tuples(st.floats(20, 24), st.floats(20, 24)), min_size=3, max_size=3))
@example([(20.1, 20.1), (20.4, 20.1), (20.1, 20.4)])
@example([(20.6, 20), (20.9, 20), (20.7, 24)])
def test_a_plot_marks_what_gdal_does_or_else_one_pixel_that_it_is_in(tmp_path_factory, corners):
    plot = {"type": "Polygon", "coordinates": [[*corners, corners[0]]]}
    shapes = [feature(plot, code=2), feature(box(0, 0, 50, 50), code=1)]
    marks = marked(tmp_path_factory.mktemp("plot"), shapes).marks == 2
    if (expected := rasterize([plot], marks.shape)).any():
        assert_array_equal(marks, expected)
    else:
        ((y, x),) = np.argwhere(marks)
        assert (
            shapely.MultiPoint(corners).convex_hull.distance(shapely.box(x, y, x + 1, y + 1)) < 1e-9
        )


SITE = 'LOCAL_CS["mine",UNIT["metre",1]]'
OGC = "http://www.opengis.net/def/crs"


@pytest.mark.parametrize(
    "crs, left, drawn_at, named",
    [
        (SITE, 0, 0, None),
        (SITE, 0, 0, CRS84),
        (None, 0, 0, "EPSG:25832"),
        ("EPSG:25832+7837", 5e5, 5e5, "EPSG:25832+7837"),
        ("EPSG:25832", 5e5, 5e5, "urn:ogc:def:crs,crs:EPSG::25832,crs:EPSG::7837"),
        ("EPSG:25832", 5e5, 5e5, f"{OGC}-compound?1={OGC}/EPSG/0/25832&2={OGC}/EPSG/0/7837"),
        ("EPSG:25832", 5e5, 5e5, f"{OGC}/EPSG/0/25832"),
        ("EPSG:4326", 250, -110, None),
        ("EPSG:4326", 250, 250, CRS84),
        ("EPSG:4326", -110, 250, None),
    ],
)
def test_shapes_meet_a_raster_on_any_grid(tmp_path, crs, left, drawn_at, named):
    raster = geotiff(tmp_path / "a.tif", flag()[0], crs, (0.5, 0, left, 0, -0.5, 60))
    shape = box(10, 20, 30, 50, lambda x, y: [drawn_at + x / 2, 60 - y / 2])
    marks = marked(tmp_path, collection([feature(shape, code=1)], named), raster).marks
    assert marks[20:50, 10:30].all() and marks.sum() == 600


def test_a_shape_across_the_seam_of_a_map_of_the_world_marks_both_its_ends(tmp_path):
    raster = geotiff(tmp_path / "a.tif", flag()[0], "EPSG:4326", (3, 0, 0, 0, -2, 90))
    marks = marked(tmp_path, [feature(box(-6, 0, 9, 2), code=1)], raster).marks
    assert np.argwhere(marks).tolist() == [[44, x] for x in (0, 1, 2, 118, 119)]


@pytest.mark.parametrize("crs", [None, SITE, "EPSG:32633"])
def test_qupaths_shapes_are_in_pixels_on_a_map_too(tmp_path, crs):
    found = marked(tmp_path, each(from_qupath), geotiff(tmp_path / "a.tif", flag()[0], crs))
    assert_array_equal(found.marks, marked(tmp_path, each(from_qupath)).marks)


def test_only_the_shapes_of_one_plane_are_used(tmp_path):
    shapes = in_a_row(*({"classification": {"name": name}} for name in "abb"))
    for shape in shapes[1:]:
        shape["geometry"]["plane"] = {"c": -1, "z": 0, "t": 2}
    with pytest.raises(SegemError, match=r"2 plane.*z=0, t=2.* is one image"):
        marked(tmp_path, shapes)
    assert marked(tmp_path, shapes[1:]).marks.sum() == 200
    first, second, third = (frame.source for frame in Clip([flag()[0]] * 3))
    assert marked(tmp_path, shapes, first).marks[5, 5:50:20].tolist() == [1, 0, 0]
    assert marked(tmp_path, shapes, third).marks[5, 5:50:20].tolist() == [0, 2, 2]
    with pytest.raises(SegemError, match="taken from its frame 1"):
        marked(tmp_path, shapes, second)


@pytest.mark.parametrize("name", ["areas.gpkg", "areas.SHP"])
def test_other_vector_formats_get_the_way_to_geojson(tmp_path, name):
    (tmp_path / name).write_bytes(b"SQLite format 3\0" + bytes(99))
    with pytest.raises(SegemError, match=f"{name}: .*Save training areas as GeoJSON"):
        segem.segment_image(flag()[0], scribbles=tmp_path / name)
