"""Files that users have stored open whole, and give what they gave.

Each file in tests/stored was written once, by the release that brought its format in. Never write
them again. `photos/` holds the parts of the sample photo that were indexed and painted.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import segem
from segem._util._storage import MODEL
from segem.batch import index_folder, segment_clips
from segem.export import Outcome, _record, read_intact_record, read_record, segments_of, write_coco
from segem.io import read_image, read_prompts
from segem.paint import _store
from segem.retrieval import Index, _index
from tests.paint.client import painting
from tests.pictures import files_under, flag, save, slide
from tests.stored_models import PICTURES

STORED = Path(__file__).parent / "stored"


@pytest.fixture
def copy(tmp_path, monkeypatch):
    """Copy some of the stored files and folders into a fresh current folder."""
    monkeypatch.chdir(tmp_path)

    def copy(*names):
        for name in names:
            (shutil.copytree if (STORED / name).is_dir() else shutil.copy)(STORED / name, name)

    return copy


@pytest.mark.parametrize(
    ("pattern", "newest"),
    [
        ("models-{}", MODEL.version),
        ("index-{}.index", _index._FORMAT.version),
        ("result-{}.json", _record.FORMAT),
        ("clip-{}", _record.FORMAT),
        ("paint-{}", _store.FORMAT),
    ],
)
def test_every_version_of_a_format_is_stored(pattern, newest):
    assert all((STORED / pattern.format(version)).exists() for version in range(1, newest + 1))


def test_a_mixture_of_format_1_opens():
    model = segem.load(STORED / "mixture-1.segem")
    assert model.covariance_type == "diag"
    assert_allclose(model.means_, [[1, 10], [101, 20]])
    assert_allclose(model.covariances_, [[1, 4], [1, 4]])
    assert_array_equal(model.predict([[0, 0], [90, 0]]), [0, 1])


def test_an_image_model_of_format_1_opens_and_labels_as_it_did():
    image, truth = flag()
    seg = segem.load(STORED / "segmenter-1.segem").segment(image, extra=truth[::9, ::9])
    assert np.mean(seg.labels == np.where(truth == 2, 3, 1)) > 0.98


@pytest.mark.parametrize("name", PICTURES)
def test_stored_models_give_the_labels_that_they_gave(name):
    """All but a few pixels, since decoders and SIMD differ in their last digits."""
    seg = segem.load(STORED / f"{name}.segem").segment(PICTURES[name]())
    assert np.mean(seg.labels == segem.read_labels(STORED / f"{name}.png")) > 0.9995


def test_a_result_of_format_1_opens():
    segments = segments_of(read_record(STORED / "result-1.json")["segments"])
    assert [segment.pixels for segment in segments] == [5400, 3600, 1800]
    assert_array_equal(segem.read_labels(STORED / "result-1.labels.png"), flag()[1])


def test_a_result_with_objects_opens_whole():
    record = read_intact_record(STORED / "objects-1/cells.json")
    outcome = Outcome._of(Path("cells.png"), "skipped", (), record)
    labels = segem.read_labels(STORED / "objects-1/cells.labels.png")
    ids = segem.read_labels(STORED / "objects-1/cells.objects.tif")
    assert [(s.name, s.area) for s in outcome.segments] == [("glass", 682), ("cell", 86)]
    assert (outcome.unit, outcome.counts, ids.max()) == ("µm", {2: 5}, 5)
    assert_array_equal(ids > 0, labels == 2)


def test_stored_data_sets_are_taken_up_again(tmp_path):
    """GeoJSON as training areas, and an image's COCO file as a part of a run's."""
    source, part = read_image(slide((48, 64))[0]), STORED / "objects-1/cells.coco.json"
    marks = read_prompts(source, STORED / "objects-1/cells.geojson", ("glass", "cell")).marks
    assert_array_equal(marks == 2, segem.read_labels(STORED / "objects-1/cells.labels.png") == 2)
    write_coco(tmp_path / "all.json", [(tmp_path / "cells.png", part)])
    assert json.loads((tmp_path / "all.json").read_text()) == json.loads(part.read_text())


def test_stored_results_are_known_as_segems_own_and_replaced(copy):
    copy("objects-1")
    image = save("cells.png", slide((48, 64))[0])
    (outcome,) = segem.segment_files(image, "objects-1", k=2, by="pixels", save="geojson,yolo")
    assert [path.name for path in outcome.files] == ["cells.geojson", "cells.txt", "cells.json"]


def test_a_clips_record_of_format_1_opens_whole():
    folder = STORED / "clip-1/frames"
    record = read_intact_record(folder / "segments.json")
    assert (len(record["frames"]), record["depth_order"]) == (3, [2, 1])
    for frame in record["frames"]:
        labels = segem.read_labels(folder / "labels" / f"{frame['name']}.png")
        pixels = [segment.pixels for segment in segments_of(frame["segments"])]
        assert pixels == np.bincount(labels.ravel())[1:].tolist()


def test_a_stored_clips_frames_are_guarded_from_a_shorter_run(copy):
    copy("clip-1")
    for n in range(3):
        save(f"frames/{n}.png")
    (outcome,) = segment_clips("frames", "clip-1", k=2, by="pixels", step=2)
    assert "holds 1 frame(s) of an earlier run, from 1 to 1" in outcome.error
    assert files_under("clip-1") == files_under(STORED / "clip-1")


@pytest.mark.parametrize("name", ["index-1", "index-2"])
def test_an_index_gives_the_scores_that_it_gave(name, copy, pretrained):
    if name == "index-2":
        pretrained()
    copy("photos", f"{name}.index")
    gave, index = json.loads((STORED / f"{name}.json").read_text()), Index.load(f"{name}.index")
    whole, region = (
        {hit.path.name: hit.score for hit in index.search("photos/face.jpg", at=at)}
        for at in ((), (45, 50))
    )
    assert whole == pytest.approx(gave["whole"], abs=0.01)
    # The query is segmented anew, so its region need not be quite the one that was stored.
    assert next(iter(region)) == "face.jpg"
    assert region | {"face.jpg": 1} == pytest.approx(gave["region"], abs=0.1)
    assert {o.status for o in index_folder("photos", f"{name}.index", jobs=1)} == {"skipped"}


@pytest.mark.parametrize("name", ["face", "flag", "helmet", "suit"])
def test_a_painted_model_gives_the_labels_that_it_gave(name):
    model = segem.load(STORED / "paint-1/photos.paint/model.segem")
    seg = model.segment(STORED / f"photos/{name}.jpg")
    assert [segment.name for segment in seg.segments] == ["ground", "skin", "tissu orangé"]
    assert np.mean(seg.labels == segem.read_labels(STORED / f"paint-1/{name}.labels.png")) > 0.995


def test_painted_marks_of_format_1_open_whole(copy):
    copy("photos", "paint-1")
    folder, drawn = Path("paint-1/photos.paint"), STORED / "paint-1/photos.paint/marks"
    shutil.rmtree(folder / "marks")
    with painting("photos", "paint-1") as client:
        choices = client.json("project")["value"]
        assert choices == {"names": ["ground", "skin", "tissu orangé"], "by": "regions"}
        kinds = [[mark["kind"] for mark in client.marks(index)] for index in range(4)]
        assert kinds == [["stroke"] * 3, [], ["box", "inside", "outside"], ["stroke"]]
        saved = client.json("save", "POST")
    assert "--box 5,12,94,95 --inside 50,55 --outside 8,16" in saved["commands"][1]
    for name in ("face.jpg.png", "suit.jpg.png"):
        assert_array_equal(*(segem.read_labels(f / name) for f in (folder / "marks", drawn)))
