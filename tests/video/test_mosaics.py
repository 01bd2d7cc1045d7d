"""Layers gathered into pictures, and clips put together again from them."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from segem import Mosaics, motion_layers
from segem.errors import InputError
from tests.video.layered import gathered, layered_clip, photo, rendered_psnr, sliding


@pytest.fixture(scope="module")
def passing():
    """The results for a square that crosses a lawn, while the camera pans."""
    return list(motion_layers(sliding(range(10, 90, 5), pan=2)))


def as_one_layer(frames, shift):
    """Results that say that each whole frame moves `shift` pixels to the left."""
    motion = np.array([[[1.0, 0, -shift], [0, 1, 0]]])
    for index, frame in enumerate(frames):
        yield replace(next(motion_layers([frame] * 2, 1)), index=index, motion=motion)


def test_mosaics_show_what_no_single_frame_does(passing):
    mosaics = gathered(passing)
    (grass, gravel), (origin, (x, y)) = mosaics.pictures(), mosaics.origins()
    assert mosaics.depth_order() == [2, 1]
    assert origin == (0, 0)
    assert grass.shape == (90, 170, 4)
    assert (grass[..., 3] == 255).mean() > 0.99
    assert np.abs(grass[..., :3] - np.int16(photo("grass")[:90, :170])).mean() < 3
    square = gravel[25 - y :, 10 - x :][:40, :40]
    assert np.abs(square[..., :3] - np.int16(photo("gravel")[:40, :40])).mean() < 5
    assert (gravel[..., 3] > 0).sum() < 1.2 * 40**2


def test_the_larger_layer_may_be_in_front():
    frames = [photo("grass")[:90, 3 * t : 3 * t + 140].copy() for t in range(6)]
    for t, frame in enumerate(frames):  # a window that moves with the wall
        frame[25:65, 60 - 3 * t : 110 - 3 * t] = photo("gravel")[:40, 60 - 3 * t : 110 - 3 * t]
    assert gathered(motion_layers(frames, 2), pictures=False).depth_order() == [1, 2]


def test_a_mosaic_outvotes_wrong_pixels():
    right = photo("grass")[:60, :80] // 2
    frames = [right.copy() for _ in range(5)]
    frames[0][20:30, 20:30] = frames[4][20:30, 20:30] = 255
    picture = gathered(as_one_layer(frames, 0)).pictures()[0]
    assert np.abs(picture[20:30, 20:30, :3] - np.int16(right[20:30, 20:30])).mean() < 8


def test_a_frame_is_rendered_with_its_layers_or_without(passing):
    mosaics = gathered(passing)
    for t in (0, 7, 15):
        assert rendered_psnr(mosaics.render(t), passing[t].image) > 28
        lawn = mosaics.render(t, without=[2])
        assert rendered_psnr(lawn, photo("grass")[:90, 2 * t : 2 * t + 140]) > 28
        assert np.mean(lawn[..., 3] == 255) > 0.995
    square = mosaics.render(7, without=1)
    assert square[25:65, 45:85, 3].mean() > 240
    assert not square[:15].any()


def test_drift_does_not_smear_a_mosaic():
    frames = [photo("grass")[:90, 2 * t : 2 * t + 140] for t in range(20)]
    mosaics = gathered(as_one_layer(frames, 2.2))
    assert min(rendered_psnr(mosaics.render(t), frames[t]) for t in (0, 10, 19)) > 26


def test_a_pan_beyond_the_canvas_is_rendered_in_little_memory():
    lawn = np.tile(photo("grass"), (2, 3, 1))
    frames = [np.roll(lawn, -700 * t, 1)[:680, :1000].copy() for t in range(7)]
    results, mosaics, held = list(as_one_layer(frames, 700)), Mosaics(), []
    tracemalloc.start()
    for seg in results:
        mosaics.add(seg)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(held[3:]) < 1.2 * max(held[:3])
    assert 680 * 1000 < mosaics.pictures()[0][..., 3].size <= 3 * 680 * 1000
    assert all(np.abs(mosaics.render(t)[..., :3] - np.int16(frames[t])).mean() < 1 for t in (0, 6))


def test_what_stood_still_at_first_is_taken_out_of_the_background():
    frames = sliding([20] * 20 + list(range(25, 80, 5)))
    mosaics = gathered(motion_layers(frames))
    for t in (0, 30):
        assert rendered_psnr(mosaics.render(t), frames[t]) > 28
        assert rendered_psnr(mosaics.render(t, without=[2]), photo("grass")[:90, :140]) > 26


def test_shots_and_black_frames_are_not_mixed():
    one, other = layered_clip(2, 4, frames=3), layered_clip(3, 23, frames=3)
    frames = [0 * one.frames[0] + 9] * 4 + one.frames + other.frames
    mosaics = gathered(motion_layers(frames))
    assert (mosaics.render(0) == (9, 9, 9, 255)).all()
    assert min(rendered_psnr(mosaics.render(t), frames[t]) for t in range(4, 10)) > 28
    assert len(mosaics.pictures()) == 3
    assert (mosaics.render(5, without=[3]) == mosaics.render(5)).all()


@pytest.mark.parametrize(
    ("index", "without", "message"),
    [
        (3, [], "no frame 3 in the mosaics; those added run from 0 to 2"),
        (-1, [], "index"),
        (0, [3], "no layer 3; the last is 2"),
        (0, [0], "without"),
        (0, "tree", "without.*tree"),
    ],
)
def test_an_unknown_frame_or_layer_is_refused(passing, index, without, message):
    with pytest.raises(InputError, match=message):
        gathered(passing[:3]).render(index, without)


def test_rendering_needs_pictures(passing):
    with pytest.raises(InputError, match="pictures=False"):
        gathered(passing[:2], pictures=False).render(0)
