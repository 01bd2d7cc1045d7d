"""The labels on the page are the library's, are saved, and come again from the shown commands."""

import inspect
import io
import json
import os
import shutil
import subprocess
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import shapely
import tifffile
from hypothesis import example, given, settings, strategies as st
from PIL import Image
from scipy.ndimage import binary_erosion
from shapely import LineString, Point

import segem
from tests.paint.client import painting, pointed, stroke
from tests.pictures import flag, iou, photo, save, slide

ON_PHOTO = [stroke(1, (10, 10), (20, 190), (280, 190)), stroke(2, (120, 60), (170, 60))]
NAMES = ['-a, "b" $(touch x)', "<b>it's</b> é\\", "unused"]

needs_bash = pytest.mark.skipif(os.name != "posix" or not shutil.which("bash"), reason="needs bash")


def words_of(command):
    """The arguments that a shell would give to segem."""
    script = f"segem() {{ printf '%s\\0' \"$@\"; }}; {command}"
    out = subprocess.run(["bash", "-c", script], capture_output=True, check=True).stdout
    return list(map(os.fsdecode, out.split(b"\0")[:-1]))


def saved_labels():
    return {path.name: segem.read_labels(path) for path in Path("out").rglob("*.labels.png")}


def repeated(segem_command, commands):
    for path in Path("out").rglob("*.labels.png"):
        path.unlink()
    for command in commands:
        segem_command(*words_of(command), "-j", 1)
    return saved_labels()


def dots(label, mask):
    """A few small marks well inside a mask."""
    ys, xs = np.nonzero(binary_erosion(mask, iterations=2))
    return [
        stroke(label, (int(xs[n]), int(ys[n])), size=3) for n in range(0, len(xs), len(xs) // 9)
    ]


def test_a_stroke_marks_what_lies_under_the_brush():
    @given(
        st.integers(0, 12), st.lists(st.tuples(*[st.integers(-9, 49)] * 2), min_size=1, max_size=4)
    )
    def check(radius, points):
        out_of_reach = stroke(1, (70, 5)), stroke(2, (70, 35))
        client.mark(*out_of_reach, stroke(3, *points, size=2 * radius + 1))
        client.json("save", "POST")
        marked = segem.read_labels("out/a.png.paint/marks/a.png.png")[:, :40] == 3
        path = LineString([points[0], *points]) if len(set(points)) > 1 else Point(points[0])
        distance = shapely.distance(shapely.points(*np.meshgrid(range(40), range(40))), path)
        assert marked[distance <= radius - 1].all() and not marked[distance > radius + 1.5].any()

    with painting(save("a.png", flag((40, 80))[0])) as client:
        client.choose(by="pixels")
        check()


@needs_bash
@pytest.mark.parametrize("by", ["auto", "pixels"])
def test_one_image_is_labelled_saved_and_repeated(by, segem_command):
    path = save("-my [photos]/it's $HOME.png", photo())
    save("-my [photos]/other.png", photo()[::-1])
    with painting(path) as client:
        assert client.labels() is None and client.ask("save", "POST").status == 400
        assert client.choose(NAMES, by).status == 200
        client.mark(ON_PHOTO[0])
        assert client.labels() is None
        client.mark(*ON_PHOTO, stroke(0, (20, 190), size=21))
        shown, saved = client.labels(), client.json("save", "POST")

    scribbles = segem.read_labels(next(Path("out").glob("*.paint/marks/*.png")))
    assert [scribbles[y, x] for x, y in ((10, 10), (20, 190), (150, 60))] == [1, 0, 2]
    expected = segem.segment_image(path, scribbles=scribbles, by=by).labels
    name = "it's $HOME.labels.png"
    np.testing.assert_array_equal(shown, expected)
    np.testing.assert_equal(saved_labels(), {name: expected})
    np.testing.assert_equal(repeated(segem_command, saved["commands"]), {name: expected})
    of_folder = repeated(segem_command, saved["for_folder"])
    np.testing.assert_array_equal(of_folder[name], expected)
    assert np.mean((of_folder["other.labels.png"][::-1] == scribbles)[scribbles > 0]) > 0.8
    for record in Path("out").glob("*.json"):
        assert [s["name"] for s in json.loads(record.read_bytes())["segments"]] == NAMES[:2]


@needs_bash
@pytest.mark.parametrize("by", ["auto", "regions"])
def test_a_folder_has_one_model_that_outlasts_a_restart(by, segem_command):
    slides = [slide((120, 160), 9, 10, seed) for seed in range(3)]
    Path("in").mkdir()
    Path("in/0.png").write_text("not a picture")
    for name, (image, _) in zip(("1", "2", "sub/3"), slides, strict=True):
        save(f"in/{name}.png", image)
    with painting("in") as client:
        assert "0.png: not an image" in client.ask("images/0/marks").body.decode()
        client.choose(["glass", "unused", "cell"], by)
        # Neither image has both classes.
        client.mark(*dots(1, ~slides[0][1]), index=1)
        assert client.labels(3) is None
        client.mark(*dots(3, slides[1][1]), index=2)
        shown = {f"{n}.labels.png": client.labels(n) for n in (1, 2, 3)}
    assert iou(shown["3.labels.png"] == 3, slides[2][1]) > 0.85

    with painting("in") as client:
        saved = client.json("save", "POST")
    assert saved["count"] == 3 and ["0.png" in error for error in saved["errors"]] == [True]
    np.testing.assert_equal(saved_labels(), shown)
    np.testing.assert_equal(repeated(segem_command, saved["commands"]), shown)
    result = segem.load("out/in.paint/model.segem").segment("in/1.png")
    assert result.segments[2].name == "cell"
    refit = segem_command("fit", "in", "--scribbles", "out/in.paint/marks", "-o", "again.segem")
    assert "Learnt 2 labels from 3 images" in refit.out


@needs_bash
def test_an_image_that_is_pointed_at_follows_its_own_marks_and_teaches_the_rest(segem_command):
    save("in/sub/a.png", photo())
    save("in/sub/b.png", photo()[:, ::-1])
    with painting("in") as client:
        clicks = pointed("inside", (140, 60)), pointed("outside", (240, 30))
        client.mark(pointed("box", (245, 195), (35, 5)), *clicks)
        shown = {"a.labels.png": client.labels(0), "b.labels.png": client.labels(1)}
        saved = client.json("save", "POST")
    own = segem.segment_image(
        photo(), box=(35, 5, 245, 195), inside=[(140, 60)], outside=[(240, 30)]
    )
    np.testing.assert_array_equal(shown["a.labels.png"], own.labels)
    assert np.mean(shown["b.labels.png"][:, ::-1] == own.labels) > 0.75
    np.testing.assert_equal(saved_labels(), shown)
    np.testing.assert_equal(repeated(segem_command, saved["commands"]), shown)


@needs_bash
@pytest.mark.parametrize("by", ["regions", "pixels"])
def test_strokes_bind_in_a_folder_though_they_contradict_each_other(by, segem_command):
    for name in "abc":
        save(f"in/{name}.png", photo())
    with painting("in") as client:
        client.choose(by=by)
        client.mark(*ON_PHOTO)
        client.mark(stroke(1, (130, 60), (150, 60)), stroke(2, (10, 20), (12, 60)), index=1)
        shown = {f"{name}.labels.png": client.labels(n) for n, name in enumerate("abc")}
        saved = client.json("save", "POST")
    for name in "ab":
        marks = segem.read_labels(f"out/in.paint/marks/{name}.png.png")
        assert (shown[f"{name}.labels.png"] == marks)[marks > 0].all()
    np.testing.assert_equal(saved_labels(), shown)
    assert len(saved["commands"]) == 1
    np.testing.assert_equal(repeated(segem_command, saved["commands"]), shown)


@needs_bash
@pytest.mark.parametrize(
    "by, count, mark",
    [
        ("pixels", 3, pointed("inside", (30, 70))),
        ("pixels", 2, pointed("outside", (80, 70))),
        ("regions", 3, pointed("inside", (80, 70))),
        ("pixels", 3, pointed("box", (56, 0), (104, 90))),
    ],
)
def test_pointing_corrects_a_model_of_strokes_and_upsets_no_other_image(
    by, count, mark, segem_command
):
    for name in "abc":
        save(f"in/{name}.png")
    with painting("in") as client:
        client.choose(NAMES, by)
        client.mark(*(stroke(n + 1, (x, 10), (x, 80)) for n, x in enumerate((30, 80, 110)[:count])))
        before = client.labels(2)
        client.mark(mark, index=1)
        shown = {f"{name}.labels.png": client.labels(n) for n, name in enumerate("abc")}
        saved = client.json("save", "POST")
    own, (x, y) = shown["b.labels.png"], np.mean(mark["points"], 0, int)
    assert (own[y, x] == 2) == (mark["kind"] != "outside")
    assert np.mean(own == before) > 0.7 and set(np.unique(own)) == set(range(1, count + 1))
    assert np.mean(shown["c.labels.png"] == before) > 0.99
    np.testing.assert_equal(saved_labels(), shown)
    np.testing.assert_equal(repeated(segem_command, saved["commands"]), shown)


def test_a_note_goes_with_its_cause_and_save_passes_on_the_rest():
    save("in/a.png", photo())
    save("in/b.png", np.dstack([photo(), 255 * np.tri(200, 300, 200, np.uint8)]))
    save("in/green.png", np.full((200, 300, 3), (0, 255, 0), np.uint8))
    with painting("in") as client:
        client.choose(by="regions")
        client.mark(*ON_PHOTO)
        client.mark(pointed("inside", (299, 0)), index=1)
        assert "on a void pixel" in client.notes()[0]
        client.mark(index=1)
        assert client.notes() == []
        [note] = client.json("save", "POST")["notes"]
    assert "green.png: is unlike" in note


@pytest.mark.parametrize("given_path", ["in/a.png", "in"])
def test_a_stroke_makes_no_features(given_path, request):
    """Texture is the costly one. Each request has a new thread, which takes the profiler."""
    called, home = set(), inspect.getfile(segem.features.texture)
    threading.setprofile(lambda frame, *_: called.add(frame.f_code))
    request.addfinalizer(lambda: threading.setprofile(None))
    with ThreadPoolExecutor(1) as thread:
        thread.submit(segem.features.texture, photo()).result()
    texture = {code for code in called if code.co_filename == home}
    called.clear()
    save("in/a.png", photo())
    with painting(given_path) as client:
        client.choose(by="regions")
        client.labels()
        assert texture & called
        called.clear()
        client.mark(*ON_PHOTO)
        before = client.labels()
        if given_path == "in":  # the first marks over a model need the image's own regions too
            called.clear()
        client.mark(*ON_PHOTO, stroke(2, (250, 100), (280, 100)))
        assert (client.labels() != before).any()
    assert not texture & called


@needs_bash
@settings(max_examples=8)
@given(
    st.lists(st.text(st.characters(exclude_categories=["Cc", "Cs"])).map(str.strip), max_size=3),
    st.binary(max_size=20).filter(lambda name: not {0, ord("/")} & set(name)),
)
@example([], b"\xff'\n\\$(x)")
def test_any_text_comes_through_a_shell_unchanged(names, file):
    names = list(dict.fromkeys(filter(None, [*names, *NAMES])))
    with tempfile.TemporaryDirectory(dir=Path.cwd()) as folder:
        path = save(Path(folder, f"a{os.fsdecode(file)}.png"), flag((30, 40))[0])
        with painting(path, Path(folder, "out")) as client:
            assert client.choose(names, "pixels").status == 200
            client.mark(stroke(1, (5, 5)), stroke(2, (25, 5)))
            (command,) = client.json("save", "POST")["commands"]
    words = words_of(command)
    marks = np.resize(np.arange(len(names)) + 1, (90, 120))
    text = words[words.index("--names") + 1]
    seg = segem.segment_image(flag()[0], scribbles=marks, names=text, by="pixels")
    assert (Path(words[1]), [segment.name for segment in seg.segments]) == (path, names)


def test_deep_grey_and_many_bands_are_stretched_to_be_seen():
    truth = flag()[1].astype(np.uint16)
    save("in/a.png", 1000 + 20 * truth)
    bands = np.dstack([20 + 9 * (truth == label) for label in (0, 1, 2, 0, 3, 0)]).astype(np.uint8)
    tifffile.imwrite("in/b.tif", bands, photometric="minisblack", planarconfig="contig")
    with painting("in") as client:
        grey, together, third = (
            np.array(Image.open(io.BytesIO(client.ask(f"images/{path}").body)))[0, [0, 70, 110]]
            for path in ("0/photo", "1/photo", "1/photo?band=3")
        )
    np.testing.assert_allclose(grey, np.repeat([[0], [127.5], [255]], 3, 1), atol=0.5)
    assert together.tolist() == [[0, 0, 255], [0, 255, 0], [255, 0, 0]]
    assert third[:, 0].tolist() == [0, 255, 0]


def test_a_folder_may_hold_8_and_16_bits():
    grey = (60 * flag()[1]).astype(np.uint8)
    for name, image in (("a", grey), ("b", grey), ("c", 257 * grey.astype(np.uint16))):
        save(f"in/{name}.png", image)
    with painting("in") as client:
        client.mark(stroke(1, (30, 10), (30, 80)), stroke(2, (80, 10), (80, 80)), index=2)
        assert np.mean(client.labels(0) == client.labels(2)) > 0.99
        assert client.json("save", "POST")["count"] == 3
