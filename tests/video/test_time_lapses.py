"""Labels keep their meaning whatever the light does, and a result says where they did not."""

import csv
import json
from dataclasses import replace
from datetime import datetime, timedelta
from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np
import pytest
import skimage.data
import tifffile
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import ExifTags, Image

import segem
from segem._core import Source
from segem._ops import Exposure
from segem.batch import segment_clips
from segem.export import Totals
from segem.io import Clip, Span
from tests.pictures import best_iou, labelled, noisy, photo

pytestmark = pytest.mark.filterwarnings("ignore::segem.SegemWarning")
scales = pytest.mark.parametrize("by", ["regions", "pixels"])


def plant(width, gain=1.0):
    picture = np.full((60, 100, 3), (150.0, 110, 80))
    picture[:, :width] = 70, 160, 50
    return noisy(picture * gain, 2, width)


def scenes():
    return [cv2.resize(picture, (120, 80)) * 1.0 for picture in (photo(), skimage.data.astronaut())]


def rows(name="t.csv"):
    with Path(name).open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def folder_of(frames, stamps=(), suffix="png"):
    Path("lapse").mkdir()
    for n, frame in enumerate(frames):
        exif = Image.Exif()
        exif[ExifTags.Base.Make] = "a camera"
        if n < len(stamps):
            tags = exif.get_ifd(ExifTags.IFD.Exif)
            tags[ExifTags.Base.DateTimeOriginal], _, zone = stamps[n].partition("Z")
            tags[ExifTags.Base.OffsetTimeOriginal] = zone or "   :  "
        Image.fromarray(frame).save(f"lapse/day {n}.{suffix}", exif=exif)
    return "lapse"


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.tuples(*[st.floats(0.2, 0.9)] * 3), st.sampled_from([0, 60]))
def test_an_exposure_is_measured_past_what_has_changed(gain, offset):
    before = np.float32(scenes()[0] * 0.8 + 10)
    after = np.float32(before * gain + offset)
    after[:20, :40] = 128
    found = Exposure.between(before, after, 255)
    assert_allclose(found(before)[20:], after[20:], atol=2)


@scales
@pytest.mark.parametrize("stored", [False, True])
def test_light_and_blank_frames_are_ridden_out(by, stored):
    gains = [0.8, 1.2, (0.7, 1, 1.3), 0, 1, 0.1, 1, 30, 0.75]
    options = {"k": 2, "by": by}
    if stored:
        options = {"model": segem.ImageSegmenter(**options).fit([plant(50)])}
    frames = [plant(20 + 5 * n, np.array(gain)) for n, gain in enumerate(gains)]
    with pytest.warns(segem.SegemWarning, match="frame 3 is blank"):
        results = list(segem.segment_video(frames, **options))
    assert not any(seg.cut for seg in results)
    assert [seg.index for seg in results if seg._flag] == [3, 5, 7]
    shares = np.array([np.mean(seg.labels == results[0].labels[0, 0]) for seg in results])
    assert_allclose(shares[[0, 1, 2, 3, 4, 6, 8]], [0.2, 0.25, 0.3, 0.3, 0.4, 0.5, 0.6], atol=0.01)


def test_a_change_of_the_largest_class_is_not_taken_for_one_of_exposure():
    ripe, truth = plant(70).copy(), np.arange(100) < 70
    ripe[:, truth] = noisy(np.full((60, 70, 3), (95.0, 190, 60)), 2)
    model = segem.ImageSegmenter(3, by="pixels").fit([plant(70), ripe])
    *_, last = segem.segment_video([plant(70), ripe], model=model)
    assert_array_equal(last.labels, model.segment(ripe).labels)


@scales
def test_a_fade_in_ends_with_the_classes_of_the_lit_scene(by):
    results = list(segem.segment_video([plant(30, min(1, n / 8)) for n in range(12)], 2, by=by))
    assert sum(seg.cut for seg in results) <= 1
    assert len({seg.labels[0, 0] for seg in results[3:]}) == 1
    assert best_iou(results[-1].labels, np.indices((60, 100))[1] < 30) > 0.98


@pytest.mark.parametrize("length", [3, 16])
def test_a_dissolve_is_one_cut(length):
    one, other = scenes()
    shares = np.clip(np.arange(-1, length + 3) / length, 0, 1)
    frames = [noisy(one + share * (other - one), 1, n) for n, share in enumerate(shares)]
    results = list(segem.segment_video(frames, 3, by="regions"))
    [cut] = [seg.index for seg in results if seg.cut]
    assert 1 < cut <= length + 1
    assert not results[-1]._flag


def test_a_refit_in_the_same_scene_keeps_the_numbers():
    """The plant, which starts as the smaller, is the larger when the light comes up."""
    frames = [plant(40 + 4 * n, 0.3 if n < 4 else 1) for n in range(9)]
    results = list(segem.segment_video(frames, 2, by="pixels"))
    assert results[-1].mixture.means_.max() != pytest.approx(results[3].mixture.means_.max(), 0.05)
    assert {(seg.labels[0, 0], seg.cut) for seg in results} == {(results[0].labels[0, 0], False)}


@scales
@pytest.mark.parametrize("arrives", [False, True])
def test_a_faint_box_is_found(by, arrives):
    live = segem.VideoSegmenter(2, by=by)
    for n in range(5):
        box = np.zeros((96, 128), bool)
        box[30:70, 10 + 8 * n : 60 + 8 * n] = n > 1 or not arrives
        labels = live.update(noisy(np.dstack([120.0 + 10 * box] * 3), 1, n)).labels
    assert best_iou(labels, box) > 0.95


def test_slices_of_the_same_materials_are_no_cuts():
    fields = np.random.default_rng(0).normal(size=(4, 90, 90))
    pores = [cv2.GaussianBlur(field, (0, 0), 3) > 0 for field in fields]
    results = segem.segment_video([noisy(200.0 - 120 * p, 4) for p in pores], 2, by="pixels")
    assert len({(seg.cut, seg.segments[0].mean[0] > 140) for seg in results}) == 1


@scales
def test_a_model_says_that_night_is_unlike_what_it_learnt(by):
    day = scenes()[0]
    model = segem.ImageSegmenter(4, by=by).fit([noisy(day, 2)])
    with pytest.warns(segem.SegemWarning, match="unlike all that the model has learnt"):
        model.segment(noisy(0.08 * day, 2))
    assert not model.segment(noisy(0.8 * day, 2))._notes


def test_totals_are_kept_apart_where_meanings_change(segem_command):
    one, other = (noisy(scene, 1) for scene in scenes())
    clip = folder_of([one, one, other, 0 * one, other, other, one])
    result = segem_command("video", clip, "-k", 3, "--csv", "t.csv", "--save", "plot")
    assert "Shot 1: 3 frames, from 0 to 6" in result.out
    assert "labels change their meaning at frame 2, 6" in result.err
    assert list(rows()[0])[-5:] == ["mean_3", "file", "shot", "cut", "flag"]
    columns = ["".join(row[name] for row in rows()[::3]) for name in ("shot", "cut", "flag")]
    assert columns == ["1122221", "0010001", "blank"]
    shots = json.loads(Path("segments/lapse/segments.json").read_text())["shots"]
    for shot, frames in zip(shots, ([0, 1, 6], [2, 4, 5]), strict=True):
        pixels = np.reshape([int(row["pixels"]) for row in rows()], (7, 3))[frames].sum(0)
        assert [segment["pixels"] for segment in shot["segments"]] == pixels.tolist()
    assert rows()[0]["pixels"] == rows()[18]["pixels"]


def test_a_frame_that_lacks_a_band_does_not_lower_its_mean():
    totals, labels = Totals(), np.array([[1, 1, 2]])
    for second in (50, np.nan, 70):
        pixels = np.float32([[[10, second, np.nan]] * 3])
        totals.add(replace(labelled(labels), _source=Source(pixels, False, None)))
    assert [s["mean"] for s in totals.as_record()["segments"]] == [[10, 60, None]] * 2


def test_a_time_lapse_has_its_times_names_and_areas(segem_command):
    stamps = [
        f"{datetime(2024, 5, 1) + timedelta(hours=6 * n):%Y:%m:%d %H:%M:%S}" for n in range(3)
    ]
    clip = folder_of([plant(10), plant(20, 0.8), plant(30, 1.2)], stamps)
    described = "--names", "soil,plant", "--pixel-size", "0.5mm", "--by", "pixels"
    result = segem_command(
        "video", clip, *described, "--csv", "t.csv", "--save", "labels,plot,stack"
    )
    assert "mean area" in result.out
    assert "300 mm²" in result.out
    assert [(row["file"], float(row["time"])) for row in rows()[1::2]] == [
        (f"day {n}.png", 21600 * n) for n in range(3)
    ]
    with tifffile.TiffFile("segments/lapse/labels.tif") as file:
        header, stack, resolution = file.imagej_metadata, file.asarray(), file.pages[0].resolution
    assert_array_equal(stack, [Image.open(f"segments/lapse/labels/day {n}.png") for n in range(3)])
    assert (header["frames"], header["finterval"], header["unit"]) == (3, 21600, "mm")
    assert resolution == (2, 2)
    assert "label 2 = plant" in header["Info"]
    chart = np.asarray(Image.open("segments/lapse/shares.png").convert("RGB"))
    assert (chart == (0xE6, 0x9F, 0)).all(2).any(0).sum() > 500  # the plant's line


@pytest.mark.parametrize(
    ("clocks", "times", "note"),
    [
        (["02:30:00Z+02:00", "02:10:00Z+01:00", "02:50:00Z+01:00"], [0, 2400, 4800], ""),
        (["10:00:00", "10:00:00", "10:00:01"], [0, 0.5, 1], ""),
        (["10:00:00", "09:00:00", "11:00:00"], [0, 0.04, 0.08], "day 1.jpg has an earlier"),
        (["10:00:00", "11:00:00"], [0, 0.04, 0.08], "day 2.jpg has no EXIF time"),
    ],
)
def test_exif_times(clocks, times, note, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clip = Clip(folder_of([plant(9)] * 3, [f"2024:10:27 {clock}" for clock in clocks], "jpg"))
    assert [frame.time for frame in clip] == times
    assert note in "".join(clip.notes)
    assert [frame.time for frame in Clip("lapse", span=Span.checked(fps="1/60"))] == [0, 60, 120]


def test_a_stack_has_the_times_of_its_planes(tmp_path):
    metadata = {"axes": "TYX", "Plane": {"DeltaT": [1, 3, 7], "DeltaTUnit": ["min"] * 3}}
    tifffile.imwrite(path := tmp_path / "a.ome.tif", np.ones((3, 8, 9), "u2"), metadata=metadata)
    clip = Clip(path)
    assert [(frame.time, clip.expected) for frame in clip] == [(0, 3), (120, 3), (360, 3)]


@pytest.mark.parametrize("fps", [0, -1, "fast", "1/0", np.nan, True])
def test_a_bad_rate_is_refused(fps):
    with pytest.raises(segem.SegemError, match="fps must be"):
        segem.segment_video([plant(9)], fps=fps)


def test_a_model_is_fitted_to_a_clip_at_one_exposure(segem_command):
    gains = [1, 0.6, 0, 1.5, 0.6, 1.5, 1]
    tifffile.imwrite("a.tif", [plant(20 + 2 * n, gain)[..., 0] for n, gain in enumerate(gains)])
    assert segem_command("fit", "a.tif", "-k", 2, "--by", "pixels", "-o", "m.segem").code == 0
    labels = np.array([seg.labels for seg in segem.segment_video("a.tif", model="m.segem")])
    shares = np.mean(labels == labels[0, 0, 0], (1, 2))
    assert_allclose(shares, [0.2, 0.22, 0.22, 0.26, 0.28, 0.3, 0.32], atol=0.005)


@pytest.mark.parametrize(("step", "count"), [(1, 10), (3, 4)])
def test_progress_counts_the_real_frames(step, count, tmp_path):
    with av.open(tmp_path / "a.mkv", "w") as file:
        stream = file.add_stream("ffv1", 200, width=100, height=60)  # it has 10 a second
        for n in range(10):
            frame = av.VideoFrame.from_ndarray(plant(30), "rgb24")
            frame.pts, frame.time_base = 20 * n, Fraction(1, 200)
            file.mux(stream.encode(frame))
        file.mux(stream.encode(None))
    told = []
    options = {"k": 2, "by": "pixels", "step": step, "save": "stack"}
    segment_clips(
        tmp_path / "a.mkv",
        tmp_path / "out",
        frame_progress=lambda *x: told.append(x[1:]),
        **options,
    )
    assert told == [(done, count) for done in range(1, count + 1)]
