import json
import os
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image

import segem
from segem.batch import index_folder
from segem.retrieval import Index
from tests.pictures import files_under, iou, noisy, painted, save

RED, BLUE, YELLOW = (210, 40, 40), (40, 60, 200), (230, 200, 40)
GRASS, SNOW = (60, 130, 60), (230, 230, 230)
SCENES = {
    "red-grass": (RED, GRASS, (30, 30)),
    "red-snow": (RED, SNOW, (90, 50)),
    "blue-grass": (BLUE, GRASS, (60, 40)),
    "more/blue-snow": (BLUE, SNOW, (30, 50)),
    "more/yellow-snow": (YELLOW, SNOW, (80, 30)),
}


def disc(centre, radius=20):
    return cv2.circle(np.zeros((80, 120), np.uint8), centre, radius, 1, -1) > 0


def scene(ink, ground, centre, radius=20):
    return noisy(painted(disc(centre, radius), ground, ink), 3)


def stems(hits):
    return [hit.path.stem for hit in hits]


def statuses(**options):
    outcomes = index_folder("photos", "photos.index", **{"jobs": 1} | options)
    return {outcome.source.stem: outcome.status for outcome in outcomes}


@pytest.fixture(scope="module")
def album(tmp_path_factory):
    home = tmp_path_factory.mktemp("album")
    for name, contents in SCENES.items():
        save(home / "photos" / f"{name}.png", scene(*contents))
    index_folder(home / "photos", home / "photos.index", jobs=1)
    return home


@pytest.fixture
def index(album, tmp_path, monkeypatch):
    """A copy of the album, with new file times, in the current folder."""
    shutil.copytree(album, tmp_path, dirs_exist_ok=True, copy_function=shutil.copy)
    monkeypatch.chdir(tmp_path)
    return Index.load("photos.index")


def test_whole_picture_finds_a_larger_view_of_the_scene(index):
    query = cv2.resize(scene(BLUE, GRASS, (55, 45)), None, fx=2, fy=2)
    hits = index.search(query, n=99)
    assert stems(hits)[0] == "blue-grass"
    assert len(hits) == len(index) == len(SCENES)
    assert [hit.score for hit in hits] == sorted((hit.score for hit in hits), reverse=True)


def test_points_choose_the_regions(index):
    query = scene(RED, SNOW, (25, 55), radius=15)
    assert set(stems(index.search(query, at=(25, 55), n=2))) == {"red-grass", "red-snow"}
    assert all("snow" in stem for stem in stems(index.search(query, at=(100, 10), n=3)))
    assert stems(index.search(query, at=[(25, 55), (100, 10)], n=1)) == ["red-snow"]


def test_texture_tells_regions_of_the_same_colours_apart(tmp_path):
    def stripes(phase):
        return noisy(np.tile(128 + 80 * np.sin(np.arange(90) + phase), (90, 1)), 2)

    save(tmp_path / "upright.png", stripes(0))
    save(tmp_path / "level.png", stripes(0).T)
    index_folder(tmp_path, tmp_path / "index", jobs=1)
    index = Index.load(tmp_path / "index")
    assert stems(index.search(stripes(1), at=(45, 45))) == ["upright", "level"]
    assert stems(index.search(stripes(1).T, at=(45, 45))) == ["level", "upright"]


def test_points_are_in_the_upright_image(index):
    exif = Image.Exif()
    exif[0x0112] = 6
    save("turned.jpg", np.rot90(scene(YELLOW, GRASS, (98, 22))), exif=exif, quality=95)
    assert stems(index.search("turned.jpg", at=(98, 22), n=1)) == ["yellow-snow"]


def test_transparent_pixels_do_not_count(index):
    query = np.dstack([scene(RED, BLUE, (60, 40), 24), np.uint8(255) * disc((60, 40), 20)])
    assert stems(index.search(query, at=(60, 40), n=1))[0].startswith("red")
    with pytest.raises(segem.SegemError, match="transparent"):
        index.search(query, at=(0, 0))


def test_second_run_does_only_what_changed(index):
    query = scene(RED, GRASS, (50, 50))
    before = index.search(query)
    save("photos/new.png", scene(YELLOW, GRASS, (50, 50)))
    save("photos/red-snow.png", scene(YELLOW, BLUE, (50, 50)))
    Path("photos/blue-grass.png").unlink()
    kept = {"red-grass", "blue-snow", "yellow-snow"}
    assert statuses() == {"new": "done", "red-snow": "done"} | dict.fromkeys(kept, "skipped")
    after = Index.load("photos.index").search(query)
    assert set(stems(after)) == kept | {"new", "red-snow"}
    assert [h for h in after if h.path.stem in kept] == [h for h in before if h.path.stem in kept]
    index_folder("photos", "fresh.index", jobs=2)
    assert Index.load("fresh.index").search(query) == after


def test_a_tilde_is_the_home_folder(index, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    assert {o.status for o in index_folder("~/photos", "~/photos.index", jobs=1)} == {"skipped"}


def test_interrupted_run_keeps_its_work(index):
    def interrupt(outcome, done, total):
        if done == 2:
            raise KeyboardInterrupt

    Path("photos.index").unlink()
    with pytest.raises(KeyboardInterrupt):
        statuses(progress=interrupt)
    assert sorted(statuses().values()) == ["done"] * 3 + ["skipped"] * 2


def test_saved_copy_finds_the_same_photos(index):
    index.save("elsewhere/copy.index")
    query = "photos/red-snow.png"
    assert Index.load("elsewhere/copy.index").search(query) == index.search(query)
    with pytest.raises(segem.SegemError, match="not a segem index"):
        index.save(query)


def test_format_1_keeps_its_meaning():
    """The file is an index of SCENES. If this fails, users' indexes break: do not remake it."""
    index = Index.load(Path(__file__).with_name("format-1.index"))
    for at in ((), (30, 30)):
        best = index.search(scene(*SCENES["red-grass"]), at=at)[0]
        assert best.path.name == "red-grass.png"
        assert best.score > (0.9 if at else 0.98)


def test_sheet_outlines_the_matching_region(index):
    index.search(scene(YELLOW, GRASS, (30, 50)), at=(30, 50), n=1, sheet="sheet.png")
    outline = (np.asarray(Image.open("sheet.png")) == (255, 230, 0)).all(2)
    tile = outline[93:264, 272:528].astype(np.uint8)
    inside = cv2.fillConvexPoly(tile.copy(), cv2.convexHull(cv2.findNonZero(tile)), 1)
    assert iou(cv2.resize(inside, (120, 80)) > 0, disc((80, 30))) > 0.8


def test_json_paths_open_from_the_current_folder(index, segem_command):
    os.chdir("photos/more")
    run = segem_command("search", "../../photos.index", "blue-snow.png", "--json", "-n", 4)
    hits = json.loads(run.out)
    assert hits[0] == {"path": "blue-snow.png", "score": 1}
    assert [Path(hit["path"]).is_file() for hit in hits] == [True] * 4


def test_missing_photo_is_noted(index, segem_command):
    Path("photos/red-grass.png").unlink()
    run = segem_command("search", "photos.index", "photos/red-snow.png", "--sheet", "sheet.jpg")
    assert (run.code, Path("sheet.jpg").exists()) == (0, True)
    assert "1 of these photos cannot be found" in run.err


def test_unreadable_photo_is_reported_and_the_rest_indexed(index, segem_command):
    Path("photos/broken.jpg").write_text("not a photo")
    run = segem_command("index", "photos", "-o", "new.index", "-j", 1, "-q")
    assert (run.code, run.err.count("\n")) == (1, 1)
    assert "broken.jpg" in run.err
    assert len(Index.load("new.index")) == len(SCENES)


@pytest.mark.parametrize(
    ("command", "code", "message"),
    [
        ("index empty -o photos.index", 1, "empty: no images"),
        ("index absent -o photos.index", 1, "absent: "),
        ("index photos -o photos/red-snow.png", 1, "not replaced"),
        ("index photos -o model.segem", 1, "not replaced"),
        ("index photos -o newer.index", 1, "newer segem wrote this index"),
        ("index photos -o empty", 1, "is a folder"),
        ("search newer.index query.png", 1, "newer segem wrote this index"),
        ("search cut.index query.png", 1, "cut.index: not a segem index"),
        ("search short.index query.png", 1, "short.index: not a segem index"),
        ("search photos.index query.png --at 120,5", 1, "query.png: the point 120,5 is outside"),
        ("search photos.index query.png --at -1,5", 1, "outside"),
        ("search photos.index query.png --at 5", 2, "X,Y"),
        ("search photos.index query.png --sheet query.png", 1, "not be replaced"),
        ("search photos.index query.png --sheet photos/red-snow.png", 1, "not be replaced"),
        ("search photos.index query.png --sheet photos.index", 1, ".jpg or .png"),
    ],
)
def test_bad_input_gets_one_line_and_harms_no_file(index, segem_command, command, code, message):
    def altered(name, **changes):
        with np.load("photos.index") as arrays, Path(name).open("wb") as file:
            np.savez(file, **dict(arrays) | changes)

    Path("empty").mkdir()
    save("query.png")
    segem.GaussianMixture(1).fit(np.arange(9.0)[:, None]).save("model.segem")
    Path("cut.index").write_bytes(Path("photos.index").read_bytes()[:-200])
    altered("newer.index", header=np.frombuffer(b'{"format": 3}', np.uint8))
    altered("short.index", regions=np.zeros((1, 257), np.uint8))
    before = files_under(".")
    run = segem_command(*command.split())
    assert (run.code, run.err.count("\n")) == (code, 1)
    assert message in run.err
    assert files_under(".") == before
