"""Jumps, flashes and fast pans end no shot and no track."""

import av
import cv2
import eval_video
import numpy as np
import pytest
import skimage.data
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_array_equal

import segem
from tests.pictures import labelled, noisy, photo

pytestmark = pytest.mark.filterwarnings("ignore::segem.SegemWarning")
SHAPE = 120, 200


def dots(places, radius=4):
    mask = np.zeros(SHAPE, np.uint8)
    for y, x in np.rint(places).astype(int).tolist():
        cv2.circle(mask, (x, y), radius, 1, -1)
    return mask


def scattered(count, seed):
    """(count, 2) places, at least 12 pixels apart, in the middle of the frame."""
    rng, places = np.random.default_rng(seed), np.empty((0, 2))
    while len(places) < count:
        place = rng.uniform(30, np.subtract(SHAPE, 30))
        if (np.hypot(*(places - place).T) > 12).all():
            places = np.vstack([places, place])
    return np.rint(places).astype(int)


def ids_at(path, results=None, which=2):
    """For each frame, the ids at its (n, 2) places."""
    results = results or (labelled(1 + dots(places)) for places in path)
    pairs = zip(segem.track(results, which), path, strict=True)
    return np.array([found.labels[tuple(np.transpose(places))] for found, places in pairs])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sampled_from([1, 2, 5, 25]),
    st.integers(0, 99),
    st.lists(st.tuples(st.integers(-24, 24), st.integers(-24, 24)), min_size=1, max_size=3),
)
def test_ids_last_through_jumps_of_the_stage(count, seed, offsets):
    places = scattered(count, seed)
    ids = ids_at([places + offset for offset in np.repeat([(0, 0), *offsets], 3, 0)])
    assert (ids == ids[0]).all()
    assert sorted(ids[0]) == list(range(1, count + 1))


@pytest.mark.parametrize(
    "path",
    [
        [(60, x) for x in range(0, 200, 45)],
        [(60, 190 - abs(180 - 45 * t)) for t in range(9)],
        [(60, 20)] * 4 + [(60 - 10 * t, 20 + 50 * t) for t in range(4)],
    ],
    ids=["thrown in", "off a wall", "kicked"],
)
def test_a_lone_fast_ball_is_one_track(path):
    assert (ids_at([[place] for place in path]) == 1).all()


def test_the_next_ball_is_not_the_one_that_just_left():
    assert (
        ids_at([[(60, 20 + 40 * (t % 5))] for t in range(10)]).ravel().tolist() == [1] * 5 + [2] * 5
    )


def test_a_cell_that_shows_as_another_fades_in_a_crowd_is_new():
    crowd = [(y, x) for y in (30, 60, 90) for x in (30, 60, 90, 120)]
    ids = ids_at([crowd] * 4 + [[*crowd[:-1], (90, 160)]])
    assert ids[-1, -1] == 13


@pytest.mark.parametrize("level", [0, 65535])
def test_ids_last_through_a_jump_and_a_blank_frame_of_a_stack(level):
    path = [np.add(scattered(20, 0), (0, 20 * (t > 1))) for t in range(6)]
    frames = [noisy(30.0 + 100 * dots(p), 2, t) * np.uint16(10) for t, p in enumerate(path)]
    frames[4][:] = level
    ids = ids_at(path, segem.segment_video(frames, 2, by="pixels"), "brightest")
    assert ids.all()
    assert (ids == ids[0]).all()


def cuts(frames):
    results = segem.segment_video([noisy(f, 1, n) for n, f in enumerate(frames)], 3, by="regions")
    return [seg.index for seg in results if seg.cut]


@pytest.mark.parametrize("step", [(0, 30), (0, 45), (20, 25)])
def test_a_fast_pan_is_no_cut_and_the_cut_after_it_is(step):
    scene = cv2.resize(skimage.data.astronaut(), (300, 300))
    corners = np.add((100, 10), np.outer(range(5), step))
    views = [scene[y : y + 70, x : x + 100] for y, x in corners]
    assert cuts([*views, cv2.resize(photo(), (100, 70))]) == [5]


def test_a_cut_to_a_white_slide_is_no_flash():
    slide = np.full((70, 100, 3), 255, np.uint8)
    for y in (20, 40, 60):
        cv2.putText(slide, "Results", (5, y), cv2.FONT_HERSHEY_SIMPLEX, 0.6, 0, 2)
    assert cuts([cv2.resize(photo(), (100, 70)), slide, slide]) == [1]


@pytest.mark.parametrize("edit", ["a flash that burns out, and dies away", "a fast pan", "a cut"])
def test_the_cuts_of_edited_real_clips(shared, edit):
    folder = shared("video/davis/JPEGImages")
    clips = {name: eval_video.read(folder / name, (160, 90), 15) for name in ("parkour", "goat")}
    assert eval_video.right_cuts(clips, edit) == 2


def test_a_flash_before_a_fixed_camera_is_no_thing():
    ground, model = cv2.resize(photo(), SHAPE[::-1]) * 0.6 + 60, segem.BackgroundModel()
    scenes = [ground] * 3 + [np.where(dots([(60, 80)], 12)[..., None], 0, ground)] * 4
    frames = [noisy(scene * (3 if n == 5 else 1), 2, n) for n, scene in enumerate(scenes)]
    *_, before, during, after = (model.update(frame).labels for frame in frames)
    assert_array_equal(before, during)
    assert np.mean(after == 1 + dots([(60, 80)], 12)) > 0.995


def test_a_white_van_keeps_its_roof(pytestconfig):
    with av.open(pytestconfig.rootpath / "data/road.mp4") as video:
        frames = [frame.to_ndarray(format="rgb24") for frame in video.decode(video=0)][:66]
    for seg in list(segem.moving_objects(frames))[35:]:
        is_white = cv2.erode(np.uint8(seg.image.min(2) > 180), np.ones((4, 4))) > 0
        assert np.mean(seg.labels[is_white] == 2) > 0.95
