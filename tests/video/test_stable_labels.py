import cv2
import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal

from segem import ImageSegmenter, SegemError, VideoSegmenter, features, segment_video
from tests.pictures import flag, iou, noisy, photo


def with_ball(x, seed=0, ground=None):
    """(the flag with a yellow ball at x, the ball's mask)."""
    ball = cv2.circle(np.zeros((90, 120), np.uint8), (x, 45), 14, 1, -1) > 0
    ground = flag(noise=0)[0] if ground is None else ground
    return noisy(np.where(ball[..., None], (240, 230, 40), ground), 3, seed), ball


def numbered_as(labels, truth):
    """For each label of the truth, the one that most of its pixels have."""
    return np.array([0, *(np.bincount(labels[truth == n]).argmax() for n in np.unique(truth))])


def test_a_still_scene_does_not_flicker():
    results = list(segment_video((noisy(photo(), 5, n) for n in range(8)), 5))
    assert np.mean(np.diff([seg.labels for seg in results], axis=0) != 0) < 0.005
    assert not any(seg.cut for seg in results)
    assert [(seg.index, seg.time) for seg in results[:2]] == [(0, 0), (1, 0.04)]
    assert_array_equal(results[-1].labels, results[-1].proba.argmax(2) + 1)
    assert len(np.unique(results[-1].labels)) == 5


@pytest.mark.parametrize("smooth", [0, 1])
def test_a_label_lies_dormant_while_its_object_is_away(smooth):
    live = VideoSegmenter(4, smooth=smooth)
    for n, x in enumerate([30, 60, 100, *[-50] * 25, 80, 40]):
        frame, ball = with_ball(x, n)
        labels = live.update(frame).labels
        truth = np.where(ball, 4, flag()[1])
        if n == 0:
            numbers = numbered_as(labels, truth)
        assert np.mean(labels == numbers[truth]) > 0.985
        assert (labels == numbers[4]).any() == ball.any()
    assert sorted(numbers) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(("k", "ground"), [(4, None), ("auto", (60, 60, 60))])
def test_a_newcomer_takes_a_free_label(k, ground):
    clip = [with_ball(x, n, ground) for n, x in enumerate([-50, -50, 30, 40])]
    *_, last = results = list(segment_video([frame for frame, _ in clip], k))
    assert not any(seg.cut for seg in results)
    assert iou(last.labels == last.k, clip[-1][1]) > 0.9


def test_labels_follow_a_slow_change_of_light():
    frames = [noisy(flag(noise=0)[0] * (1 - n / 80), 2, n) for n in range(45)]
    first, *_, last = segment_video(frames, 3)
    assert len(np.unique(last.labels)) == 3
    assert np.mean(last.labels == numbered_as(first.labels, flag()[1])[flag()[1]]) > 0.99


@pytest.mark.filterwarnings("ignore:.*is very dark")
def test_a_cut_is_refitted_and_a_pan_is_no_cut():
    pan = [photo()[:150, x : x + 200] for x in range(0, 100, 20)]
    other = cv2.resize(skimage.data.astronaut(), (200, 150))
    results = list(segment_video([0 * other, *pan, other, other], 4))
    assert [seg.index for seg in results if seg.cut] == [1, 6]
    assert_array_equal(results[6].labels, VideoSegmenter(4).update(other).labels)


def test_a_fixed_model_is_never_refitted():
    image, truth = flag()
    model = ImageSegmenter(3).fit([image])
    results = list(
        segment_video([image, image[:, ::-1], np.tile(image[:, 100:], (1, 6, 1))], model=model)
    )
    numbers = numbered_as(model.segment(image).labels, truth)
    assert sorted(numbers) == [0, 1, 2, 3]
    assert_array_equal(
        [seg.labels for seg in results], numbers[[truth, truth[:, ::-1], truth * 0 + 3]]
    )


@pytest.mark.parametrize("names", ["flow", "color,flow"])
def test_flow_finds_a_camouflaged_patch(names):
    texture = cv2.GaussianBlur(np.random.default_rng(0).normal(128, 150, (240, 160)), (0, 0), 1.5)
    frames, live = [], VideoSegmenter(2, features=names)
    for x in range(30, 42, 3):
        frame, patch = noisy(texture[:120], 0), np.zeros((120, 160), bool)
        frame[30:90, x : x + 60], patch[30:90, x : x + 60] = noisy(texture[150:210, :60], 0), True
        frames.append(frame)
        seg = live.update(frame)
    assert iou(seg.labels == 2, patch) > 0.7
    assert iou(list(segment_video(frames, 2, features=names))[-1].labels == 2, patch) > 0.7


@pytest.mark.parametrize(
    "convert", [np.asarray, lambda a: a / 255, lambda a: a[..., 1] * np.uint16(9)]
)
def test_flow_measures_a_shift(convert):
    flow = features.flow(convert(photo()[5:150, 5:250]), convert(photo()[7:152, 2:247]))
    assert_allclose(np.median(flow, (0, 1)), (3, -2), atol=0.1)


@pytest.mark.parametrize("shape", [(1, 1), (8, 100), (100, 8), (16, 900), (33, 2000), (3000, 40)])
def test_flow_takes_thin_frames(shape):
    frame = np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8)
    assert_allclose(features.flow(frame, frame), np.zeros((*shape, 2)), atol=0.01)


def test_frames_of_mixed_sizes_are_refused_after_the_good_ones():
    results = segment_video([photo(), photo()[1:]], features="color,flow")
    assert next(results).index == 0
    with pytest.raises(SegemError, match="frame 1 is 300 x 199"):
        next(results)


def test_a_dark_blank_scene_is_one_label_and_no_cut():
    for seg in segment_video([noisy(np.full((90, 120, 3), 10), 5, n) for n in range(3)], 3):
        assert (seg.k, seg.segments[0].fraction, seg.cut) == (3, 1, False)
