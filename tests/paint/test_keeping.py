"""Marks belong to their image, however it is opened and wherever it goes."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import segem
from segem.errors import FileError
from tests.paint.client import painting, pointed, stroke
from tests.pictures import flag, photo, save

STORED = Path(__file__).parents[1] / "stored"
MARKS = [stroke(1, (10, 10), (10, 80)), stroke(2, (80, 10), (80, 60))]
BOX = pointed("box", (56, 0), (104, 90))
OTHER = photo()[:90, :120]  # of the flag's size


def marks_of(given, index=0):
    with painting(given) as client:
        return client.marks(index)


def mark(given, *marks, index=0):
    with painting(given) as client:
        client.mark(*marks, index=index)


def as_format_1(folder):
    for file in Path(folder).rglob("*.json"):
        stored = json.loads(file.read_bytes())
        keys = stored.keys() & {"width", "height", "marks", "source", "names", "by"}
        file.write_text(json.dumps({"format": 1} | {key: stored[key] for key in keys}))


def test_an_image_has_the_same_marks_alone_and_in_each_folder_above_it():
    save("all/day/a.png")
    save("all/day/b.png", OTHER)
    with painting("all/day/a.png") as client:
        client.choose(["sky", "kite"])
        client.mark(BOX)
        client.json("save", "POST")
        with pytest.raises(FileError, match="another `segem paint`"), painting("all"):
            pass
    mask = segem.read_labels("out/a.labels.png")
    with painting("all/day") as client:
        assert (client.marks(), client.names()) == ([BOX], ["sky", "kite"])
        client.mark(pointed("box", (5, 5), (60, 60)), index=1)
        client.json("save", "POST")
    np.testing.assert_array_equal(segem.read_labels("out/a.labels.png"), mask)
    mark("all", *MARKS)
    assert marks_of("all/day/a.png") == MARKS
    mark("all/day/a.png")
    assert marks_of("all/day") == marks_of("all") == []


def test_a_class_is_known_by_its_name_in_another_folder():
    for name in "ab":
        save(f"in/{name}.png")
    with painting("in") as client:
        client.choose(["ground", "cat", "dog"])
        client.mark(stroke(3, (5, 5)), index=1)
    with painting("in/a.png") as client:
        client.choose(["background", "dog", "hen"])
        client.mark(*MARKS, stroke(3, (5, 5)))
    with painting("in") as client:
        assert client.names() == ["ground", "cat", "dog", "hen"]
        assert [mark["label"] for mark in client.marks()] == [1, 3, 4]


def test_marks_follow_a_move_and_never_go_to_a_namesake():
    mark(save("c1/scans/a.png").parent, *MARKS)
    Path("c1").rename("done")
    for name in ("c2", "c1"):
        with painting(save(f"{name}/scans/a.png", OTHER).parent) as client:
            assert client.marks() == []
            assert bool(client.notes()) == (name == "c1")
            client.mark(BOX)
    Path("done/scans/a.png").rename("done/scans/first.png")
    assert marks_of("done/scans") == MARKS
    assert marks_of("c1/scans") == marks_of("c2/scans") == [BOX]


def test_marks_made_while_an_image_was_elsewhere_come_back_with_it():
    mark(save("a/flag.png").parent, MARKS[0])
    Path("a").rename("b")
    mark("b", *MARKS)
    Path("b").rename("a")
    assert marks_of("a") == MARKS


def test_a_retouched_image_keeps_its_marks_and_is_saved_as_it_is_shown():
    with painting(save("flag.png")) as client:
        client.choose(by="pixels")
        client.mark(*MARKS)
        before, state = client.labels(), client.json("images/0/state")
        retouched = flag()[0]
        retouched[70:80, 30:40] = retouched[70:80, 70:80]
        save("flag.png", retouched)
        assert client.ask("save", "POST", {"state": state}).status == 409
        shown, state = client.labels(), client.json("images/0/state")
        assert (before[75, 35], shown[75, 35], client.marks()) == (1, 2, MARKS)
        assert client.ask("save", "POST", {"state": state}).status == 200
        np.testing.assert_array_equal(segem.read_labels("out/flag.labels.png"), shown)

        save("flag.png", np.zeros((20, 30), np.uint8))
        assert client.marks() == []
        client.mark(stroke(1, (3, 3)))
        save("flag.png")
        assert client.marks() == MARKS


def test_save_leaves_a_mask_that_was_edited_by_hand():
    for name in "ab":
        save(f"in/{name}.png")
    with painting("in") as client:
        client.mark(*MARKS)
        client.json("save", "POST")
        edited = save("out/b.labels.png", np.ones((90, 120), np.uint8)).read_bytes()
        client.mark(*MARKS, stroke(1, (110, 10)))
        saved = client.json("save", "POST")
    assert saved["count"] == 1 and "b.labels.png" in saved["errors"][0]
    assert Path("out/b.labels.png").read_bytes() == edited


def test_save_writes_the_marks_again_if_they_were_deleted():
    for name in "ab":
        save(f"in/{name}.png")
    with painting("in") as client:
        client.choose(["x", "y"])
        client.mark(*MARKS, index=1)
        shutil.rmtree("out")
        assert client.json("save", "POST")["count"] == 2
    with painting("in") as client:
        assert (client.marks(1), client.names()) == (MARKS, ["x", "y"])


def test_format_1_had_two_sets_of_marks_for_an_image_and_both_are_kept():
    save("in/a.png")
    for given, output, marks in (("in", "out", MARKS), ("in/a.png", "other", [BOX])):
        with painting(given, output) as client:
            client.mark(*marks)
    Path("other/a.png.paint").rename("out/a.png.paint")
    as_format_1("out")
    assert sorted(marks_of("in"), key=str) == sorted([*MARKS, BOX], key=str)
    assert marks_of("in/a.png") == marks_of("in")


def test_format_1_cannot_tell_a_move_from_a_namesake_and_loses_nothing_to_one():
    mark(save("c1/scans/a.png").parent, *MARKS)
    as_format_1("out")
    Path("c1").rename("away")
    with painting(save("c2/scans/a.png", OTHER).parent) as client:
        assert client.marks() == MARKS and "which has gone" in client.notes()[-1]
        client.mark()
    Path("away").rename("c1")
    assert (marks_of("c1/scans"), marks_of("c2/scans")) == (MARKS, [])


def test_stored_marks_of_format_2_open_whole():
    shutil.copytree(STORED / "photos", "moved")
    shutil.copytree(STORED / "paint-2", "out")
    with painting("moved") as client:
        assert client.names() == ["ground", "skin", None, "tissu orangé"]
        face, cleared, helmet, _ = (client.json(f"images/{n}/marks") for n in range(4))
        assert [mark["label"] for mark in face["value"]] == [1, 2, 4]
        assert (cleared["value"], cleared["earlier"]) == ([], [[stroke(2, (9, 9))]])
        assert helmet["value"] == [pointed("inside", (50, 55))]
        assert "--model" in client.json("save", "POST")["commands"][1]
