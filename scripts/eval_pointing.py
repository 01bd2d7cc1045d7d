"""Object IoU from a box and from clicks: python scripts/eval_pointing.py [--deep] [SET ...]

A box is the object's, 5 % wider on each side. Each click goes to the middle of the largest error.
The sets are grabcut, and the two that are held out of the fit beside it: bsds and davis.
"""

import sys
import time

import _objects
import cv2
import numpy as np
from _common import print_row

import segem
from segem._core import OBJECT, Pointing
from segem._methods import Still, checked_settings
from segem.io import read_prompts, read_source

SETS = {
    "grabcut": _objects.grabcut,
    "bsds": lambda: _objects.bsds("val"),
    "davis": lambda: _objects.davis(1),
}


def grabcut(photo, box):
    mask, (x0, y0, x1, y1) = np.zeros(photo.shape[:2], np.uint8), box
    # OpenCV needs some background outside the box.
    rectangle = x0, y0, min(x1 - x0, photo.shape[1] - 1), y1 - y0
    cv2.setRNGSeed(0)
    cv2.grabCut(photo[..., ::-1].copy(), mask, rectangle, None, None, 5, cv2.GC_INIT_WITH_RECT)
    return (mask == cv2.GC_FGD) | (mask == cv2.GC_PR_FGD)


def answering(photo, deep=False):
    """A function from prompts to the object's mask, which studies the photo only once."""
    settings = checked_settings(deep=deep)
    still = Still(read_source(photo, settings.reading), settings)

    def answer(**given):
        prompts = read_prompts(still.source, None, None, pointing=Pointing.checked(**given))
        return still.segment(prompts).labels == OBJECT

    return answer


def answers(answer, truth, box, clicks):
    """Yield the mask from the box, if there is one, and after each click."""
    given, found = {"box": box, "inside": [], "outside": []}, np.zeros(truth.shape, bool)
    if box:
        yield (found := answer(**given))
    for _ in range(clicks):
        kind, point = _objects.next_click(found, truth)
        given[kind].append(point)
        yield (found := answer(**given))


def score(photos, clicks, boxed=True, deep=False):
    """(objects, answers) IoUs: from the box, if there is one, and after each click."""
    rows = []
    for _, photo, truths in photos:
        answer = answering(photo, deep)
        for truth in truths:
            box = _objects.box_around(truth) if boxed else None
            rows.append([_objects.iou(mask, truth) for mask in answers(answer, truth, box, clicks)])
    return np.array(rows)


def from_scratch(photos, method):
    """The mean IoU from a box, and the median CPU time in ms, as text."""
    rows = []
    for _, photo, truths in photos:
        for truth in truths:
            start = time.process_time()
            found = method(photo, _objects.box_around(truth))
            rows.append((_objects.iou(found, truth), time.process_time() - start))
    ious, seconds = np.transpose(rows)
    return f"{ious.mean():.3f}", f"{1000 * np.median(seconds):.0f}"


def main(names, deep):
    def ours(photo, box):
        return segem.segment_image(photo, box=box, deep=deep).labels == OBJECT

    print_row("set", "method", "box", "its median ms", "box and a click", "1 click", "2", "3")
    for name in names:
        photos = list(SETS[name]())
        ious = *score(photos, 1, True, deep).mean(0)[1:], *score(photos, 3, False, deep).mean(0)
        print_row(name, "segem", *from_scratch(photos, ours), *(f"{iou:.3f}" for iou in ious))
        if not deep:
            print_row(name, "cv2.grabCut", *from_scratch(photos, grabcut))


if __name__ == "__main__":
    main([name for name in sys.argv[1:] if name in SETS] or ["grabcut"], "--deep" in sys.argv)
