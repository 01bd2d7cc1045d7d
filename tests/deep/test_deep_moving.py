"""Moving objects with a network. Its weights are random, and so must do no harm."""

import shutil

import numpy as np
import pytest

import segem
from segem.errors import InputError
from tests.pictures import save
from tests.video.test_moving import film, growth, overlaps, with_disc


def with_a_void(frame):
    frame = frame.astype(np.float32)
    frame[60:, :45] = np.nan
    return frame


@pytest.mark.parametrize("convert", [np.asarray, lambda frame: frame[..., 2], with_a_void])
def test_a_network_that_knows_nothing_does_no_harm(convert, tiny):
    frames, truths = with_disc(film(6, pan=(-1, 0)))
    results = segem.moving_objects(map(convert, frames), deep=tiny())
    assert overlaps(results, truths).min() > 0.7


def test_memory_does_not_grow_with_the_clip(tiny):
    results = segem.moving_objects(film(125, (64, 64)), camera="moving", deep=tiny())
    assert growth(results, 54, 78) < 5 * 64 * 64 * 3


def test_a_fixed_camera_does_without_it_and_says_so_once(tiny):
    frames, _ = with_disc(film(20))
    with pytest.warns(segem.SegemWarning, match="without the network") as notes:
        labels = [seg.labels for seg in segem.moving_objects(frames, deep=tiny())]
    assert len(notes) == 1
    assert np.array_equal(labels, [seg.labels for seg in segem.moving_objects(frames)])


def test_what_it_cannot_serve_is_refused(tiny):
    with pytest.raises(InputError, match="deep must be"):
        segem.moving_objects([], deep=3)
    with pytest.raises(InputError, match="5 bands"):
        next(segem.moving_objects((f[..., [0, 1, 2, 2, 2]] for f in film(3)), deep=tiny()))


def test_the_command_redoes_a_clip_for_other_weights(tiny, segem_command):
    for n, frame in enumerate(with_disc(film(3))[0]):
        save(f"clip/{n}.png", frame)
    command = "moving", "clip", "--save", "labels", f"--deep={tiny()}"
    assert ["Already done" in segem_command(*command).out for _ in range(2)] == [False, True]
    shutil.copytree(tiny("other", seed=1), "weights", dirs_exist_ok=True)
    assert "Wrote" in segem_command(*command).out
    fixed = segem_command(*command, "--camera", "fixed")
    assert "without the network" in fixed.out + fixed.err
