import tracemalloc
from itertools import pairwise

import cv2
import numpy as np
import pytest

from segem import motion_layers
from segem.errors import FileError, InputError
from tests.video.layered import (
    gathered,
    layered_clip,
    matching,
    noisy,
    photo,
    psnr,
    rendered_psnr,
    scores,
    sliding,
)


@pytest.mark.parametrize("k", [3, 4])
def test_known_layers_are_counted_and_found(k):
    clip = layered_clip(k, seed=20 + k, frames=3)
    results = list(motion_layers(clip.frames))
    right, error = scores(clip, results)
    assert [(seg.index, seg.k) for seg in results] == [(t, k) for t in range(3)]
    assert right > 0.95
    assert error < 0.2
    areas = [segment.pixels for segment in results[0].segments]
    assert areas == sorted(areas, reverse=True)
    assert gathered(results, pictures=False).depth_order()[-1] == matching(clip, results)[1]


def test_large_frames_give_motions_in_their_own_pixels():
    clip = layered_clip(2, seed=3, frames=2, shape=(480, 854))
    right, error = scores(clip, list(motion_layers(clip.frames)))
    assert right > 0.95
    assert error < 0.2


@pytest.mark.parametrize(("pan", "noise"), [(0, 0), (0, 8), (3, 3)])
def test_a_still_or_panning_clip_is_one_layer(pan, noise):
    rng = np.random.default_rng(0)
    frames = [photo("astronaut")[:120, pan * t : pan * t + 160] for t in range(3)]
    frames = [np.uint8(rng.normal(frame, noise).clip(0, 255)) for frame in frames]
    for seg in motion_layers(frames):
        assert seg.k == 1
        assert seg.motion[0] @ (80, 60, 1) == pytest.approx([80 - pan, 60], abs=0.1)


def test_a_layer_is_known_before_it_moves_and_after_it_stops():
    places = [30] * 5 + [33, 36, 39] + [42] * 8
    results = list(motion_layers(sliding(places)))
    for seg, (x, next_x) in zip(results, pairwise([*places, 42]), strict=True):
        assert np.mean(seg.labels[25:65, x : x + 40] == 2) > 0.85
        assert seg.segments[1].pixels < 1.2 * 40**2
        assert seg.motion[1] @ (x + 20, 45, 1) == pytest.approx([next_x + 20, 45], abs=0.2)


def test_sixteen_bit_frames_in_a_reused_array_and_a_step():
    def camera():
        buffer = np.empty((90, 140), np.uint16)
        for frame in sliding(range(30, 40, 2)):
            yield np.multiply(frame, 16, out=buffer, dtype=np.uint16)

    results = list(motion_layers(camera(), 2, step=2))
    assert [seg.index for seg in results] == [0, 2, 4]
    assert results[0].motion[1] @ (50, 45, 1) == pytest.approx([54, 45], abs=0.2)


@pytest.mark.parametrize("shape", [(1, 1), (7, 101, 3), (33, 1), (21, 17, 5)])
@pytest.mark.parametrize("k", ["auto", 3])
def test_tiny_frames_of_noise_give_whole_results(shape, k):
    frames = np.random.default_rng(0).integers(256, size=(3, *shape), dtype=np.uint8)
    results = list(motion_layers(frames, k))
    for seg in results:
        assert seg.labels.shape == shape[:2]
        assert seg.proba.sum(2) == pytest.approx(1, abs=1e-4)
        assert np.isfinite(seg.motion).all()
    assert len(gathered(results).pictures()) == results[0].k


@pytest.mark.parametrize("bad", [{"k": 0}, {"step": 0}, {"channels": "xyz"}, {"end": "soon"}])
def test_arguments_are_checked_at_the_call(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        motion_layers([], **bad)


def test_a_single_frame_is_refused():
    with pytest.raises(InputError, match="the clip: has only one frame"):
        list(motion_layers(sliding([30])))


@pytest.mark.parametrize("count", [0, 1, 7])
def test_frames_before_a_failure_are_given_first(count):
    def cut_off():
        yield from sliding(range(30, 30 + 2 * count, 2))
        raise FileError("cut off")

    results = motion_layers(cut_off(), 2)
    assert [next(results).index for _ in range(count)] == list(range(count))
    with pytest.raises(FileError, match="cut off"):
        next(results)


def test_frames_are_read_only_a_little_ahead_and_let_go():
    frames = iter([photo("grass")[:60, :80]] * 100)
    results = motion_layers(frames)
    next(results)
    assert frames.__length_hint__() >= 100 - 16
    tracemalloc.start()
    held = [tracemalloc.get_traced_memory()[0] for _ in results]
    tracemalloc.stop()
    # By then, the 65 thumbnails kept for finding dissolves were all made under the trace.
    assert held[-2] - held[81] < 10 * 60 * 80 * 3


def covers(seg, label, x):
    """The IoU of a label with the square of `sliding`."""
    square = np.zeros(seg.labels.shape, bool)
    square[25:65, max(0, x) : x + 40] = True
    return (square & (seg.labels == label)).sum() / (square | (seg.labels == label)).sum()


@pytest.mark.parametrize("k", ["auto", 2])
@pytest.mark.parametrize("pan", [0, 1])
def test_what_starts_to_move_late_gets_a_layer(k, pan):
    places = [50 - pan * t for t in range(20)]
    places += [places[-1] + 3 * t for t in range(1, 6)]
    results = list(motion_layers(noisy(sliding(places, pan)), k))
    assert not any(seg.cut for seg in results)
    assert max(np.mean(seg.labels == 2) for seg in results[:19]) < 0.01
    assert min(covers(results[t], 2, places[t]) for t in range(19, 25)) > 0.8
    assert results[-1].k == 2


def test_a_latecomer_leaves_the_other_labels_as_they_are():
    frames = sliding([5] * 6 + [5 + 3 * t for t in range(6)])
    for t, frame in enumerate(frames):
        frame[10 + 2 * t : 40 + 2 * t, 90:130] = photo("brick")[:30, :40, 0]
    results = list(motion_layers(frames))
    assert [results[0].k, results[-1].k] == [2, 3]
    assert {int(seg.labels[25 + 2 * t, 110]) for t, seg in enumerate(results)} == {2}
    assert covers(results[-1], 3, 20) > 0.8


def test_what_creeps_off_late_gets_a_layer():
    grass, frames = photo("grass")[:90, :140, 0], []
    for t in range(36):
        shift = np.array([[1, 0, 40 + 0.3 * max(0, t - 17)], [0, 1, 25]])
        square = photo("gravel")[:40, :40, 0]
        frames.append(cv2.warpAffine(square, shift, (140, 90), grass.copy(), 1, 5))
    last = list(motion_layers(frames))[-1]
    assert covers(last, 2, 45) > 0.75
    assert last.motion[1] @ (65, 45, 1) == pytest.approx([65.3, 45], abs=0.1)


@pytest.mark.parametrize("k", ["auto", 2])
def test_a_black_opening_is_waited_out(k):
    black = noisy([np.full((90, 140), 16, np.uint8)] * 20)
    results = list(motion_layers(black + sliding([30, 33, 36, 39]), k))
    assert not any(seg.cut for seg in results)
    assert all((seg.labels == 1).all() for seg in results[:20])
    assert min(covers(seg, 2, 30 + 3 * t) for t, seg in enumerate(results[20:])) > 0.8


def test_layers_are_found_and_rendered_through_a_fade():
    gains = [0, 0.1, 0.25, 0.5, 0.75, 1, 1, 1, 1, 0.7, 0.4]
    frames = noisy([gain * f for gain, f in zip(gains, sliding(range(20, 53, 3)), strict=True)])
    results = list(motion_layers(frames))
    assert not any(seg.cut for seg in results)
    assert min(covers(results[t], 2, 20 + 3 * t) for t in range(3, 11)) > 0.8
    mosaics = gathered(results)
    assert min(rendered_psnr(mosaics.render(t), frame) for t, frame in enumerate(frames)) > 26


def test_a_flash_is_ridden_out():
    frames = sliding(range(20, 50, 3))
    frames[5][:] = 255
    results = list(motion_layers(frames))
    assert not any(seg.cut for seg in results)
    assert min(covers(seg, 2, 20 + 3 * t) for t, seg in enumerate(results)) > 0.75


def test_each_shot_has_layers_of_its_own():
    one, lone, other = (layered_clip(k, seed, frames=3) for k, seed in ((3, 23), (1, 4), (2, 3)))
    results = list(motion_layers([*one.frames, lone.frames[0], *other.frames]))
    assert [seg.index for seg in results if seg.cut] == [3, 4]
    assert [seg.k for seg in results] == [3, 3, 3, 1, 2, 2, 2]
    for clip, shot in ((one, results[:3]), (other, results[4:])):
        right, error = scores(clip, shot)
        assert right > 0.95
        assert error < 0.2


def test_the_sky_between_bars_is_behind_them_and_a_blank_board_is_not():
    frames, fronts = [], []
    for t in range(5):
        frame = np.full((120, 200, 3), (150, 190, 240), np.uint8)
        frame[80:] = photo("grass")[:40, t : t + 200]
        for x in range(10 - t, 200, 40):  # far posts
            frame[65:80, x : x + 6] = 60
        front = np.zeros((120, 200), bool)
        front[:, 120:150] = front[:50, 30:120:14] = front[:50, 31:120:14] = True
        front = np.roll(front, -4 * t, 1)
        frame[front] = np.roll(photo("gravel")[:120, :200] // 2, -4 * t, 1)[front]
        frame[20:60, 150 - 4 * t : 185 - 4 * t] = 250, 220, 60
        frames.append(frame)
        fronts.append(front)
    seg = list(motion_layers(noisy(frames), 2))[2]
    bars = seg.labels[60, 127]
    assert np.mean(seg.labels[:50, 22:105][~fronts[2][:50, 22:105]] != bars) > 0.6
    assert np.mean(seg.labels[20:60, 142:177] == bars) > 0.9


def test_the_flower_garden(shared):
    results = list(motion_layers(shared("video/flower_garden"), 3, end=0.12))
    assert np.mean([psnr(a.image, b.image, a.labels, a.motion) for a, b in pairwise(results)]) > 27
    tree, bed, houses = results[0].labels[(150, 200, 90), (230, 100, 310)]
    assert {tree, bed, houses} == {1, 2, 3}
    for t, seg in enumerate(results):
        assert np.mean(seg.labels[60:220, 220 - 5 * t : 235 - 5 * t] == tree) > 0.95
        assert np.mean(seg.labels[190:220, 20:130] == bed) > 0.95
        assert np.mean(seg.labels[60:100, 280:330] == houses) > 0.95
    assert gathered(results, pictures=False).depth_order()[0] == tree
