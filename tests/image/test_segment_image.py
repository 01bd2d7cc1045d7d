"""The contract of `segment_image`, and what a person would expect of its segments."""

import cv2
import numpy as np
import pytest
import skimage.data
import skimage.measure
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from sklearn.metrics import adjusted_rand_score

from segem import SegemError, SegemWarning, segment_image
from tests.pictures import best_iou, discs, flag, iou, landscape, noisy, painted, photo, slide


def assert_contract(seg, valid=True):
    valid = np.broadcast_to(valid, seg.labels.shape)
    assert seg.proba.shape == (*seg.labels.shape, seg.k)
    assert seg.proba.dtype == np.float32
    assert 0 <= seg.proba.min() <= seg.proba.max() <= 1
    assert_allclose(seg.proba.sum(2), valid, atol=1e-5)
    assert_array_equal(seg.labels, (seg.proba.argmax(2) + 1) * valid)
    areas = [segment.pixels for segment in seg.segments]
    assert areas == np.bincount(seg.labels.ravel())[1:].tolist()
    assert seg.by == "pixels" or areas == sorted(areas, reverse=True)
    assert min(areas) > 0


def agreement(a, b):
    return adjusted_rand_score(a.labels.ravel()[::7], b.labels.ravel()[::7])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"smooth": 0},
        {"smooth": 0.5},
        *({"covariance_type": family} for family in ("tied", "diag", "spherical")),
        *({"features": f} for f in ("color", "texture", "blobworld", "color,gabor,position")),
    ],
    ids=str,
)
def test_a_photo_gives_k_soft_segments_largest_first(options):
    seg = segment_image(photo(), 5, **options)
    assert_contract(seg)
    assert seg.k == len(seg.mixture.weights_) == 5
    assert 0.03 < np.mean(seg.proba.max(2) < 0.9) < 0.9
    assert_allclose(seg.segments[1].mean, photo()[seg.labels == 2].mean(0))


@pytest.mark.filterwarnings("ignore::segem.SegemWarning")
@given(
    st.tuples(st.integers(1, 40), st.integers(1, 40), st.sampled_from([1, 2, 3, 9])),
    st.sampled_from([1, 2, 7, "auto"]),
    st.sampled_from([0, 1]),
    st.sampled_from([1, 2, 256]),
    st.booleans(),
)
def test_the_contract_holds_for_any_small_image(shape, k, smooth, levels, masked):
    rng = np.random.default_rng(sum(shape))
    valid = rng.random(shape[:2]) > 0.5 * masked
    valid.flat[0] = True
    image = rng.integers(levels, size=shape).astype(np.uint8)
    assert_contract(segment_image(image, k, smooth=smooth, valid=valid), valid)


@pytest.mark.parametrize("k", [2, "auto"])
@pytest.mark.parametrize("exposure", [1, 1 / 8])
def test_all_24_coins_are_one_segment(k, exposure):
    seg = segment_image((skimage.data.coins() * exposure).astype(np.uint8), k)
    areas = np.bincount(skimage.measure.label(seg.labels == 2).ravel())[1:]
    assert seg.k == 2
    assert np.sum(areas > 900) == 24
    assert areas.max() < 3400
    assert areas[areas <= 900].sum() < 150


@pytest.mark.parametrize(("radius", "count"), [(4, 12), (4, 3500), (8, 60), (14, 25), (60, 1)])
def test_look_alike_things_on_a_plain_ground_are_two_segments(radius, count):
    image, cells = slide((600, 800), radius, count)
    seg = segment_image(image)
    assert seg.k == 2
    assert best_iou(seg.labels, cells) > 0.93


def test_a_busy_photo_gets_more_segments():
    assert 4 <= segment_image(skimage.data.astronaut()).k <= 12


@pytest.mark.parametrize("ink", [(30, 30, 30), (210, 30, 30)])
def test_wires_survive_on_a_large_photo(ink):
    scene, grass = landscape((1500, 2200))
    wires = np.zeros(grass.shape, np.uint8)
    for y in (200, 400):
        cv2.line(wires, (0, y), (2200, y + 150), 1, 2)
    seg = segment_image(noisy(painted(wires, scene, ink, blur=0.3), 3), 3)
    assert best_iou(seg.labels, wires > 0) > 0.9
    assert best_iou(seg.labels, grass) > 0.99
    assert_contract(seg)


def test_snow_in_dark_trees_is_no_confetti(shared):
    seg = segment_image(shared("bsds500/images/val/167062.jpg"), 5)
    assert seg.by == "regions"
    assert skimage.measure.label(seg.labels[:150], connectivity=2).max() < 6


@pytest.mark.parametrize(("width", "length"), [(3, 120), (6, 60), (4, 35)])
def test_legs_stay_with_their_body(width, length):
    scene, grass = landscape((800, 1200))
    body = cv2.ellipse(np.zeros(grass.shape, np.uint8), (600, 250), (130, 60), 0, 0, 360, 1, -1)
    animal = body.copy()
    for x in (520, 560, 640, 680):
        cv2.line(animal, (x, 290), (x - 10, 305 + length), 1, width)
    labels = segment_image(noisy(painted(animal, scene, (90, 50, 30)), 3), 3).labels
    assert np.mean(labels[animal > body] == labels[250, 600]) > 0.9
    assert best_iou(labels, animal > 0) > 0.97


def test_borders_follow_the_full_size_edge():
    """The grid's cells are 9 pixels wide here, and both sides are too rough for plain tones."""
    disc = discs((1500, 2000), 450, 1, seed=1)
    rough = cv2.resize(np.random.default_rng(0).normal(0, 25, (100, 130)), (2000, 1500))
    image = noisy(painted(disc, (90, 120, 130), (150, 115, 90)) + rough[..., None], 3)
    wrong = (segment_image(image, 2).labels == 2) != disc
    assert wrong.sum() < 0.5 * skimage.measure.perimeter(disc)


def test_textures_of_one_mean_colour_are_told_apart():
    y, x = np.mgrid[:200, :300]
    image = noisy(np.where(x < 150, x // 2 % 2, y // 2 % 2) * 120 + 60, 5)
    assert best_iou(segment_image(image, 2).labels, x < 150) > 0.95


def test_a_logo_has_no_halo_segment_and_keeps_its_letters():
    logo = np.full((200, 400, 3), 255, np.uint8)
    cv2.circle(logo, (70, 100), 50, (220, 40, 40), -1, cv2.LINE_AA)
    cv2.putText(logo, "segem", (140, 120), 0, 2, (0, 0, 0), 4, cv2.LINE_AA)
    with pytest.warns(SegemWarning, match="too few distinct values for 5 segments; found 3"):
        seg = segment_image(logo, 5)
    assert best_iou(seg.labels, logo.max(2) < 128) > 0.95
    assert len(np.unique(seg.labels[:, 130:])) == 2


@pytest.mark.parametrize("shape", [(1, 1), (1, 1, 3), (50, 60), (1, 500, 3)])
def test_a_flat_image_is_one_segment(shape):
    with pytest.warns(SegemWarning, match="too few distinct") as caught:
        assert segment_image(np.full(shape, 7, np.uint8), 5).k == 1
    assert len(caught) == 1
    assert segment_image(np.full(shape, 7, np.uint8)).k == 1


@pytest.mark.parametrize(
    "convert",
    [
        lambda grey: grey.astype(np.uint16) * 16,
        lambda grey: grey / 255,
        lambda grey: grey * 1e-9 - 1e-7,
        lambda grey: grey + 1e9,
        lambda grey: grey.astype(np.int16) - 128,
        lambda grey: np.dstack([grey] * 3),
        Image.fromarray,
    ],
)
def test_depth_units_and_container_do_not_matter(convert):
    grey = skimage.data.camera()[::3, ::3]
    assert agreement(segment_image(convert(grey), 4), segment_image(grey, 4)) > 0.98


def test_channel_order_axis_and_alpha():
    image, expected = photo(), segment_image(photo(), 4).labels
    assert_array_equal(segment_image(image[..., ::-1], 4, channels="bgr").labels, expected)
    assert_array_equal(segment_image(image.transpose(2, 0, 1), 4, channel_axis=0).labels, expected)
    opaque = np.indices(expected.shape)[1] > 50
    assert_contract(segment_image(np.dstack([image, opaque * np.uint8(255)]), 4), opaque)


def test_what_lies_under_the_void_has_no_effect():
    valid = ~discs(photo().shape[:2], 40, 3)
    results = [
        segment_image(np.where(valid[..., None], photo(), fill), 4, valid=valid)
        for fill in (np.uint8(0), np.uint8(255))
    ]
    assert_array_equal(results[0].labels, results[1].labels)
    assert sum(segment.fraction for segment in results[0].segments) == pytest.approx(1)


@pytest.mark.parametrize("bands", [2, 7, 40])
def test_one_telling_band_among_many_is_enough(bands):
    disc = discs((150, 200), 40, 1, seed=1)
    cube = np.random.default_rng(0).normal(1000, 20, (*disc.shape, bands)).astype(np.float32)
    cube[disc, -1] += 200
    cube[:30, :, 0] = np.nan
    assert best_iou(segment_image(cube, 2).labels, disc) > 0.95


def test_without_the_prior_specks_survive_and_areas_are_exact():
    specks = np.zeros((900, 1200), bool)
    for y, x in np.random.default_rng(0).integers(890, size=(25, 2)):
        specks[y, x : x + 3] = True
    image = noisy(np.where(specks, 60, 190), 6)
    assert_array_equal(segment_image(image, 2, smooth=0, features="color").labels == 1, specks)


def test_the_prior_removes_speckle():
    image, truth = flag((150, 200), noise=60)
    plain, smooth = (segment_image(image, 3, smooth=s, features="color") for s in (0, 1))
    assert np.mean(smooth.labels == truth) > 0.99 > np.mean(plain.labels == truth)


@pytest.mark.parametrize("smooth", [0, 1])
def test_trim_drops_small_segments(smooth):
    assert min(s.fraction for s in segment_image(photo(), 8, smooth=smooth).segments) < 0.1
    seg = segment_image(photo(), 8, smooth=smooth, trim=0.1)
    assert_contract(seg)
    assert 1 < seg.k < 8
    assert min(segment.fraction for segment in seg.segments) >= 0.1


@pytest.mark.parametrize("width", [1, 384])
def test_extra_features_at_any_resolution_with_gaps(width):
    rng, near = np.random.default_rng(0), discs((30, 40), 9, 1, seed=1)
    extra = rng.normal(size=(2, width))[near * 1] * 1e3 + rng.normal(size=(30, 40, width)) * 50
    extra[:2, :9], extra[-1, -1] = np.nan, np.inf
    seg = segment_image(noisy(np.full((240, 320, 3), 120), 5), 2, extra=extra)
    assert iou(seg.labels == 2, np.kron(near, np.ones((8, 8), bool))) > 0.9


def test_threads_do_not_change_the_result(monkeypatch):
    results = []
    for threads in "14":
        monkeypatch.setenv("SEGEM_NUM_THREADS", threads)
        results.append(segment_image(skimage.data.astronaut(), 5).proba)
    assert_array_equal(*results)


def test_reusing_the_array_does_not_change_the_soft_maps():
    image = photo()
    seg = segment_image(image, 3)
    image[:] = 0
    assert_array_equal(seg.proba, segment_image(photo(), 3).proba)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "from 1 to 255"),
        ({"k": 256}, "from 1 to 255"),
        ({"k": "five"}, "auto"),
        ({"features": ("colour",)}, "unknown feature 'colour'; choose from color, texture"),
        ({"features": ()}, "nothing to segment by"),
        ({"smooth": -1}, "smooth"),
        ({"valid": np.ones((3, 3), bool)}, r"shape \(3, 3\)"),
        ({"valid": np.zeros((90, 120), bool)}, "no valid pixel"),
        ({"extra": np.ones(5)}, "extra must be"),
        ({"scribbles": np.ones((3, 3), int)}, r"shape \(3, 3\)"),
        ({"scribbles": np.ones((90, 120), int)}, "one class"),
        ({"scribbles": np.full((90, 120), -1)}, "whole numbers"),
        ({"scribbles": flag()[1], "k": 5}, "set k to 3"),
    ],
)
def test_bad_input_names_the_cause(options, message):
    with pytest.raises(SegemError, match=message):
        segment_image(flag()[0], **options)


def test_faint_cells_are_found_beside_bright_ones():
    image, spots = np.full((300, 400), 20.0), np.mgrid[20:300:30, 20:400:30].reshape(2, -1).T
    for (y, x), level in zip(spots.tolist(), np.geomspace(70, 250, len(spots)), strict=True):
        cv2.circle(image, (x, y), 4, level, -1)
    labels = segment_image(noisy(cv2.GaussianBlur(image, (0, 0), 1), 2), 2).labels
    assert (labels[tuple(spots.T)] == 2).all()


@pytest.mark.filterwarnings("ignore::segem.SegemWarning")
def test_the_largest_k():
    seg = segment_image(photo()[:100, :150], 255)
    assert seg.k > 240
    assert_contract(seg)
