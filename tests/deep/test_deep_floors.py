"""Quality floors with the real weights. Each must fail when its use of the network is cut out."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import _objects
import _staged
import eval_bsds
import eval_following
import eval_models
import eval_moving
import eval_pointing
import eval_scribbles
import numpy as np
import pytest

import segem
from segem.features._deep._network import Network
from segem.retrieval import Index
from segem.retrieval._meaning import DeepPhoto
from tests.once import once

pytestmark = pytest.mark.filterwarnings("ignore::segem.SegemWarning")


def bsds_covering(shared, _):
    shared("bsds500")
    segment = partial(segem.segment_image, deep=True)
    return eval_bsds.score(lambda photo: segment(photo).labels, eval_bsds.photos("val", 13))[0]


def scribble_iou(shared, _):
    shared("grabcut")
    return np.mean(eval_scribbles.score(partial(eval_scribbles.ours, deep=True), "sparse", 4)[0])


def click_iou(shared, _):
    shared("grabcut")
    photos = list(_objects.grabcut())[2::3]
    return eval_pointing.score(photos, clicks=2, boxed=False, deep=True).mean()


def model_iou(shared, _):
    shared("video/davis")
    return np.mean([eval_models.score(clip, True, 28) for clip in ("goat", "parkour")])


def moving_iou(shared, _):
    """Motion alone misses the cow's legs and head."""
    frames = eval_moving.read(shared("video/davis/JPEGImages/cows"))[:12]
    truths = eval_moving.read(shared("video/davis/Annotations/cows"))
    masks = eval_moving.masks(frames, deep=True)
    return np.mean([eval_moving.jaccard(masks[n], truths[n] > 0) for n in range(1, 11)])


def following_iou(shared, _):
    shared("video/davis")
    return np.mean(eval_following.scores(*_staged.davis_clip("parkour", np.s_[:20:4]), True))


def region_precision(shared, folder):
    """Three photos each of buildings, buses, elephants and horses, by their central regions."""
    (photos := folder / "photos").mkdir()
    for number in (kind + n for kind in (200, 300, 500, 700) for n in (2, 30, 62)):
        (photos / f"{number}.jpg").write_bytes(shared(f"corel/{number}.jpg").read_bytes())
    segem.batch.index_folder(photos, folder / "index", deep=True, jobs=1)
    search = partial(Index.load(folder / "index").search, at=(160, 160), n=3)
    paths = sorted(photos.iterdir())[::2]
    return np.mean([hit.path.name[0] == p.name[0] for p in paths for hit in search(p)[1:]])


def shuffled(patches, seed=0):
    """Each patch with its features in an order of its own."""
    return replace(patches, layers=np.random.default_rng(seed).permuted(patches.layers, axis=3))


def blind(*arguments, real=segem.features.patches_of):
    return shuffled(real(*arguments))


NO_COST = "_regions._graph.MergeCost.learnt_for", lambda _: None
NO_OBJECT_ODDS = "_regions._objects._odds.learnt", partial(defaultdict, list)
NO_READOUT = "_pipeline._initialize._READOUT", 0
NO_FEATURES = "_motion._moving.patches_of", blind
NO_MATCHES = "_motion._following._roi.patches_of", blind
NO_MEANING = "retrieval._meaning.patches_of", blind

# name: (score, its floor, what disables its stage)
FLOORS = {
    "bsds": (bsds_covering, 0.72, NO_COST),
    "scribbles": (scribble_iou, 0.93, NO_COST),
    "clicks": (click_iou, 0.86, NO_OBJECT_ODDS),
    "models": (model_iou, 0.82, NO_READOUT),
    "moving objects": (moving_iou, 0.89, NO_FEATURES),
    "following": (following_iou, 0.845, NO_MATCHES),
    "search": (region_precision, 0.7, NO_MEANING),
}


@pytest.mark.parametrize("name", FLOORS)
def test_the_floor_holds_and_fails_without_its_stage(
    name, pretrained, shared, monkeypatch, tmp_path_factory
):
    pretrained()
    once(monkeypatch, Network, "_run", lambda _, rgb: rgb.tobytes())
    once(monkeypatch, DeepPhoto, "labels", lambda photo: photo.source.pixels.tobytes())
    once(monkeypatch, eval_pointing, "answering", lambda photo, deep: photo.tobytes())
    score, floor, (target, stand_in) = FLOORS[name]
    with_it = score(shared, tmp_path_factory.mktemp("with"))
    monkeypatch.setattr(f"segem.{target}", stand_in)
    without = score(shared, tmp_path_factory.mktemp("without"))
    assert with_it > floor > without
