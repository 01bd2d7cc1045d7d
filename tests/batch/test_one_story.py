"""An output folder after reruns, kills, edits and failed writes."""

import json
import os
import re
import shutil
import sys
from functools import cache, partial
from itertools import count
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given, settings, strategies as st

import segem
from segem.batch import segment_clips
from segem.errors import FileError
from tests.pictures import files_under, flag, labelled, noisy, save

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork, and limits on files")
OPTIONS = {"output": "out", "jobs": 1, "k": 3, "save": "labels", "by": "pixels", "flatten": False}
images, clips = partial(segem.segment_files, **OPTIONS), partial(segment_clips, **OPTIONS)
NAMES, MINE = "abc", ("out/a.notes.txt", "out/z.labels.png", "out/in/labels/mine.png")
SMALL = flag((24, 36))[0]


def save_inputs(folder):
    for seed, name in enumerate(NAMES):
        save(f"{folder}/{name}.png", noisy(SMALL, 2, seed))


@pytest.fixture(autouse=True)
def _fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_inputs("in")


def shown(folder):
    """Without hidden files and the user's."""
    files = files_under(folder).items()
    return {n: x for n, x in files if Path(n).name[0] != "." and f"{folder}/{n}" not in MINE}


def without_link(name, content):
    return re.sub(rb"<nav>.*?</nav>", b"", content) if name.endswith(".html") else content


def is_killed(run, step):
    """Run in a child that dies, with no cleaning up, before its `step`th change to a folder."""
    if (child := os.fork()) == 0:
        steps, changes = count(), ("os.rename", "os.remove", "os.rmdir")
        sys.addaudithook(lambda event, _: event in changes and next(steps) == step and os._exit(9))
        try:
            os._exit(any(outcome.error for outcome in run()))
        finally:
            os._exit(1)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert code in (0, 9)
    return code == 9


def start_afresh():
    shutil.rmtree("out", ignore_errors=True)
    for name in MINE:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text("mine")


def runs(exports, **further):
    options = {
        "k": st.integers(2, 3),
        "save": st.lists(st.sampled_from(exports), min_size=1, unique=True),
        "force": st.booleans(),
    }
    step = st.none() | st.sampled_from(range(60))
    return st.lists(
        st.tuples(st.fixed_dictionaries(options | further), step), min_size=3, max_size=5
    )


def do(run, step):
    """Whether the run came to its end."""
    if step is not None:
        return not is_killed(run, step)
    assert not any(outcome.error for outcome in run())
    return True


@posix
def test_after_any_runs_and_kills_each_images_files_are_of_its_latest_run():
    exports = ["labels", "masks", "report", "yolo"]
    inputs = st.sampled_from(["in", "in/a.png", ["in/b.png", "in/c.png"]])

    @cache
    def alone(name, k):
        images(f"in/{name}.png", output=f"{name}{k}", k=k, save=exports)
        return shown(f"{name}{k}")

    @settings(max_examples=8)
    @given(runs(exports, inputs=inputs))
    def check(history):
        start_afresh()
        possible = {name: set() for name in NAMES}
        for options, step in history:
            has_ended = do(partial(images, **options), step)
            files, ks, recorded = shown("out"), {}, set()
            for name in NAMES:
                is_named = options["inputs"] == "in" or f"in/{name}.png" in options["inputs"]
                if is_named:
                    possible[name] = {options["k"]} | (set() if has_ended else possible[name])
                own = {n: without_link(n, x) for n, x in files.items() if n.startswith(f"{name}.")}
                if record := json.loads(own.pop(f"{name}.json", "null")):
                    listed = {n for some in record["files"].values() for n in some}
                    assert own.keys() >= listed
                    ks[name], recorded = record["k"], recorded | listed
                if is_named and has_ended:
                    assert own.keys() == listed and record["files"].keys() >= set(options["save"])
                stories = (alone(name, k) for k in possible[name] if ks.get(name, k) == k)
                assert not own or any(
                    own.items() <= {n: without_link(n, x) for n, x in story.items()}.items()
                    for story in stories
                )
            reports, polygons = (
                [n for n in ks if n + end in recorded] for end in (".html", ".txt")
            )
            if page := files.get("index.html", b"").decode():
                assert re.findall(r'href="(\w)\.html"', page) == reports
                assert page.count('style="flex:') == sum(ks[name] for name in reports)
            if "data.yaml" in files:
                assert len(yaml.safe_load(files["data.yaml"])["names"]) == max(
                    map(ks.get, polygons)
                )
                listed = (files["train.list"] + files["val.list"]).decode().split()
                assert sorted({Path(line).stem for line in listed}) == polygons
            assert not has_ended or ("data.yaml" in files) == bool(polygons)
            assert all(Path(name).read_text() == "mine" for name in MINE)

    check()


@posix
def test_after_any_runs_and_kills_a_clips_files_are_of_its_latest_run():
    exports = ["labels", "masks", "yolo", "coco"]

    @cache
    def alone(k, step):
        clips("in", output=f"{k}-{step}", k=k, step=step, save=exports)
        return shown(f"{k}-{step}")

    @settings(max_examples=8)
    @given(runs(exports, step=st.integers(1, 2)))
    def check(history):
        start_afresh()
        possible = set()
        for options, step in history:
            options["force"] |= options["step"] > 1
            has_ended = do(partial(clips, "in", **options), step)
            possible = {(options["k"], options["step"])} | (set() if has_ended else possible)
            files = shown("out")
            record = json.loads(files.pop("in/segments.json", "null"))
            assert any(files.items() <= alone(*story).items() for story in possible)
            if has_ended:
                assert record["files"].keys() >= set(options["save"])
                entries = {name for some in record["files"].values() for name in some}
                whole = alone(*next(iter(possible)))
                assert files.keys() == {name for name in whole if name.split("/")[1] in entries}
                assert not list(Path("out").rglob(".*"))
            assert all(Path(name).read_text() == "mine" for name in MINE)

    check()


def test_the_index_follows_the_results_whichever_files_a_run_names():
    def cards():
        return re.findall(r'href="(\w)\.html"', Path("out/index.html").read_text())

    images("in", save="report")
    images("in/a.png", save="report", k=2)
    assert Path("out/index.html").read_text().count('style="flex:') == 2 + 3 + 3
    assert 'href="index.html"' in Path("out/a.html").read_text()
    images("in", output="out/trial", save="report", k=2)
    images(["in/b.png", "in/c.png"], save="report")
    assert cards() == ["a", "b", "c"] and "trial" not in Path("out/index.html").read_text()
    segem.segment_image("in/b.png", 2).save("out", "labels")
    assert cards() == ["a", "c"]
    images("in", smooth=2)
    assert not list(Path("out").glob("*.html"))


def test_further_exports_of_the_same_result_add_to_the_earlier_ones():
    for run, source in (images, "in/a.png"), (clips, "in"):
        run(source, save="labels"), run(source, save="masks")
        assert run(source, save="labels,masks")[0].status == "skipped"
    seg = labelled([[1, 2]])
    seg.save("api", "labels", objects=seg.objects(2)), seg.save("api", "masks")
    assert len(files_under("api")) == 1 + 2 + 2 + 1
    labelled([[2, 1]]).save("api", "labels")
    assert files_under("api").keys() == {"image.labels.png", "image.json"}


def test_a_finished_export_outlasts_an_interrupted_run_for_another():
    def press_control_c(*_):
        raise KeyboardInterrupt

    clips("in")
    with pytest.raises(KeyboardInterrupt):
        clips("in", save="masks", frame_progress=press_control_c)
    clips("in", save="masks")
    assert clips("in", save="labels,masks")[0].status == "skipped"


def test_an_image_that_was_done_alone_has_one_result_after_its_folder_is_done():
    images(save("in/sub/d.png", SMALL), k=2), images("in")
    assert [p.as_posix() for p in sorted(Path("out").rglob("d.*"))] == [
        "out/sub/d.json",
        "out/sub/d.labels.png",
    ]


@pytest.mark.parametrize("force", [False, True])
@pytest.mark.parametrize(
    ("run", "source", "mask"),
    [
        (images, "in/a.png", "a.labels.png"),
        (clips, "in", "in/labels/b.png"),
        (clips, "in", "in/mask-2/c.png"),
    ],
)
def test_a_mask_that_was_made_or_mended_by_hand_stays(run, source, mask, force):
    run = partial(run, source, save="labels,masks", force=force)
    mine = save(Path("out", mask), flag((24, 36))[1]).read_bytes()
    assert f"{Path('out', mask)}: segem did not write" in run()[0].error
    assert Path("out", mask).read_bytes() == mine
    Path("out", mask).unlink()
    assert run()[0].status == "done"

    Path("out", mask).write_bytes(mine)
    before = files_under("out")
    assert f"{Path('out', mask)}: segem did not write" in run(k=2)[0].error
    assert files_under("out") == before
    assert run(k=2, save="proba")[0].status == "done"
    assert Path("out", mask).read_bytes() == mine


def test_results_of_the_last_release_are_replaced_unless_they_were_changed():
    stored = Path(__file__).parents[1] / "stored/clip-1"
    for output in ("plain", "mended"):
        shutil.copytree(stored, output, copy_function=shutil.copy)
    os.utime("mended/frames/labels/1.png", (2**31 - 1,) * 2)
    shutil.copytree("in", "frames")
    assert "1.png: segem did not write" in clips("frames", output="mended")[0].error
    assert clips("frames", output="plain")[0].status == "done"
    assert files_under("plain/frames").keys() == {
        "segments.json",
        *(f"labels/{name}.png" for name in NAMES),
    }


def test_a_stored_data_set_of_format_2_is_known_as_segems_own():
    shutil.copytree(Path(__file__).parents[1] / "stored/yolo-2", "out")
    labelled([[1, 2, 3]], 3).save("out", "labels")
    assert files_under("out").keys() == {"image.json", "image.labels.png"}


def test_a_record_cannot_have_a_file_elsewhere_deleted():
    record, copy = clips("in")[0].files[-1], Path("out/copy.png")
    shutil.copy("out/in/labels/a.png", copy)
    text = json.loads(record.read_text())
    names = "../copy.png", "labels/../../copy.png", str(copy.absolute())
    text["digests"] |= dict.fromkeys(names, text["digests"]["labels/a.png"])
    record.write_text(json.dumps(text))
    assert clips("in", k=2)[0].status == "done" and copy.exists()


def test_data_yaml_has_the_classes_of_all_the_polygons_and_is_left_alone_once_edited():
    def names():
        return list(yaml.safe_load(Path("out/data.yaml").read_text())["names"].values())

    segem.segment_image("in/a.png", names="x,y,z").save("out", "yolo")
    segem.segment_image("in/b.png", 2).save("out", "yolo")
    assert names() == ["x", "y", "z"]
    Path("out/data.yaml").unlink()
    images("in/a.png", k=2, save="yolo")
    assert names() == ["segment-1", "segment-2"]
    Path("out/val.list").write_text("./../in/c.png\n")
    with pytest.raises(FileError, match=r"data\.yaml: segem did not write"):
        images("in", save="yolo")
    images("in")
    assert Path("out/val.list").read_text() == "./../in/c.png\n"


@posix
@pytest.mark.parametrize(
    ("export", "name"),
    [
        ("labels", "segments.json"),
        ("coco", "coco.json"),
        ("stack", "labels.tif"),
        ("cutouts", "cutout-"),
        ("overlay", "overlay.mp4"),
    ],
)
def test_a_failed_write_names_the_file_that_could_not_be_written(export, name):
    import resource

    rng, is_small = np.random.default_rng(0), export == "labels"
    for n in range(20 if is_small else 3):
        grains = rng.integers(2, size=(12, 12) if is_small else (150, 150), dtype=np.uint8)
        save(f"clip/{n}.png", 255 * grains.repeat(2, 0).repeat(2, 1))
    run = partial(clips, "clip", k=2, smooth=0, objects=1, min_area=1e9, save=export)
    assert not run(output="first")[0].error  # so that no kernel is stored under the limit
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (6000, limits[1]))
    try:
        (outcome,) = run(objects=None, min_area=None) if export == "coco" else run()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert re.search(rf"out/clip/{name}\S*: cannot write: File too large", outcome.error)
    assert run()[0].status == "done"
