"""Whether a clip's labels keep their meaning: python scripts/eval_video.py"""

import tempfile
import warnings
from itertools import pairwise
from pathlib import Path

import cv2
import eval_bsds
import numpy as np
import skimage.data
import tifffile
from _common import dataset, print_row

import segem
import segem.batch


def exposed(picture, rng, gain=1.0, noise=3):
    grain = noise * rng.standard_normal(picture.shape, np.float32)
    return (picture * gain + grain).clip(0, 255).round().astype(np.uint8)


def time_lapse(count=40, seed=0, shape=(180, 240)):
    """(frames, the plant's masks): it grows from 8 % to 60 % of a mottled soil.

    Each frame has an exposure of its own, from 0.75 to 1.2, and a white balance up to 6 % off.
    """
    rng = np.random.default_rng(seed)
    soil, leaf = (
        np.multiply.outer(1 + cv2.GaussianBlur(rng.normal(0, 0.5, shape), (0, 0), 2), color)
        for color in ((150, 110, 80), (90, 150, 60))
    )
    y, x = np.indices(shape) - np.divide(shape, 2)[:, None, None]
    reach = np.hypot(x, y) / (1 + 0.25 * np.sin(5 * np.arctan2(y, x) + seed))
    masks = [reach < np.quantile(reach, share) for share in np.linspace(0.08, 0.6, count)]
    gains = rng.uniform(0.75, 1.2, (count, 1)) * rng.uniform(0.94, 1.06, (count, 3))
    scenes = (np.where(mask[..., None], leaf, soil) for mask in masks)
    return [exposed(scene, rng, gain) for scene, gain in zip(scenes, gains, strict=True)], masks


def share_error(by, stored=False, grey=False, seed=0, count=40):
    """(the worst error of the plant's share, the cuts). A `stored` model is the clip's own."""
    frames, masks = time_lapse(count, seed)
    if grey:  # in which only brightness tells the two apart
        frames = [frame[..., 0] for frame in frames]
    options = {"k": 2, "by": by}
    if stored:
        with tempfile.TemporaryDirectory() as folder:
            tifffile.imwrite(clip := Path(folder, "clip.tif"), np.array(frames))
            segem.batch.fit_files(model := segem.ImageSegmenter(**options), clip, Path(folder, "m"))
        options = {"model": model}
    results = list(segem.segment_video(frames, **options))
    plant = np.bincount(results[0].labels[masks[0]]).argmax()
    errors = (
        np.mean(seg.labels == plant) - m.mean() for seg, m in zip(results, masks, strict=True)
    )
    return max(map(abs, errors)), sum(seg.cut for seg in results)


def from_bare_ground(ground, thing, count=10, most=0.3, noise=2):
    """(frames, masks): three (h, w, C) `thing`s grow on a `ground` that is bare for two frames."""
    rng, (y, x) = np.random.default_rng(0), np.indices(ground.shape[:2])
    places = np.multiply([(0.3, 0.25), (0.7, 0.5), (0.35, 0.75)], ground.shape[:2])
    reach = np.min([np.hypot(y - down, x - across) for down, across in places], 0)
    shares = most * np.linspace(-1 / (count - 2), 1, count).clip(0) ** 2
    masks = [reach < np.quantile(reach, share) for share in shares]
    return [exposed(np.where(m[..., None], thing, ground), rng, 1, noise) for m in masks], masks


def growth_error(ground, k):
    """The worst error of a plant's share. It is large if the bare ground has two labels."""
    leaf = (0.7 + skimage.data.grass()[: len(ground), : ground.shape[1], None] / 400) * (
        70,
        140,
        50,
    )
    frames, masks = from_bare_ground(ground, leaf)
    shares = [1 - seg.segments[0].fraction for seg in segem.segment_video(frames, k, by="pixels")]
    return np.abs(np.subtract(shares, np.mean(masks, (1, 2)))).max()


def real_grounds():
    """Sand, scree, mud and dry grass, from the DAVIS clips."""
    corners = ("camel", 330, 600), ("goat", 20, 600), ("cows", 330, 20), ("dog", 330, 620)
    for name, y, x in corners:
        [frame] = read(dataset(f"video/davis/JPEGImages/{name}"), (854, 480), 1)
        yield frame[y : y + 150, x : x + 200]


def bleached(signal, count=20, left=0.25):
    """16-bit frames in which a `signal` fades to a share of itself, over a camera's offset."""
    rng, gains = np.random.default_rng(0), np.geomspace(1, left, count)
    return [np.uint16(300 + gain * signal + rng.normal(0, 10, signal.shape)) for gain in gains]


def bleaching_error(path, stored):
    """The largest change in the area of real nuclei, as a share of the first."""
    nuclei = cv2.GaussianBlur(np.float32(cv2.imread(str(path), 0)[:256, :256]), (0, 0), 0.7)
    frames = bleached(1000 * (nuclei - np.quantile(nuclei, 0.2)).clip(0) / np.ptp(nuclei))
    options = {"k": 2, "by": "pixels"}
    options = {"model": segem.ImageSegmenter(**options).fit(frames[:1])} if stored else options
    areas = [min(s.pixels for s in seg.segments) for seg in segem.segment_video(frames, **options)]
    return np.abs(np.divide(areas, areas[0]) - 1).max()


def drift(by, photo="coffee", count=600, size=(240, 160)):
    """The share of a still scene whose labels differ at the end, after a visitor came and went."""
    rng, scene = np.random.default_rng(0), cv2.resize(getattr(skimage.data, photo)(), size)
    visitor = cv2.resize(skimage.data.rocket(), (size[0] // 4, size[1] // 2))
    live, first = segem.VideoSegmenter(5, by=by), None
    for n in range(count):
        picture, way = scene.copy(), (n / count - 0.1) / 0.7
        if 0 <= way < 1:
            x, y = int(way * 0.75 * size[0]), size[1] // 3
            picture[y : y + len(visitor), x : x + visitor.shape[1]] = visitor
        labels = live.update(exposed(picture, rng)).labels
        first = labels if first is None else first
    return np.mean(labels != first)


def first_frame(photo):
    return segem.VideoSegmenter(5).update(photo).labels


def read(folder, size=(427, 240), count=None):
    paths = sorted(folder.iterdir())[:count]
    pictures = (cv2.imread(str(path), cv2.IMREAD_COLOR_RGB) for path in paths)
    return [cv2.resize(picture, size, interpolation=cv2.INTER_AREA) for picture in pictures]


def davis(step=1, count=None):
    """{name: frames}."""
    folders = sorted(dataset("video/davis/JPEGImages").iterdir())[::step]
    return {folder.name: read(folder, count=count) for folder in folders}


def along_the_flow(clips):
    """(the share of pixels whose label changes along Farnebäck's flow, the object's best J).

    For J, each label of a clip counts as the object or as its ground, once and for all frames.
    """
    changes, overlaps = [], []
    for name, frames in clips.items():
        labels = np.array([seg.labels for seg in segem.segment_video(frames, 8, by="regions")])
        greys = [cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY) for frame in frames]
        places = np.dstack(np.indices(greys[0].shape)[::-1]).astype(np.float32)
        for (then, old), (now, new) in pairwise(zip(greys, labels, strict=True)):
            flow = cv2.calcOpticalFlowFarneback(now, then, None, 0.5, 4, 15, 3, 5, 1.1, 0)
            carried = cv2.remap(old, places + flow, None, cv2.INTER_NEAREST)
            changes.append(np.mean((carried != new)[carried > 0]))
        truth = np.array(read(dataset(f"video/davis/Annotations/{name}"), count=len(frames)))
        truth = truth[..., 0] > 127
        inside, total = (np.bincount(x, minlength=9)[1:] for x in (labels[truth], labels.ravel()))
        order = np.argsort(-inside / np.maximum(total, 1))
        overlaps.append(
            max(inside[order].cumsum() / (truth.sum() + (total - inside)[order].cumsum()))
        )
    return np.mean(changes), np.mean(overlaps)


def _dissolve(length):
    return lambda n, own, other: own + np.clip((n - 2) / length, 0, 1) * (other - own)


def _pan(n, own, _):
    """To and fro, across half of the frame's width, by 30 % of the view in each frame."""
    width = own.shape[1] // 2
    x = int(0.3 * width * abs((n + 3) % 6 - 3))
    return own[:, x : x + width]


#: name: (how many cuts there are, what becomes of frame n of a clip, given that of another).
EDITS = {
    "none": (0, lambda n, own, _: own),
    "exposures of 0.75 to 1.2": (0, lambda n, own, _: own * (0.75, 1.2, 0.9, 1.1, 1.0)[n % 5]),
    "a black frame": (0, lambda n, own, _: own * (n != 9)),
    "a flash": (0, lambda n, own, _: own * (1 + (n == 9)) + 40 * (n == 9)),
    "a flash that burns out, and dies away": (
        0,
        lambda n, own, _: own + (3 * own + 120) * {9: 1, 10: 0.6, 11: 0.3, 12: 0.1}.get(n, 0),
    ),
    "a fast pan": (0, _pan),
    "a fade out and in": (0, lambda n, own, _: own * min(1, abs(n - 14) / 10)),
    "a cut": (1, lambda n, own, other: own if n < 9 else other),
    "a dissolve of 6 frames": (1, _dissolve(6)),
    "a dissolve of 24 frames": (1, _dissolve(24)),
}


def right_cuts(clips, edit):
    """In how many of the clips the number of cuts is right, once they are edited."""
    (cuts, change), rng, right = EDITS[edit], np.random.default_rng(0), 0
    for own, other in pairwise([*clips.values(), next(iter(clips.values()))]):
        pairs = enumerate(zip(np.float32(own), np.float32(other), strict=True))
        frames = (exposed(change(n, *pair), rng, noise=1) for n, pair in pairs)
        right += sum(seg.cut for seg in segem.segment_video(frames, 4, features="color")) == cuts
    return right


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_row("a time-lapse, worst of 3", "error of the share", "in grey", "cuts")
    for by, stored in ((by, stored) for by in ("regions", "pixels") for stored in (False, True)):
        runs = np.array([[share_error(by, stored, g, seed) for seed in range(3)] for g in (0, 1)])
        errors = (f"{100 * error:.2f} points" for error in runs[..., 0].max(1))
        print_row(f"by {by}{', a stored model' * stored}", *errors, int(runs[..., 1].sum()))
    errors = (max(growth_error(ground, k) for ground in real_grounds()) for k in (2, "auto"))
    print_row("from bare ground, k = 2 and auto", *(f"{100 * e:.2f} points" for e in errors))
    wells = sorted(dataset("specimens/nuclei_dsb2018/images").iterdir())[4:24:2]
    errors = ([bleaching_error(path, stored) for path in wells] for stored in (False, True))
    changes = (f"{np.median(some):.1%}, at most {max(some):.1%}" for some in errors)
    print_row("areas, as nuclei bleach to a quarter; with a stored model", *changes)
    for by in ("regions", "pixels"):
        drifts = (f"{drift(by, photo):.2%}" for photo in ("coffee", "astronaut", "chelsea"))
        print_row(f"drift over 600 frames, by {by}", *drifts)
    covering = eval_bsds.score(first_frame, list(eval_bsds.photos("val")))[0]
    print_row("BSDS500 val as first frames: covering", f"{covering:.3f}")
    changes, overlap = along_the_flow(davis())
    print_row("DAVIS: labels that change along the flow; J", f"{changes:.2%}", f"{overlap:.3f}")
    clips = {
        name: [frame[::2, ::2] for frame in frames] for name, frames in davis(count=30).items()
    }
    for edit in EDITS:
        print_row(f"DAVIS with {edit}: cuts right", f"{right_cuts(clips, edit)} of {len(clips)}")
