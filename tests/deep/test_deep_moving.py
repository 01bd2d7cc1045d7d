"""Moving objects with a network. Its weights are random, and so must do no harm."""

import gc
import shutil

import numpy as np
import pytest

import segem
from segem._motion._moving._close_ups import KeyFrame
from segem.errors import InputError
from segem.features._deep._network import Network
from tests.pictures import save
from tests.video.test_moving import film, overlaps, with_disc


@pytest.fixture
def shown(monkeypatch):
    """The pictures that the network is shown."""
    pictures, run = [], Network._run
    monkeypatch.setattr(Network, "_run", lambda net, rgb: pictures.append(rgb) or run(net, rgb))
    return pictures


def with_a_void(frame):
    frame = frame.astype(np.float32)
    frame[60:, :45] = np.nan
    return frame


@pytest.mark.parametrize("convert", [np.asarray, lambda frame: frame[..., 2], with_a_void])
def test_the_network_sees_some_frames_close_up(convert, tiny, shown):
    frames, truths = with_disc(film(6, pan=(-1, 0)))
    results = segem.moving_objects(map(convert, frames), deep=tiny())
    assert overlaps(results, truths).min() > 0.7
    middles = [rgb[len(rgb) // 2, rgb.shape[1] // 2, 2] for rgb in shown]
    assert len(shown) == 2 and min(middles) > 240  # the disc's blue


def test_it_rests_while_nothing_moves_and_memory_stays_flat(tiny, shown):
    results = segem.moving_objects(film(130, (32, 32)), camera="moving", deep=tiny())
    early, late = (
        sum(type(thing) is KeyFrame for thing in gc.get_objects())
        for seg in results
        if seg.index in (24, 96)
    )
    assert 0 < late <= early and not shown


def test_a_fixed_camera_does_without_it_and_says_so_once(tiny, shown):
    frames, _ = with_disc(film(20))
    with pytest.warns(segem.SegemWarning, match="without the network") as notes:
        labels = [seg.labels for seg in segem.moving_objects(frames, deep=tiny())]
    assert len(notes) == 1 and not shown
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
