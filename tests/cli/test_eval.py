import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile

from segem.batch import evaluate_files
from tests.pictures import flag, photo, save

TRUTH = flag()[1]


def save_mat(path, *truths):
    people = np.empty((1, len(truths)), object)
    people[0] = [{"Segmentation": truth, "Boundaries": truth * 0} for truth in truths]
    scipy.io.savemat(path, {"groundTruth": people})


def test_segems_own_results_meet_every_kind_of_truth(segem_command):
    for name in ("a.png", "b.png", "deep/c.png", "d.tif"):
        save(f"photos/{name}")
    assert segem_command("image", "photos", "--method", "hierarchical", "-k", 3, "-j", 1).code == 0
    save("truths/a.png", TRUTH * 50)
    save_mat("truths/b.mat", TRUTH, np.ones_like(TRUTH))
    save("truths/deep/c.png", flag(noise=0)[0])
    tifffile.imwrite("truths/d.tif", TRUTH.astype(np.uint16) * 1000)

    run = segem_command("eval", "segments", "truths", "--json")
    found = json.loads(run.out)
    assert (run.code, found["errors"]) == (0, [])
    covering = {name: scores["covering"] for name, scores in found["scores"].items()}
    assert covering == pytest.approx({"a": 1, "b": 0.75, "deep/c": 1, "d": 1}, abs=0.02)
    assert found["mean"]["covering"] == pytest.approx(np.mean(list(covering.values())))
    assert evaluate_files("segments", "truths").scores == found["scores"]


def test_what_cannot_be_scored_is_reported_and_the_rest_is_scored(segem_command):
    for name in ("good", "small", "lone", "twice", "broken", "other", "photo"):
        save(f"ours/{name}.png", TRUTH)
    for name in ("good.png", "spare.png", "twice.png", "twice.tif"):
        save(f"truths/{name}", TRUTH)
    save("truths/small.png", TRUTH[:40])
    save("truths/photo.png", photo())
    Path("truths/broken.mat").write_bytes(b"MATLAB")
    scipy.io.savemat("truths/other.mat", {"groundTruth": TRUTH})

    run = segem_command("eval", "ours", "truths")
    assert run.code == 1
    assert run.out.splitlines()[1].split()[:2] == ["good", "1.000"]
    causes = [
        "broken.mat: cannot be read",
        "lone.png: has no truth",
        "other.mat: holds no groundTruth",
        "not painted in flat ones",
        "small.png: is 120 x 90 pixels, but",
        "spare.png: has no prediction",
        "twice.tif: have the same name",
    ]
    assert len(run.err.splitlines()) == len(causes)
    assert [cause for cause in causes if cause not in run.err] == []


@pytest.mark.parametrize(
    "truth, ignored",
    [
        (TRUTH - 1, "0"),
        (flag(noise=0)[0], "#c82828"),
        (np.dstack([TRUTH, np.uint8(255) * (TRUTH > 1)]), "-1"),
    ],
)
def test_nothing_is_ignored_unless_asked(segem_command, truth, ignored):
    files = save("ours.png", TRUTH.clip(2)), save("truth.png", truth)

    def purity(*options):
        return json.loads(segem_command("eval", *files, "--json", *options).out)["mean"]["purity"]

    assert purity() == pytest.approx(2 / 3)
    assert purity("--ignore", ignored) == 1


@pytest.mark.parametrize(
    "arguments, code, message",
    [
        (("a.png", "."), 2, "two files, or two folders"),
        (("a.png", "gone.png"), 1, "gone.png: No such file"),
        (("empty", "."), 1, "empty: holds no label maps"),
        (("a.png", "a.png", "--ignore", "red"), 2, "not a whole number"),
        (("a.png", "a.png", "--ignore", "0"), 1, "a.png: the truth holds nothing but 0"),
    ],
)
def test_mistakes_are_named(segem_command, arguments, code, message):
    save("a.png", TRUTH * 0)
    Path("empty").mkdir()
    run = segem_command("eval", *arguments)
    assert run.code == code and message in run.err
