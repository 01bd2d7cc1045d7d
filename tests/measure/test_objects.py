"""Finding objects, parting them and measuring them."""

import cv2
import numpy as np
import pytest
import skimage.data
from hypothesis import given, strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage.measure import label, regionprops, regionprops_table

import segem
from segem.errors import InputError
from tests.pictures import discs, flag, labelled, noisy, painted, slide


def disc(x, y, radius, shape=(200, 300)):
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    return np.hypot(columns - x, rows - y) <= radius


def bright(mask, **options):
    return segem.segment_image(noisy(painted(mask, 30, 200), 5), 2, by="pixels", **options)


@given(st.integers(0, 2**16), st.integers(1, 40), st.integers(1, 40))
def test_objects_are_scikit_images_components_of_each_label(seed, height, width):
    labels = np.random.default_rng(seed).integers(4, size=(height, width))
    found = labelled(labels, 3).objects([1, 3])
    assert found.labels.dtype == np.int32
    assert_array_equal(found.labels, label(labels * (labels != 2)))
    assert len(found) == found.labels.max() == len(found.table()["id"]) == len(found.polygons())


def test_there_may_be_more_objects_than_16_bits_hold():
    labels = np.ones((600, 600), np.uint8)
    labels[::2, ::2] = 2
    assert len(labelled(labels).objects(2)) == 90_000


def test_the_coins_give_24_rows():
    seg = segem.segment_image(skimage.data.coins(), 2)
    assert [len(seg.objects("brightest", split=s).table()["id"]) for s in (False, True)] == [24, 24]


@pytest.mark.parametrize("radius", [12, 25, 40])
def test_touching_discs_are_parted_at_any_size(radius):
    centres = radius * np.array([[2, 2], [3.8, 2.3], [2.6, 3.8], [7, 2], [7, 5], [8.5, 5.4]])
    shape = 8 * radius, 11 * radius
    seg = bright(np.any([disc(x, y, radius, shape) for x, y in centres], 0))
    assert len(seg.objects("brightest")) == 3
    found = seg.objects("brightest", split=True)
    assert sorted(found.labels[round(y), round(x)] for x, y in centres) == [1, 2, 3, 4, 5, 6]
    assert_array_equal(found.labels > 0, seg.labels == 2)
    assert_allclose(found.table()["area"], np.pi * radius**2, rtol=0.2)


def test_the_gaps_among_packed_grains_are_no_blemishes():
    centres = [
        (40 + 23 * n + 11.5 * (row % 2), 40 + 20 * row) for n in range(9) for row in range(6)
    ]
    seg = bright(np.any([disc(x, y, 12) for x, y in centres], 0))
    found = seg.objects("brightest", split=True)
    assert len(found) == 54
    assert_array_equal(found.labels > 0, seg.labels == 2)


@pytest.mark.parametrize("width", [5, 9, 20])
def test_rods_ellipses_and_arcs_stay_whole(width):
    mask = np.zeros((300, 450), np.uint8)
    for n, x in enumerate((75, 225, 375)):
        cv2.line(mask, (x - 55, 75 - 19 * n), (x + 55, 75 + 19 * n), 1, width)
    cv2.ellipse(mask, (75, 225), (60, width), 35, 0, 360, 1, -1)
    cv2.ellipse(mask, (225, 225), (2 * width, width), 70, 0, 360, 1, -1)
    cv2.ellipse(mask, (375, 225), (50, 50), 20, 0, 200, 1, width)
    assert len(bright(mask).objects("brightest", split=True)) == 6


def test_thin_ragged_rods_are_not_cut_at_their_slight_necks():
    mask = np.zeros((200, 500), np.uint8)
    for n in range(5):
        cv2.line(mask, (20 + 95 * n, 20), (30 + 108 * n, 170), 1, 6)
    ragged = np.random.default_rng(0).normal(0, 0.4, mask.shape) + mask
    seg = labelled(1 + (ndimage.gaussian_filter(ragged, 1.2) > 0.6))
    assert len(seg.objects(2, split=True)) == 5


def test_discs_are_parted_on_oblong_pixels():
    y, x = np.mgrid[:120:4, :200]
    mask = np.any([np.hypot(y - b, x - a) < 24 for a, b in [(50, 40), (52, 80), (140, 60)]], 0)
    seg = segem.segment_image(mask, 2, by="pixels", pixel_size="1x4um")
    assert_allclose(seg.objects(2, split=True).table()["area"], [np.pi * 24**2] * 3, rtol=0.1)


def test_split_leaves_out_specks_but_not_small_things_and_fills_blemishes():
    mask = disc(60, 60, 40) | disc(200, 100, 45) | disc(60, 160, 4) | disc(100, 170, 6)
    mask[150, 140:143] = True
    mask[58:62, 58:62] = False
    seg = labelled(mask + 1)
    found = seg.objects(2, split=True)
    assert (len(found), found.labels[150, 141], found.labels[60, 60]) == (4, 0, 1)
    assert len(seg.objects(2, split=True, min_area=0)) == len(seg.objects(2)) == 5


def test_a_label_that_fills_the_image_or_is_empty_can_be_split():
    seg = labelled(np.ones((9, 12), np.uint8), 2)
    assert [len(seg.objects(n, split=True).table()["area"]) for n in (1, 2)] == [1, 0]


def test_min_area_is_in_the_units_of_the_table():
    mask = disc(60, 60, 20) | disc(200, 100, 10)
    assert len(bright(mask).objects(2, min_area=400)) == 1
    seg = bright(mask, pixel_size="0.1mm")
    small = seg.objects(2).table()["area"].min()
    assert [len(seg.objects(2, min_area=a)) for a in (small, small + 0.01, 400)] == [2, 1, 0]


def test_the_table_is_scikit_images():
    image, _ = slide()
    seg = segem.segment_image(image, 2)
    found = seg.objects("darkest")
    table = found.table()
    same = ["area", "perimeter", "equivalent_diameter_area", "eccentricity", "solidity"]
    same += ["axis_major_length", "axis_minor_length"]
    layers = np.dstack([image, seg.proba[..., 0]])
    theirs = regionprops_table(found.labels, layers, [*same, "centroid", "bbox", "intensity_mean"])
    renamed = {"y": "centroid-0", "x": "centroid-1", "probability": "intensity_mean-3"}
    renamed |= {name: f"bbox-{n}" for n, name in enumerate(("y0", "x0", "y1", "x1"))}
    renamed |= {f"mean_{n + 1}": f"intensity_mean-{n}" for n in range(3)}
    for name in (*same, *renamed):
        assert_allclose(table[name], theirs[renamed.get(name, name)], 1e-5, 1e-6, err_msg=name)
    at_edge = np.setdiff1d(found.labels * ~ndimage.binary_erosion(found.labels >= 0), 0)
    assert len(at_edge) and table["id"][table["touches_border"]].tolist() == at_edge.tolist()


@given(st.integers(0, 2**16), st.integers(1, 30), st.integers(1, 30), st.sampled_from([0, 1]))
def test_any_shape_is_measured_as_by_scikit_image(seed, height, width, blur):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).random((height, width)), blur)
    found = labelled(1 + np.digitize(field, (0.48, 0.52)), 3).objects([1, 3])
    names = "perimeter", "solidity", "axis_major_length", "axis_minor_length"
    theirs, table = regionprops_table(found.labels, properties=names), found.table()
    for name in names:
        assert_allclose(table[name], theirs[name], atol=1e-5, err_msg=name)


def test_many_objects_get_their_own_means():
    mask = discs((700, 700), 2, 2000)
    seg = bright(mask)
    found = seg.objects(2)
    wanted = ndimage.mean(seg.image, found.labels, np.arange(len(found)) + 1)
    assert len(found) > 1000
    assert_allclose(found.table()["mean_1"], wanted)


def test_pixels_need_not_be_square():
    """A disc of 30 µm, seen through pixels of 0.5 by 1 µm; and a box."""
    y, x = np.ogrid[:100, :300]
    mask = np.hypot(0.5 * (x - 100), y - 50) <= 30
    mask[20:41, 220:261] = True
    found = bright(mask, pixel_size="0.5x1um").objects(2)
    table = found.table()
    round_, box = np.argsort(-table["area"])
    assert table["unit"][0] == "µm" and table["eccentricity"][round_] < 0.2
    assert_allclose(table["area"][round_], np.pi * 900, rtol=0.02)
    assert_allclose(table["perimeter"][round_], np.pi * 60, rtol=0.1)
    assert_allclose(table["perimeter"][box], 80, rtol=0.03)
    theirs = regionprops(found.labels, spacing=(1, 0.5))
    assert_allclose(table["axis_major_length"], [region.axis_major_length for region in theirs])


def test_an_object_beside_the_void_touches_the_border_and_skips_missing_values():
    bands = np.dstack([disc(60, 60, 20) | disc(200, 100, 20)] * 4).astype(np.int16) * 100 + 10
    bands[:, :55], bands[95:100, 195:200, 1] = -9999, -9999
    table = segem.segment_image(bands, 2, nodata=-9999, channels="bands").objects(2).table()
    assert table["touches_border"].tolist() == [True, False]
    assert_allclose(table["mean_2"], 110)


def test_labels_are_chosen_by_number_name_or_brightness():
    seg = segem.segment_image(flag()[0], names=["red", "darkest", "blue, deep"])
    for which, labels in {
        "red": [1],
        "darkest": [2],
        "blue, deep": [3],
        "3, red": [1, 3],
        (2, "brightest"): [2, 3],
        np.uint8(2): [2],
    }.items():
        assert seg.objects(which).table()["label"].tolist() == labels
    assert seg.objects(3).table()["name"].tolist() == ["blue, deep"]


@pytest.mark.parametrize(
    "which, options, message",
    [
        (4, {}, r"called 4; choose from 1 \(a\), 2 \(b\), 3 \(c\)"),
        (0, {}, "called 0"),
        ("tumour", {}, "called 'tumour'"),
        ([], {}, "a label, a name"),
        (1.5, {}, "a label, a name"),
        (1, {"min_area": -1}, "min_area"),
        (1, {"split": "yes"}, "split"),
    ],
)
def test_a_bad_query_names_its_cause(which, options, message):
    with pytest.raises(InputError, match=message):
        segem.segment_image(flag()[0], names="a,b,c").objects(which, **options)


def test_pictures_show_the_objects():
    seg = bright(disc(100, 100, 30) | disc(150, 100, 30))
    found = seg.objects(2, split=True)
    assert (seg.overlay(objects=found)[100, 122:129] == 255).all(1).any()
    assert not (seg.overlay()[100, 122:129] == 255).all(1).any()
    chart = segem.viz.draw_figure(seg._showing(found), Figure()).axes[-1]
    assert sum(bar.get_height() for bar in chart.patches) == 2
    with pytest.raises(InputError, match="own objects"):
        bright(disc(9, 9, 5)).overlay(objects=found)


@pytest.mark.parametrize(
    ("which", "ground", "thing"), [("brightest", 20, 200), ("darkest", 200, 20)]
)
def test_an_empty_well_has_no_objects(which, ground, thing):
    model = segem.ImageSegmenter(k=2, by="pixels")
    well = np.uint8(np.where(disc(60, 60, 20), thing, ground))
    model.fit([well])
    assert len(model.segment(well).objects(which)) == 1
    assert len(model.segment(np.full_like(well, ground)).objects(which, split=True)) == 0
