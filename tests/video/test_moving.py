import gc
import tracemalloc

import cv2
import numpy as np
import pytest
import skimage.data

from segem import moving_objects
from segem._ops import barrier_distance
from segem.errors import FileError, InputError

PHOTO = skimage.data.coffee()
FUR = skimage.data.chelsea()[60:, 120:]
SKY = skimage.data.rocket()[::2, ::2]
BLANK = np.full_like(PHOTO, 60)
BLUE = np.full_like(FUR, (90, 190, 255))  # flow sees only brightness, which must differ


def film(count=8, shape=(96, 128), ground=PHOTO, pan=(0, 0), zoom=0.0, noise=0.0):
    """Frames of a background alone."""
    rng = np.random.default_rng(0)
    for t in range(count):
        scale = 1 + zoom * t
        view = np.array([[scale, 0, pan[0] * t - 60], [0, scale, pan[1] * t - 40]], float)
        frame = cv2.warpAffine(ground, view, shape[::-1], borderMode=cv2.BORDER_REFLECT)
        yield np.rint(frame + rng.normal(0, noise, frame.shape)).clip(0, 255).astype(np.uint8)


def with_disc(frames, skin=BLUE, start=(40, 45), velocity=(2, 0), radius=12):
    """The frames with a disc that moves over them, and its masks."""
    frames, truths = list(frames), []
    y, x = np.indices(frames[0].shape[:2])
    for t, frame in enumerate(frames):
        dx, dy = x - start[0] - velocity[0] * t, y - start[1] - velocity[1] * t
        inside = dx**2 + dy**2 <= radius**2
        frame[inside] = skin[dy[inside] + radius, dx[inside] + radius]
        truths.append(inside)
    return frames, truths


def overlaps(results, truths):
    pairs = zip((seg.labels == 2 for seg in results), truths, strict=True)
    return np.array([np.sum(found & truth) / np.sum(found | truth) for found, truth in pairs])


def moving_pixels(frames):
    return [seg.segments[1].pixels for seg in moving_objects(frames)]


def compressed(frame):
    return cv2.imdecode(cv2.imencode(".jpg", frame, [cv2.IMWRITE_JPEG_QUALITY, 30])[1], 1)


@pytest.mark.parametrize("skin", [BLUE, FUR], ids=["plain", "textured"])
@pytest.mark.parametrize("pan", [(0, 0), (-1.5, 0.5)], ids=["still", "panning"])
@pytest.mark.parametrize("velocity", [(1, 0), (2, -1)], ids=["slow", "faster"])
def test_a_small_object_is_found(skin, pan, velocity):
    frames, truths = with_disc(film(pan=pan, noise=2), skin, velocity=velocity)
    assert overlaps(moving_objects(frames), truths).min() > 0.75


@pytest.mark.parametrize("noise", [0, 3])
def test_a_plain_object_on_a_blank_ground(noise):
    frames, truths = with_disc(film(ground=BLANK, noise=noise))
    assert overlaps(moving_objects(frames), truths).min() > 0.85


def test_a_large_textured_object_on_a_blank_ground_is_not_taken_for_the_camera():
    frames, truths = with_disc(film(ground=BLANK), FUR, radius=25)
    assert overlaps(moving_objects(frames), truths).min() > 0.85


def test_an_object_that_is_tiny_in_its_frame_keeps_its_size():
    frames, truths = with_disc(film(8, (240, 400), noise=2), radius=7, velocity=(3, 0))
    assert overlaps(moving_objects(frames), truths).mean() > 0.6


def test_an_object_that_the_camera_follows():
    frames, truths = with_disc(film(pan=(-2, 0)), FUR, velocity=(0, 0), radius=20)
    assert overlaps(moving_objects(frames), truths).min() > 0.8


@pytest.mark.parametrize("skin", [BLUE, FUR], ids=["plain", "textured"])
@pytest.mark.parametrize("start", [(-4, 45), (40, 90)], ids=["enters", "along the border"])
def test_an_object_on_the_border(skin, start):
    frames, truths = with_disc(film(12), skin, start, radius=16)
    assert overlaps(moving_objects(frames), truths).mean() > 0.75


def test_two_objects_share_the_label():
    frames, first = with_disc(film(), BLUE, (30, 25))
    frames, second = with_disc(frames, FUR, (100, 70), (-2, 0))
    assert overlaps(moving_objects(frames), np.logical_or(first, second)).min() > 0.75


@pytest.mark.parametrize("ground", [PHOTO, SKY, BLANK], ids=["busy", "sky", "blank"])
@pytest.mark.parametrize(
    "camera",
    [{}, {"noise": 8}, {"pan": (-2.3, 0.6), "noise": 2}, {"pan": (7, 0)}, {"zoom": 0.015}],
    ids=["still", "noisy", "pan", "fast pan", "zoom"],
)
def test_the_background_alone_gives_no_object(ground, camera):
    assert moving_pixels(film(6, ground=ground, **camera)) == [0] * 6


@pytest.mark.parametrize("ground", [PHOTO, SKY], ids=["busy", "sky"])
def test_compression_and_flicker_are_no_objects(ground):
    frames = [compressed(frame) for frame in film(ground=ground, noise=4)]
    assert moving_pixels(frames) == [0] * 8
    assert moving_pixels(frame * (1 - 0.05 * (t % 2)) for t, frame in enumerate(frames)) == [0] * 8


@pytest.mark.parametrize("count", [2, 30, 56])
def test_every_frame_gets_its_own_result_though_the_array_is_reused(count):
    frames, truths = with_disc(film(count, (64, 96)), start=(20, 30), velocity=(1, 0))

    def camera():
        buffer = np.empty_like(frames[0])
        for frame in frames:
            buffer[:] = frame
            yield buffer

    results = list(moving_objects(camera()))
    assert [(seg.index, seg.k) for seg in results] == [(t, 2) for t in range(count)]
    assert np.array_equal([seg.image for seg in results], frames)
    assert overlaps(results, truths).min() > 0.75
    assert np.allclose(results[-1].proba.sum(2), 1, atol=1e-5)


def growth(results, early, late):
    """How many more bytes are held at one frame's result than at an earlier one's."""
    held = []
    tracemalloc.start()
    for seg in results:
        if seg.index in (early, late):
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])
        if seg.index == late:
            break
    tracemalloc.stop()
    return held[1] - held[0]


@pytest.mark.parametrize("camera", ["fixed", "moving"])
def test_memory_does_not_grow_with_the_clip(camera):
    results = moving_objects(film(110, (64, 64)), camera=camera)
    assert growth(results, 54, 78 + (camera == "fixed")) < 10 * 64 * 64 * 3


@pytest.mark.parametrize("count", [0, 1, 5, 33])
def test_a_clip_that_breaks_off_keeps_the_frames_that_were_read(count):
    def cut_off():
        yield from film(count, (32, 48))
        raise FileError("ends early")

    indices = []
    with pytest.raises(FileError, match="ends early"):
        for seg in moving_objects(cut_off()):
            indices.append(seg.index)
    assert indices == list(range(count))


def test_a_single_frame_is_refused_by_name(tmp_path):
    cv2.imwrite(str(tmp_path / "0.png"), PHOTO)
    with pytest.raises(InputError, match=f"{tmp_path.name}: has only one frame"):
        list(moving_objects(tmp_path))


@pytest.mark.parametrize("wrong", [{"step": 0}, {"start": 2, "end": 1}, {"channels": "hsv"}])
def test_arguments_are_checked_at_the_call(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        moving_objects([], **wrong)


def test_step_and_start_choose_the_frames():
    assert [seg.index for seg in moving_objects(film(9), step=3, start=0.04)] == [1, 4, 7]


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (2, 3), (7, 5), (9, 301)])
def test_tiny_frames(shape):
    frames, _ = with_disc(film(4, shape, noise=5), start=(0, 0), radius=3)
    results = list(moving_objects(frames))
    assert [seg.labels.shape for seg in results] == [shape] * 4
    assert all(np.allclose(seg.proba.sum(2), 1, atol=1e-5) for seg in results)


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame[..., 2],
        lambda frame: frame[..., 2].astype(np.uint16) * 16 + 1000,
        lambda frame: frame.astype(np.uint16) * 257,
        lambda frame: frame / 255,
        lambda frame: frame[..., [0, 1, 2, 2, 2]].astype(np.int32),
    ],
    ids=["grey", "12 bits", "16 bits", "float", "bands"],
)
def test_odd_sizes_at_any_depth(convert):
    frames, truths = with_disc(film(6, (97, 131)))
    assert overlaps(moving_objects(map(convert, frames)), truths).min() > 0.75


def test_void_pixels_stay_void():
    frames, truths = with_disc(film(6))
    frames = np.array(frames, np.float32)
    frames[:, 80:, 100:] = np.nan
    results = list(moving_objects(frames))
    assert not any(seg.labels[80:, 100:].any() for seg in results)
    assert overlaps(results, truths).min() > 0.75


def test_a_small_slow_object_at_720p():
    ground = cv2.resize(PHOTO, None, fx=2.5, fy=2.5)
    frames, truths = with_disc(film(5, (720, 1280), ground), start=(500, 300), radius=36)
    assert overlaps(moving_objects(frames), truths).min() > 0.7


def test_the_barrier_distance_is_the_height_of_the_wall_around_a_cell():
    values = np.zeros((7, 7, 1), np.float32)
    values[2:5, 2:5], values[3, 3], values[0, 0] = 5, 1, 3
    expected = np.zeros((7, 7))
    expected[2:5, 2:5] = 5
    assert np.array_equal(barrier_distance(values, np.ones((7, 7), bool)), expected)
    expected[0, 0] = 3
    assert np.array_equal(barrier_distance(values, values[..., 0] == 0), expected)


def test_the_swan_is_told_from_its_wake(shared):
    clip = shared("video/davis/JPEGImages/blackswan")
    paths = sorted(shared("video/davis/Annotations/blackswan").iterdir())[:20]
    truths = [cv2.imread(str(path), cv2.IMREAD_GRAYSCALE) > 0 for path in paths]
    assert overlaps(moving_objects(clip, end=20 / 25), truths).mean() > 0.65
