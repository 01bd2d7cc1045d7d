"""Following a first mask: python scripts/eval_following.py [--deep] [davis] [box] [hidden] [staged]

J is the intersection over union. As in DAVIS 2016, a clip's first and last frame are not scored.
The nets have learnt from the even clips, and from scenes staged with other photos than these.
"""

import time
import warnings

import _objects
import _staged
import numpy as np
from _common import ARGUMENTS, DEEP, print_row
from eval_moving import jaccard

import segem

STAGED = 40


def scores(frames, masks, deep=DEEP, **start):
    """J in each frame but the first and the last."""
    results = segem.follow(frames, deep=deep, **start or {"mask": masks[0]})
    return [jaccard(seg.labels == 2, mask) for seg, mask in zip(results, masks, strict=True)][1:-1]


def from_mask(frames, masks):
    return np.mean(scores(frames, masks))


def from_box(frames, masks):
    return np.mean(scores(frames, masks, box=_objects.box_around(masks[0])))


def after_hiding(frames, masks):
    """In the last quarter of the clip, after a post has hidden the object in its middle."""
    post = frames[0][::-1, :, ::-1]
    frames, masks = zip(
        *_staged.behind_a_post(frames, masks, post, np.random.default_rng(0)), strict=True
    )
    return np.mean(scores(frames, masks)[-len(frames) // 4 :])


def print_davis(score):
    print_row("clip", "J", "CPU ms a frame")
    found = []
    for name, frames, masks in _staged.davis():
        start = time.process_time()
        found.append(score(frames, masks))
        print_row(
            name, f"{found[-1]:.3f}", f"{1000 * (time.process_time() - start) / len(frames):.0f}"
        )
    for name, part in (("all", found), ("even: learnt from", found[::2]), ("odd", found[1::2])):
        print_row(name, f"{np.mean(part):.3f}", "")


if __name__ == "__main__":
    warnings.simplefilter("ignore", segem.SegemWarning)
    for name in ARGUMENTS or ["davis"]:
        if name == "staged":
            stage = _staged.Stage("val", 1)
            print_row("staged", f"{np.mean([from_mask(*stage.clip()) for _ in range(STAGED)]):.3f}")
        else:
            print_davis({"davis": from_mask, "box": from_box, "hidden": after_hiding}[name])
