"""Quality floors on fixed subsets of real data, scored as the scripts score them.

Each floor comes with a way to disable the stage that it guards, under which it must fail.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cache, partial
from types import SimpleNamespace

import _objects
import _staged
import bench_video
import eval_background
import eval_bsds
import eval_following
import eval_layers
import eval_models
import eval_moving
import eval_pointing
import eval_scribbles
import eval_specimens
import eval_textures
import eval_tracks
import eval_video
import numpy as np
import pytest

import segem
from segem._ops import Exposure
from segem._pipeline import _run, _study
from segem._pipeline._fit_marks import BROAD
from segem._regions._cost import MergeCost
from tests.once import once


def bsds_covering(shared, k=5, method="gmm", step=4):
    shared("bsds500")
    segment = partial(segem.segment_image, k=k, method=method)
    return eval_bsds.score(lambda photo: segment(photo).labels, eval_bsds.photos("val", step))[0]


def kmeans_pri(shared):
    """Covering would hardly notice, since the pieces of a quantised photo are tiny anyway."""
    shared("bsds500")
    segment = partial(segem.segment_image, k=5, method="kmeans")
    return eval_bsds.score(lambda photo: segment(photo).labels, eval_bsds.photos("val", 8))[1]


def outex_accuracy(shared):
    shared("outex")
    return np.mean(eval_textures.score("gabor", step=8))


def scribble_iou(shared):
    shared("grabcut")
    return np.mean(eval_scribbles.score(eval_scribbles.ours, "sparse")[0])


def dense_scribble_iou(shared):
    shared("grabcut")
    return np.mean(eval_scribbles.score(eval_scribbles.ours, "dense", step=2)[0])


def box_iou(shared):
    shared("grabcut")
    return eval_pointing.score(_objects.grabcut(), clicks=0)[:, -1].mean()


def click_iou(shared):
    """The mean over the first, second and third click."""
    shared("grabcut")
    return eval_pointing.score(_objects.grabcut(), clicks=3, boxed=False).mean()


def steady_share(_):
    return 1 - bench_video.flicker(bench_video.ours(), "coffee")


def share_right(_):
    runs = (eval_video.share_error(by, grey=True, count=8) for by in ("regions", "pixels"))
    return 1 - max(error + cuts for error, cuts in runs)


def share_undrifted(_):
    return 1 - eval_video.drift("regions", "astronaut", count=40)


def first_frame_covering(shared):
    shared("bsds500")
    return eval_bsds.score(eval_video.first_frame, eval_bsds.photos("val", 12))[0]


def share_carried(shared):
    shared("video/davis")
    return 1 - eval_video.along_the_flow(eval_video.davis(step=7, count=10))[0]


def moving_iou(shared):
    ious = []
    for name in ("blackswan", "camel"):
        frames = eval_moving.read(shared(f"video/davis/JPEGImages/{name}"))[:12]
        truths = eval_moving.read(shared(f"video/davis/Annotations/{name}"))
        masks = eval_moving.masks(frames)
        ious += [eval_moving.jaccard(masks[n], truths[n] > 0) for n in range(1, 11)]
    return np.mean(ious)


def following_iou(shared):
    """On a clip that the nets have not learnt from."""
    shared("video/davis")
    return np.mean(eval_following.scores(*_staged.davis_clip("libby", np.s_[:20:2]), False))


@cache
def garden_layers(folder):
    return list(segem.motion_layers(folder, 3))


def garden_rendered(shared):
    return eval_layers.rendered(garden_layers(shared("video/flower_garden")), step=5)


def garden_psnr(shared):
    return np.mean(garden_rendered(shared)[0])


def highway_f_score(shared):
    shared("video/highway")
    return eval_background.score_highway(eval_background.ours, 610, 699, start=610)


def lasting_ids(_):
    """1 if every thing has one id, and less for each id too many or changed."""
    count, crossings, changes = eval_tracks.score(12, 100, count=100, shape=(160, 220))
    return 1 - (abs(count - 12) + changes) / crossings


def specimen_iou(name, shared):
    shared(f"specimens/{name}")
    return np.mean(eval_specimens.score_classes(eval_specimens.ours, name))


def marked_iou(shared):
    shared("specimens")
    scores = (
        eval_specimens.score_marks(eval_specimens.ours_marked, n, 4) for n in eval_specimens.MARKED
    )
    return np.mean([np.mean(each) for each, _ in scores])


def nuclei_f1(name, shared):
    shared(f"specimens/{name}")
    return np.mean(eval_specimens.score_objects(eval_specimens.our_objects, name, step=3))


def plain_model_iou(shared):
    shared("video/davis")
    return np.mean([eval_models.score(clip, False, step=17) for clip in eval_models.clips()[:6]])


def alloy_agreement(shared):
    shared("specimens/unlabelled")
    return eval_specimens.alloy_agreement("Alloy_gradient.jpg")


def unlearnt_cost():
    """The learnt net with its cues shuffled."""
    cost = MergeCost.learnt()
    return replace(cost, hidden=np.random.default_rng(0).permuted(cost.hidden, axis=1))


def first_of(first, *_):
    return first


NO_COST = "_regions._graph.MergeCost.learnt", partial(first_of, unlearnt_cost())
NO_EM = "_pipeline._run.infer", first_of
NO_SEEDED_MERGING = "_pipeline._strokes.spread_marks", lambda _, strokes: 0 * strokes
NO_MEMORY = "video._shot.Memory", lambda _: None
NO_EXPOSURE = "_ops._exposure.Exposure.between", lambda x, *_: Exposure.times(1, x.shape[2])
NO_FIRST_FRAME = "_pipeline._temporal._MOST_OF_IT", 1
NO_FLOW = "_pipeline._temporal._CARRIED", np.float32(0)
NO_OBJECT_ODDS = "_regions._objects._odds.learnt", partial(defaultdict, list)
NO_APPEARANCE = "_motion._moving._solving._ROUNDS", 0
NO_WEIGHING = "_motion._following._shot.learnt", lambda _: [lambda cues: 10 * cues[0] - 5] * 2
NO_REGISTRATION = "_motion._layers._placement._STEPS", 0
NO_PRIMING = "_motion._watching._prime", first_of
NO_SHARING = "measure._tracker._JOINING", 9
NO_LOGARITHM = "_ops._lighting._SKEWED", (1e8, 1e9)
NO_FIELD = "_pipeline._fit_pixels._HELPS", (0, 1e-9)
ALWAYS_A_FIELD = "_pipeline._fit_pixels._HELPS", (1e8, 1e9)
NO_SHADING = "features._trials._HELPS", (0, 1e-9)
NO_CONTEXT = "_pipeline._fit_marks._PLAIN_GAP", -1
NO_NECKS = "measure._splitting._SLIGHT_NECK", (0, 0)
NO_SIEVE = "measure._splitting._THIN", 0
NO_DETAIL = "_pipeline._train.CLOSE", BROAD
NO_SPLITS = "_pipeline._clusterers.spectral_groups", lambda s, k, *_: np.arange(len(s)) % k
NO_EXEMPLARS = "_pipeline._clusterers.affinity_groups", lambda s, *_: np.arange(len(s)) % 5
NO_LLOYD = (
    "_pipeline._clusterers.kmeans",
    lambda X, k, **_: SimpleNamespace(means_=np.eye(k, len(X.T))),
)

# name: (score, its floor, what disables its stage)
FLOORS = {
    "bsds": (bsds_covering, 0.64, NO_COST),
    "hierarchical": (
        partial(bsds_covering, k="auto", method="hierarchical", step=8),
        0.59,
        NO_COST,
    ),
    "spectral": (partial(bsds_covering, method="spectral", step=8), 0.44, NO_SPLITS),
    "affinity": (partial(bsds_covering, method="affinity", step=8), 0.42, NO_EXEMPLARS),
    "kmeans": (kmeans_pri, 0.66, NO_LLOYD),
    "outex": (outex_accuracy, 0.93, NO_COST),
    "sparse scribbles": (scribble_iou, 0.83, NO_SEEDED_MERGING),
    "dense scribbles": (dense_scribble_iou, 0.9, NO_EM),
    "a box": (box_iou, 0.86, NO_OBJECT_ODDS),
    "clicks": (click_iou, 0.78, NO_OBJECT_ODDS),
    "a model from a mask": (plain_model_iou, 0.57, NO_DETAIL),
    "flicker": (steady_share, 0.997, NO_MEMORY),
    "time-lapse": (share_right, 0.985, NO_EXPOSURE),
    "drift": (share_undrifted, 0.98, NO_FIRST_FRAME),
    "first frames": (first_frame_covering, 0.655, NO_MEMORY),
    "labels in motion": (share_carried, 0.965, NO_FLOW),
    "moving objects": (moving_iou, 0.73, NO_APPEARANCE),
    "following": (following_iou, 0.85, NO_WEIGHING),
    "rendered layers": (garden_psnr, 22, NO_REGISTRATION),
    "fixed camera": (highway_f_score, 0.947, NO_PRIMING),
    "tracks": (lasting_ids, 0.95, NO_SHARING),
    "nuclei": (partial(specimen_iou, "nuclei_dsb2018"), 0.89, NO_LOGARITHM),
    "pages": (partial(specimen_iou, "documents_dibco"), 0.875, NO_FIELD),
    "superalloy": (partial(specimen_iou, "materials_superalloy"), 0.87, NO_SHADING),
    "sandstone": (partial(specimen_iou, "materials_sandstone"), 0.70, ALWAYS_A_FIELD),
    "alloy": (alloy_agreement, 0.92, NO_FIELD),
    "fluorescent objects": (partial(nuclei_f1, "nuclei_dsb2018"), 0.79, NO_NECKS),
    "stained objects": (partial(nuclei_f1, "nuclei_monuseg"), 0.63, NO_SIEVE),
    "marks": (marked_iou, 0.80, NO_CONTEXT),
}
AFTER_THE_FEATURES = "_regions", "_pipeline._clusterers", "_pipeline._run", "_pipeline._strokes"
pytestmark = pytest.mark.filterwarnings("ignore::segem.SegemWarning")


@pytest.mark.parametrize("name", FLOORS)
def test_the_floor_holds_and_fails_without_its_stage(name, shared, monkeypatch):
    score, floor, (target, stand_in) = FLOORS[name]
    if target.startswith(AFTER_THE_FEATURES):
        once(monkeypatch, eval_pointing, "answering", lambda photo, deep: photo.tobytes())
        for module in (_run, _study):
            once(monkeypatch, module, "features_of", lambda source, *_: source.pixels.tobytes())
    elif target.startswith("measure._splitting"):
        once(monkeypatch, segem, "segment_image", lambda path, k: path)
    assert score(shared) > floor
    monkeypatch.setattr(f"segem.{target}", stand_in)
    assert score(shared) < floor


def test_little_of_the_garden_is_empty_without_its_tree(shared):
    assert max(garden_rendered(shared)[1]) < 0.02
