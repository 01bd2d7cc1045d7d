"""Runs over several files: names that mean one class, one table of objects, a mask for a fit."""

import csv
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import segem
from segem.batch import segment_clips
from tests.pictures import files_under, noisy, save, slide

NAMED = {"names": "pore,clay,quartz", "by": "pixels", "save": "labels", "jobs": 1}
run = partial(segem.segment_files, **NAMED)


@pytest.fixture(autouse=True)
def _fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rock(widths, seed=0):
    return noisy(np.tile(np.repeat([50.0, 120, 200], widths), (60, 1)), 3, seed)


def rows(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def assert_one_class_for_each_name(outcomes):
    greys = {}
    for segment in (s for outcome in outcomes for s in outcome.segments if s.fraction > 0.02):
        greys.setdefault(segment.name, []).append(segment.mean[0])
    assert sorted(map(len, greys.values())) == [2, 3, 3]
    assert max(map(np.ptp, greys.values())) < 5


WIDTHS = {"a": (20, 30, 50), "b": (50, 20, 30), "c": (0, 70, 30)}


def test_a_name_is_one_class_in_every_image_also_after_more_are_added():
    for seed, name in enumerate("bc"):
        save(f"in/{name}.png", rock(WIDTHS[name], seed))
    run("in", "out")
    save("in/a.png", rock(WIDTHS["a"], 2)), Path("in/d.png").write_text("no picture")
    *done, failed = run("in", "out")
    assert_one_class_for_each_name(done)
    assert failed.status == "failed"
    Path("out/c.json").unlink()
    again = run(["in/c.png", "in/b.png", "in/a.png"], "out")
    assert [outcome.status for outcome in again] == ["done", "skipped", "skipped"]
    run("in", "at once")
    assert files_under("out") == files_under("at once")


def test_a_name_is_one_class_in_every_clip():
    for name, widths in WIDTHS.items():
        for n in range(2):
            save(f"{name}/{n}.png", rock(widths, n))
    assert_one_class_for_each_name(segment_clips(list(WIDTHS), **NAMED))


def test_one_table_has_the_objects_of_all_images_skipped_ones_too(segem_command):
    save("in/=a.png", slide((60, 80), 4, 3)[0]), save("in/b.png", slide((60, 80), 4, 5)[0][..., 0])
    command = "image", "in", "-k", 2, "--by", "pixels", "--objects", "darkest", "-j", 1
    segem_command(*command)
    done = segem_command(*command, "--objects-csv", "all.csv", "--csv", "shares.csv")
    assert "2 skipped" in done.err
    expected = [
        {"source": str(Path(f"in/{name}.png")), "mean_2": "", "mean_3": ""} | row
        for name in ("=a", "b")
        for row in rows(f"segments/{name}.objects.csv")
    ]
    assert rows("all.csv") == expected and len(expected) > 5
    assert sorted(row["count"] == "" for row in rows("shares.csv")) == [False, False, True, True]
    assert segem_command("image", "in", "--objects-csv", "all.csv").code == 2


def test_a_fit_leaves_out_a_data_strip(segem_command):
    field, valid = rock((0, 70, 30)), np.arange(60)[:, None].repeat(100, 1) < 45
    field[45:] = 1 + 254 * (np.arange(100) % 10 < 2)
    save("in/a.png", field), save("in/valid.png", valid)
    options = "-k", 2, "--by", "pixels", "--valid", "in/valid.png", "--csv", "t.csv"
    assert segem_command("fit", "in", "-o", "m", *options).code == 0
    assert sorted(int(row["pixels"]) for row in rows("t.csv")) == [45 * 30, 45 * 70]
    assert segem_command("fit", "in/a.png", "-o", "in/valid.png", *options).code
