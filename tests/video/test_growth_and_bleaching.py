"""Shares follow the truth when a class comes late, or fades."""

from functools import partial

import cv2
import eval_video
import numpy as np
import pytest
import skimage.data
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import segem
from tests.pictures import iou, noisy

SHAPE = 72, 96
Y, X = np.indices(SHAPE)
GRAVEL = skimage.data.gravel()[:72, :96, None] / 128 * (125, 95, 70)
AGAR = 70 + 30 * cv2.GaussianBlur(np.random.default_rng(0).normal(size=SHAPE), (0, 0), 2)[..., None]
LEAF = 70, 140, 50
by_pixels = partial(segem.segment_video, by="pixels")


def spots(radius=5, shift=0):
    """Twelve of them, as a mask."""
    return np.hypot((X + shift) % 24 - 12, Y % 24 - 12) < radius


@pytest.mark.parametrize("k", [2, "auto"])
@pytest.mark.parametrize(
    ("ground", "thing", "convert"),
    [(GRAVEL, LEAF, np.asarray), (AGAR, 190, lambda frame: frame * np.uint16(16))],
    ids=["plants", "colonies in 16 bits"],
)
def test_what_grows_on_bare_ground_gets_the_second_label(ground, thing, convert, k):
    frames, masks = eval_video.from_bare_ground(ground, thing, 8)
    results = list(by_pixels([convert(frame) for frame in frames], k))
    assert not any(seg.cut for seg in results)
    for seg, mask in zip(results, masks, strict=True):
        assert np.mean(seg.labels == 1 + mask) > 0.99


def test_the_command_shows_growth_to_confluence_under_its_name(segem_command):
    frames, masks = eval_video.from_bare_ground(AGAR, 170, 20, most=0.8)
    frames = [noisy(frame[..., 0] * (0.85, 1.1, 1)[n % 3], 0) for n, frame in enumerate(frames)]
    tifffile.imwrite("plate.tif", np.array(frames), imagej=True, metadata={"axes": "TYX"})
    arguments = "--by", "pixels", "--names", "agar,colony", "--csv", "t.csv", "--save", "labels"
    assert segem_command("video", "plate.tif", *arguments).code == 0
    rows = np.genfromtxt("t.csv", delimiter=",", names=True, dtype=None, encoding="utf-8-sig")
    pixels = rows["pixels"][rows["name"] == "colony"]
    assert_allclose(pixels / Y.size, np.mean(masks, (1, 2)), atol=0.01)


def test_a_stream_gives_up_half_of_its_ground_with_a_cut():
    frames, masks = eval_video.from_bare_ground(GRAVEL, LEAF)
    results = list(by_pixels(iter(frames), 2))
    [cut] = [seg.index for seg in results if seg.cut]
    assert masks[cut].mean() < 0.1
    assert np.mean([seg.labels for seg in results[cut:]] == 1 + np.array(masks[cut:])) > 0.99


@pytest.mark.parametrize("given", [list, iter])
def test_auto_adds_a_label_for_colonies_in_a_dish(given):
    dish = np.where((np.hypot(X - 48, Y - 36) < 44)[..., None], (150, 60, 50), 20)
    frames, masks = eval_video.from_bare_ground(dish, (230, 220, 190), most=0.15)
    first, *_, last = results = list(by_pixels(given(frames)))
    assert not any(seg.cut for seg in results)
    assert np.mean(last.labels == np.where(masks[-1], 3, first.labels)) > 0.99


@pytest.mark.parametrize("given", [list, iter])
@pytest.mark.parametrize("radii", [[0, 0, 12, 12, 12, 12], [0, 0, 3, 4, 5, 7]])
def test_debris_takes_no_label_from_a_true_class(given, radii):
    well = 40.0 + 50 * spots()
    frames = [noisy(np.where(np.hypot(X - 48, Y - 24) < r, 250, well), 3, r) for r in radii]
    for seg in by_pixels(given(frames), 2):
        assert iou(seg.labels[40:] == seg.labels[12, 12], spots()[40:]) > 0.95


def test_the_first_labels_are_in_the_order_of_a_still():
    frame = noisy(np.select([X < 15, X < 70], [120.0, 220], 30), 2)
    still = segem.segment_image(frame, 3, by="pixels")
    assert_array_equal(next(by_pixels([frame] * 2, 3)).labels, still.labels)


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("step", [0, 2])
def test_bleaching_leaves_the_areas_and_shows_in_the_means(stored, step):
    signal = cv2.GaussianBlur(1000.0 * spots(), (0, 0), 1.2)
    frames = [np.roll(f, step * n, 1) for n, f in enumerate(eval_video.bleached(signal, 10, 0.15))]
    options = {"k": 2, "by": "pixels"}
    options = {"model": segem.ImageSegmenter(**options).fit(frames[:1])} if stored else options
    results = list(segem.segment_video(frames, **options))
    nuclei = [seg.segments[results[0].labels[12, 12] - 1] for seg in results]
    assert_allclose([segment.pixels for segment in nuclei], nuclei[0].pixels, rtol=0.05)
    contrasts = np.array([segment.mean[0] - 300 for segment in nuclei])
    assert_allclose(contrasts / contrasts[0], np.geomspace(1, 0.15, 10), rtol=0.03)
    assert not any(seg.cut or seg._flag for seg in results)


def test_each_dye_bleaches_at_its_own_pace():
    kinds = spots() * np.where(X < 48, 1, 2)
    dyes = [eval_video.bleached(1000.0 * (kinds == n), 8, left) for n, left in ((1, 0.2), (2, 0.9))]
    *_, last = by_pixels(np.stack(dyes, 3), 3, channels="bands")
    for kind, place in (1, (12, 12)), (2, (12, 60)):
        assert iou(last.labels == last.labels[place], kinds == kind) > 0.95


def test_cells_that_dim_beside_steady_ones_change_their_class():
    frames = [
        noisy(20 + spots() * np.where(X < 48, 100, level), 2, level)
        for level in range(220, 99, -15)
    ]
    model = segem.ImageSegmenter(3, by="pixels").fit(frames[:1])
    first, *_, last = segem.segment_video(frames, model=model)
    assert (
        first.labels[12, 60] != first.labels[12, 12] == last.labels[12, 12] == last.labels[12, 60]
    )


def test_the_haze_above_a_layer_of_cells_is_not_taken_for_bleached_cells():
    balls = np.array([spots(np.sqrt(max(0, 49 - z**2))) for z in range(-8, 16)])
    stack = noisy(30 + ndimage.gaussian_filter(200.0 * balls, (2.5, 1.2, 1.2))[8:], 1)
    areas = [np.sum(seg.labels != seg.labels[0, 0]) for seg in by_pixels(stack, 2)]
    assert areas[0] > 1000
    assert not any(areas[9:])
