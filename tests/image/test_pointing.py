"""A box and clicks, on pictures whose objects are known."""

import json

import cv2
import numpy as np
import pytest
from hypothesis import given, strategies as st
from PIL import Image

import segem
from segem._core import Pointing
from segem._methods import Still, checked_settings
from segem.batch import segment_files
from segem.errors import InputError
from segem.io import read_prompts, read_source

SHAPE = 120, 180
SCALES = "regions", "pixels"
BOX = 22, 32, 78, 88  # around the left disc
pytestmark = pytest.mark.filterwarnings("ignore::segem.SegemWarning")


def disc(x, y, radius, shape=SHAPE):
    return cv2.circle(np.zeros(shape, np.uint8), (x, y), radius, 1, -1) > 0


LEFT, RIGHT, BLUE = disc(50, 60, 25), disc(135, 40, 22), disc(130, 95, 15)


def picture(*parts, shape=SHAPE):
    image = np.full((*shape, 3), (70.0, 140, 80))
    for mask, color in parts:
        image[mask] = color
    return (image + np.random.default_rng(0).normal(0, 4, image.shape)).astype(np.uint8)


RED = 200, 50, 40
DISCS = picture((LEFT, RED), (RIGHT, RED), (BLUE, (40, 60, 210)))


def iou(seg, truth, label=2):
    return np.sum((seg.labels == label) & truth) / np.sum((seg.labels == label) | truth)


def strokes(*rows):
    marks = np.zeros(SHAPE, np.uint8)
    for code, y, x0, x1 in rows:
        marks[y, x0:x1] = code
    return marks


TWO = strokes((1, 5, 5, 175), (1, 110, 5, 100), (2, 60, 35, 65))
THREE = TWO + strokes((3, 95, 122, 138))


@pytest.mark.parametrize("by", ["auto", *SCALES])
def test_a_box_gives_its_object_and_no_look_alike(by):
    seg = segem.segment_image(DISCS, box=BOX, by=by, names=["lawn", "ball"])
    assert iou(seg, LEFT) > 0.95
    assert [(s.label, s.name) for s in seg.segments] == [(1, "lawn"), (2, "ball")]
    assert (seg.proba.argmax(2) + 1 == seg.labels).all()
    assert not seg.proba[:, BOX[2] :, 1].any()


def test_a_click_means_this_object_by_regions_and_this_material_by_pixels():
    assert iou(segem.segment_image(DISCS, inside=[(50, 60)]), LEFT) > 0.95
    assert iou(segem.segment_image(DISCS, inside=(50, 60), by="pixels"), LEFT | RIGHT) > 0.95


@pytest.mark.parametrize(
    ("by", "first", "click", "wanted"),
    [
        ("regions", {"inside": [(50, 60)]}, {"inside": [(50, 60), (130, 95)]}, LEFT | BLUE),
        (
            "regions",
            {"scribbles": TWO},
            {"inside": [(130, 95)], "outside": [(135, 40)]},
            LEFT | BLUE,
        ),
        ("regions", {"box": BOX}, {"inside": [(135, 40)]}, LEFT | RIGHT),
        ("regions", {"box": (20, 15, 160, 88)}, {"outside": [(135, 40)]}, LEFT),
        ("pixels", {"inside": [(50, 60)]}, {"outside": [(135, 40)]}, LEFT),
        ("pixels", {"box": BOX}, {"inside": [(130, 95)]}, LEFT | BLUE),
        ("pixels", {"scribbles": THREE}, {"outside": [(135, 40)]}, LEFT),
    ],
)
def test_a_correction_turns_the_thing_that_it_hits_and_no_other(by, first, click, wanted):
    assert iou(segem.segment_image(DISCS, by=by, **first | click), wanted) > 0.93


@pytest.mark.parametrize("by", SCALES)
def test_a_box_bounds_the_second_of_three_scribbled_classes(by):
    seg = segem.segment_image(DISCS, by=by, scribbles=THREE, box=BOX)
    assert iou(seg, LEFT) > 0.95
    assert (seg.labels[BLUE] == 3).mean() > 0.95


@pytest.mark.parametrize("by", SCALES)
@pytest.mark.parametrize(
    "prompts",
    [
        {"scribbles": strokes((2, 60, 35, 65)), "outside": [(135, 40)]},
        {"scribbles": strokes((1, 5, 5, 175)), "box": BOX},
        {"scribbles": TWO, "box": BOX},
    ],
)
def test_scribbles_of_one_class_or_both_combine_with_pointing(by, prompts):
    assert iou(segem.segment_image(DISCS, by=by, **prompts), LEFT) > 0.93


@pytest.mark.parametrize("by", SCALES)
@pytest.mark.parametrize("pointed", [{"box": BOX}, {"inside": [(50, 60)], "outside": [(135, 40)]}])
def test_pointing_finds_its_object_beside_strokes_of_a_third_class(by, pointed):
    marks, names = strokes((3, 95, 122, 138)), ["lawn", "red", "blue"]
    seg = segem.segment_image(DISCS, by=by, scribbles=marks, names=names, **pointed)
    assert iou(seg, LEFT) > 0.93 and iou(seg, BLUE, 3) > 0.93
    assert [segment.name for segment in seg.segments] == names
    assert (seg.proba.argmax(2) + 1 == seg.labels).all()


@pytest.mark.parametrize(("radius", "margin", "noise"), [(9, 1, 3), (15, 2, 0), (21, 3, 8)])
def test_a_close_box_finds_a_plain_object(radius, margin, noise):
    ball = disc(200, 150, radius, (300, 400))
    image = np.random.default_rng(0).normal(90, noise, (300, 400, 3)).astype(np.uint8)
    image[ball] = RED
    reach = radius + margin
    box = 200 - reach, 150 - reach, 201 + reach, 151 + reach
    assert iou(segem.segment_image(image, box=box), ball) > 0.9


def test_a_stroke_along_a_wire_gives_the_wire_and_one_across_it_does_not():
    shape = 1000, 1500
    wire, other, marks = np.zeros((3, *shape), np.uint8)
    cv2.line(wire, (0, 300), (1500, 450), 1, 2)
    cv2.line(other, (0, 700), (1500, 800), 1, 2)
    cv2.line(marks, (1200, 50), (1200, 950), 1, 3)
    cv2.line(marks, (300, 330), (700, 370), 2, 2)
    image = picture(((wire | other) > 0, (20, 20, 30)), shape=shape)
    wanted = ((wire > 0) | (marks == 2)) & (marks != 1)
    assert iou(segem.segment_image(image, by="regions", scribbles=marks), wanted) > 0.9


@pytest.mark.parametrize("by", SCALES)
def test_prompts_correct_a_model(by, tmp_path):
    model = segem.ImageSegmenter(by=by).fit(DISCS, scribbles=THREE)
    Image.fromarray(DISCS).save(image := tmp_path / "discs.png")

    def labels(**prompts):
        [done] = segment_files(image, tmp_path / "out", model=model, jobs=1, **prompts)
        return done.error or segem.read_labels(done.files[0])

    for prompts in ({"outside": [(135, 40)]}, {"box": BOX}):
        found = labels(**prompts)
        assert np.mean(found == 1 + LEFT + 2 * BLUE) > 0.985
    assert (labels(scribbles=strokes((3, 40, 125, 145)))[40, 125:145] == 3).all()
    assert "label 4, which the model does not have" in labels(scribbles=strokes((4, 5, 5, 9)))


@pytest.fixture(scope="module")
def stills():
    photo = np.asarray(Image.open("data/astronaut.jpg").resize(SHAPE[::-1]))
    settings = [checked_settings(by=by) for by in SCALES]
    return [Still(read_source(photo, own.reading), own) for own in settings]


def answer(still, scribbles=None, **pointed):
    prompts = read_prompts(still.source, scribbles, None, pointing=Pointing.checked(**pointed))
    return still.segment(prompts)


POINTS = st.tuples(st.integers(0, SHAPE[1] - 1), st.integers(0, SHAPE[0] - 1))


@given(
    points=st.lists(POINTS, min_size=2, max_size=6, unique=True),
    box=st.sampled_from([None, BOX, (0, 0, 180, 120), (100, 50, 112, 60), (7, 9, 8, 10)]),
    scribbles=st.sampled_from([None, TWO, THREE]),
)
def test_every_click_is_obeyed(stills, points, box, scribbles):
    for still in stills:
        seg = answer(still, scribbles, box=box, inside=points[::2], outside=points[1::2])
        x, y = np.transpose(points)
        assert ((seg.labels[y, x] == 2) == (np.arange(len(points)) % 2 == 0)).all()
        assert (seg.proba[y, x].argmax(1) + 1 == seg.labels[y, x]).all()
        assert np.allclose(seg.proba.sum(2), 1, atol=1e-4)


def test_earlier_prompts_leave_no_trace_in_later_answers(stills):
    asked = [{"box": BOX}, {"inside": [(80, 60)], "outside": [(5, 5)]}, {"scribbles": THREE}]
    for still in stills:
        for prompts in asked:
            fresh = segem.segment_image(still.source.pixels, by=still.settings.by, **prompts)
            assert (answer(still, **prompts).labels == fresh.labels).all()


@pytest.mark.parametrize("by", SCALES)
def test_a_small_box_in_a_large_picture_keeps_its_detail(by):
    shape = 1200, 1800
    ring = disc(1500, 300, 16, shape) & ~disc(1510, 300, 8, shape)
    valid = np.ones(shape, bool)
    valid[:, :100] = False
    image = picture((ring, RED), shape=shape)
    seg = segem.segment_image(image, box=(1482, 282, 1519, 319), by=by, valid=valid)
    assert iou(seg, ring) > 0.9
    assert ((seg.labels == 0) == ~valid).all()
    assert (seg.proba[valid].argmax(1) + 1 == seg.labels[valid]).all()
    assert seg.image.shape == image.shape
    assert seg._options["box"] == [1482, 282, 1519, 319]


@pytest.mark.parametrize("by", SCALES)
@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (30, 40)])
def test_a_blank_picture_is_answered(by, shape):
    blank = np.full(shape, 9, np.uint8)
    assert segem.segment_image(blank, inside=[(0, 0)], by=by).labels[0, 0] == 2
    assert segem.segment_image(blank, box=(0, 0, 9, 9), by=by).k == 2


@pytest.mark.parametrize(
    "box",
    [(78, 88, 22, 32), (22, 88, 78, 32), np.array([[78, 32], [22, 88]]), (22.5, 32, 77.2, 88)],
)
def test_any_two_opposite_corners_give_the_same_box(box):
    assert Pointing.checked(box).box == BOX


def test_a_box_is_cut_to_the_image():
    assert segem.segment_image(DISCS, box=(-9, 32, 78, 500))._options["box"] == [0, 32, 78, 120]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inside": [(180, 5)]}, r"\(x=180, y=5\) is not in the image, which is 180 wide"),
        ({"box": BOX, "outside": [(5, -1)]}, "is not in the image"),
        ({"box": (5, 5, 5, 50)}, "is empty"),
        ({"box": (200, 5, 250, 50)}, "box .* is not in the image"),
        ({"box": (1, 2, 3)}, "four numbers"),
        ({"box": "1,2,3,4"}, "four numbers"),
        ({"inside": [(1, np.nan)]}, r"list of \(x, y\)"),
        ({"inside": [(1, 2), (3,)]}, r"list of \(x, y\)"),
        ({"inside": [(1, 2)], "outside": [(1, 2)]}, "both inside and outside"),
        ({"outside": [(1, 2)]}, "nothing points at the object"),
        ({"inside": [(1, 2)], "valid": LEFT}, "void pixel"),
        ({"box": (0, 0, 9, 9), "valid": LEFT}, "only void"),
        ({"box": BOX, "k": 3}, "set k to 2"),
        ({"box": BOX, "method": "kmeans"}, "cannot follow a box"),
    ],
)
def test_bad_pointing_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        segem.segment_image(DISCS, **options)


def test_the_command_records_its_prompts_and_resumes_only_the_same(segem_command, tmp_path):
    Image.fromarray(DISCS).save("discs.png")
    done = segem_command("image", "discs.png", "--box", "78,88,22,32", "--inside", "130,95")
    assert done.code == 0
    options = json.loads((tmp_path / "segments/discs.json").read_text())["options"]
    assert (options["box"], options["inside"]) == (list(BOX), [[130, 95]])
    wanted = segem.segment_image(DISCS, box=BOX, inside=[(130, 95)]).labels
    assert (segem.read_labels("segments/discs.labels.png") == wanted).all()

    runs = [segment_files("discs.png", box=BOX, inside=x)[0] for x in ([(130, 95)], None)]
    assert [outcome.status for outcome in runs] == ["skipped", "done"]


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        (["--box", "1,2,3"], 2, "X0,Y0,X1,Y1"),
        (["--box", "5,5,5,9"], 2, "is empty"),
        (["--outside", "5,5"], 2, "nothing points at the object"),
        (["--inside", "5,5", "-k", "4"], 2, "set k to 2"),
        (["--inside", "500,5"], 1, "discs.png: the point (x=500, y=5)"),
    ],
)
def test_the_command_refuses_bad_pointing(segem_command, flags, code, message):
    Image.fromarray(DISCS).save("discs.png")
    done = segem_command("image", "discs.png", *flags)
    assert (done.code, message in done.err) == (code, True)
