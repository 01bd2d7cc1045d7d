"""Runs at the same time, outputs of one name, spans of a clip, and damaged records."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tifffile

import segem
from segem.batch import segment_clips
from tests.pictures import files_under, flag, noisy, save

OPTIONS = {"output": "out", "jobs": 1, "k": 3, "save": "labels", "by": "regions"}
images, clips = partial(segem.segment_files, **OPTIONS), partial(segment_clips, **OPTIONS)
SMALL = flag((30, 40))[0]


@pytest.fixture(autouse=True)
def _fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_frames(folder, count=3):
    return [save(f"{folder}/{n}.png", noisy(SMALL, 2, n)) for n in range(count)]


def sources_in(folder):
    records = (json.loads(path.read_text()) for path in Path(folder).rglob("*.json"))
    return sorted(Path(record["source"]).parent.name for record in records)


def test_two_images_that_are_saved_at_once_get_a_name_each(monkeypatch):
    def replace_together(draft, target):
        if str(target).endswith(".labels.png"):
            both.wait()
        return replace(draft, target)

    both, replace = threading.Barrier(2, timeout=60), Path.replace
    monkeypatch.setattr(Path, "replace", replace_together)
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(images, [save("x/a.png", SMALL), save("y/a.png", SMALL)]))
    assert sources_in("out") == ["x", "y"]
    assert len(files_under("out")) == 4
    assert [outcome.status for outcome in images(["x", "y"])] == ["skipped"] * 2


def test_a_name_that_another_run_takes_meanwhile_is_left_to_it():
    save("x/0.png", SMALL), save("x/a.png", SMALL), save("y/a.png", SMALL)
    images("x", progress=lambda *_: images("y"))
    assert sources_in("out") == ["x", "x", "y"]


def test_two_clips_that_run_at_once_get_a_folder_each():
    save_frames("x/clip"), save_frames("y/clip", 2)
    clips("x/clip", frame_progress=lambda *_: clips("y/clip", csv="y.csv"), save="labels,overlay")
    assert sources_in("out") == ["x", "y"]
    assert len(files_under("out")) == (3 + 2) + (2 + 1)
    assert len(Path("y.csv").read_text("utf-8").splitlines()) == 1 + 2 * 3


def test_frames_of_one_stem_keep_a_file_each_though_another_lies_between_them():
    for name in ("a.jpg", "a.k.png", "a.png"):
        save(f"clip/{name}", noisy(SMALL, 2, len(name)))
    (done,) = clips("clip")
    assert done.error is None
    assert sorted(files_under("out/clip/labels")) == ["a.k.png", "a.png", "a.png.png"]


def test_a_clips_table_has_the_frames_before_a_cut_but_none_of_an_earlier_run():
    save_frames("clip")[2].write_bytes(b"no picture")
    (cut,) = clips("clip", csv="cut.csv")
    assert cut.error and len(Path("cut.csv").read_text("utf-8").splitlines()) == 1 + 2 * 3
    (refused,) = clips("clip", csv="refused.csv", k=2, step=3)
    assert "of an earlier run" in refused.error and not Path("refused.csv").exists()


def test_the_one_clip_that_is_left_to_do_tells_of_its_frames():
    save_frames("a"), save_frames("b")
    clips("a")
    told = []
    clips(["a", "b"], jobs=2, frame_progress=lambda clip, done, _: told.append((clip.name, done)))
    assert told == [("b", 1), ("b", 2), ("b", 3)]


def test_two_runs_on_one_clip_do_the_work_once():
    save_frames("clip")
    with ThreadPoolExecutor(2) as threads:
        runs = list(threads.map(clips, ["clip"] * 2))
    assert sorted(outcome.status for (outcome,) in runs) == ["done", "skipped"]
    assert sources_in("out") == [Path.cwd().name]


@pytest.mark.parametrize(
    "line",
    [
        "fit a.png -o same --csv ./same",
        "fit a.png -o same/m --csv same",
        "fit a.png -o a.png",
        "image a.png -o same --csv same",
        "image a.png -o same/inner --coco same",
        "image a.png --csv t --coco link/t",
        "image a.png --csv segments/a.json",
        "image a.png --coco segments/a.coco.json",
        "image a.png --csv segments/A.labels.png",
        "image a.png --objects 1 --csv segments/a.objects.csv",
        "image a.png --save yolo --csv segments/data.yaml",
        "image a.png --csv out/b.json",
        "image a.png --csv out/b.labels.png",
        "image a.png --csv a.pgw",
        "image a.png --model m --coco m",
        "video clip -o same --csv same",
        "video clip --csv segments/clip",
        "video clip --csv segments/clip/segments.json",
        "video clip --csv segments/clip/overlay.mp4",
        "video clip --csv segments/clip/labels/0.png",
        "video clip --csv clip/0.png",
        "video clip --model m --csv m",
    ],
)
def test_no_output_replaces_another_or_an_input(segem_command, line):
    save("a.png", SMALL), save_frames("clip", 1), Path("a.pgw").touch()
    Path("link").symlink_to(".")
    if "out/" in line:
        images(save("b.png", SMALL))
    if "--model" in line:
        segem.ImageSegmenter(k=2).fit([SMALL]).save("m")
    before = files_under(".")
    run = segem_command(*line.split())
    assert run.code in (1, 2)
    assert "another name" in run.err or "one of the inputs" in run.err
    assert files_under(".") == before


def test_a_table_may_lie_among_the_results_and_be_written_again():
    save("a.png", SMALL), save_frames("clip", 1)
    for _ in range(2):
        assert not images("a.png", csv="out/a.csv", coco="out/all.json")[0].error
        assert not clips("clip", csv="out/clip/shares.csv")[0].error


@pytest.mark.parametrize("span", [{"start": 0.05}, {"end": 0.05}, {"step": 2}])
def test_a_second_span_deletes_nothing_unless_forced(span):
    save_frames("clip")
    clips("clip")
    before = files_under("out")
    assert "--force" in clips("clip", **span)[0].error
    assert files_under("out") == before
    assert clips("clip", force=True, **span)[0].status == "done"
    assert len(files_under("out")) < len(before)
    assert clips("clip", **span | {"k": 2})[0].status == "done"
    assert clips("clip")[0].status == "done"
    assert files_under("out") == before


def test_saving_frame_after_frame_keeps_each():
    frames = [noisy(SMALL, 2, n) for n in range(2)]
    tifffile.imwrite("stack.tif", np.array(frames), photometric="rgb")
    for clip in (frames, "stack.tif", [save("x/a.png", SMALL), save("y/a.png", SMALL)]):
        for seg in segem.segment_video(clip, k=3):
            seg.save("out", "labels"), seg.save("out", "labels")
    assert sorted(path.stem for path in Path("out").glob("*.json")) == [
        *("a", "a-000001", "image-000000", "image-000001", "stack-000000", "stack-000001")
    ]


def tampered(text):
    """The record with each member gone or of another type, with edits within, and cut off."""
    record = json.loads(text)
    first = record["segments"][0]
    for key in ("format", "source", "segments", "files", "notes", "frames"):
        if key in record:
            yield json.dumps({name: value for name, value in record.items() if name != key})
            yield json.dumps(record | {key: 7})
    for edit in ({"color": "red"}, {"mine": 1}, {"pixels": first["pixels"] + 1}):
        yield json.dumps(record | {"segments": [first | edit, *record["segments"][1:]]})
    yield json.dumps(record | {"files": {"labels": [3, "\0", "x" * 300 + ".labels.png"]}})
    odd = [{"name": name, "index": 0, "time": 0} for name in ("\0", "x" * 300, None)]
    yield json.dumps(record | {"frames": [7, *odd]})
    yield from (text[:40], text[:-20], text + "}")


@pytest.mark.parametrize(("run", "source"), [(images, "clip/0.png"), (clips, "clip")])
def test_a_record_that_was_edited_or_damaged_means_doing_it_again(run, source):
    save_frames("clip", 1)
    record = run(source)[0].files[-1]
    before, text = files_under("out"), record.read_text()
    for edited in tampered(text):
        record.write_text(edited)
        assert run(source, csv="t.csv")[0].status == "done", edited
        assert files_under("out") == before
    record.write_text(json.dumps(json.loads(text), indent=7))
    assert run(source)[0].status == "skipped"


@pytest.mark.parametrize(
    "text", ["", "[" * 9999, '{"format": 1, "source": "mine"}', '{"format": 1, "se', "\xff"]
)
def test_a_file_that_segem_did_not_write_is_kept(text):
    save_frames("clip", 1), Path("out/clip").mkdir(parents=True)
    for path in (Path("out/0.json"), Path("out/clip/segments.json")):
        path.write_text(text, "latin-1")
    before = files_under("out")
    assert [o.status for o in images("clip/0.png") + clips("clip")] == ["done"] * 2
    assert before.items() <= files_under("out").items()


def test_a_changed_sidecar_or_source_of_a_vrt_is_a_changed_input():
    tifffile.imwrite("a.tif", SMALL[..., 0])
    Path("v.vrt").write_text(
        '<VRTDataset rasterXSize="40" rasterYSize="30"><VRTRasterBand dataType="Byte" band="1">'
        '<SimpleSource><SourceFilename relativeToVRT="1">a.tif</SourceFilename></SimpleSource>'
        "</VRTRasterBand></VRTDataset>"
    )
    changes = [
        lambda: None,
        lambda: Path("a.tfw").write_text("1\n0\n0\n-1\n5\n5\n"),
        lambda: Path("a.tfw").write_text("20\n0\n0\n-20\n5\n5\n"),
        lambda: Path("a.tif.aux.xml").write_text("<PAMDataset/>"),
        lambda: tifffile.imwrite("a.tif", SMALL[..., 1]),
    ]
    for change in changes:
        change()
        for status in ("done", "skipped"):
            assert [outcome.status for outcome in images(["a.tif", "v.vrt"])] == [status] * 2
