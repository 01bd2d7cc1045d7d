"""Fit the nets that weigh `segem follow`'s cues: python scripts/fit_following.py [plain] [deep]

They learn from every second DAVIS clip, forwards and backwards, and from scenes staged with
BSDS500 train. In each round the last nets follow the objects, so that the next ones learn to mend
their own mistakes (DAgger: Ross, Gordon & Bagnell 2011). The deep nets start from the plain ones.
"""

import sys

import _staged
import cv2
import numpy as np

from segem._inference import as_points
from segem._motion._following._cues import ODDS_FILE, STEPS, learnt
from segem._motion._following._prompts import settings_for
from segem._motion._following._roi import Observation
from segem._motion._following._target import Target, transform_for
from segem._ops import Net, blur
from segem.io import read_image

HIDDEN_UNITS, DECAY, BATCH, UPDATES = 48, 0.03, 1024, 8000
ROUNDS = {"plain": (12, 30, 50, 50, 50), "deep": (6, 6)}  # the staged clips in each
PIXELS = 500  # of each frame
LOST, PATIENCE = 0.4, 4  # an object with a lower J for so many frames is given anew
STAGED = 0.4  # what a staged frame weighs, beside a real one


def clips(stage, staged, turn):
    """Yield (frames, masks, weight). From round to round, DAVIS is played in other ways."""
    for number, (_, frames, masks) in enumerate(_staged.davis(0)):
        order = np.s_[:: (1, -1, -2, 2)[(turn + number) % 4]]
        yield frames[order], masks[order], 1.0
        if staged > 20:
            order, photo = np.s_[:: (-2, 2)[turn % 2]], stage.photos[7 * turn + number]
            hidden = _staged.behind_a_post(frames[order], masks[order], photo, stage.rng)
            yield *zip(*hidden, strict=True), 1.0
    for _ in range(staged):
        yield *stage.clip(), STAGED


def lessons(frames, masks, weight, nets, deep, rng):
    """Follow an object. Yield, for each frame, rows for each net: cues, evidence, truth, weight."""
    sources, settings = [read_image(frame) for frame in frames], settings_for(deep)
    transform = transform_for(sources[0], settings)
    target, failures = Target(masks[0], sources[0], settings, transform), 0
    for source, mask in zip(sources[1:], masks[1:], strict=True):
        model, detection = target._model, target.seek(source, nets)
        if not detection:
            continue
        roi, found = detection.view.roi, detection.view.mask
        truth, points = Observation.of(mask, roi), as_points(roi.color)
        evidence = model.evidence(points, model.log_likelihood(points))

        # Most pixels are easy. The hard ones are drawn more often, and so weigh less.
        chances = 0.03 + blur(np.abs(found - truth.mask), 2).ravel() + 0.05 * truth.mask.ravel()
        chosen = rng.choice(chances.size, PIXELS, p=chances / chances.sum(dtype=float))
        area = max(truth.mask.sum(), 0.08 * chances.size)
        weights = weight * chances.sum() / chances[chosen] / area
        rest = np.diff(evidence[chosen])[:, 0], truth.mask.ravel()[chosen], weights
        yield [np.float32([*cues[:, chosen], *rest]).T for cues in detection.prior.inputs]

        common = np.sum(detection.view.core & truth.core) * roi.stride.prod()
        union = mask.sum() + detection.view.area - common
        failures = (failures + 1) * (common < LOST * union - 10)
        if failures >= PATIENCE and mask.sum() > masks[0].sum() / 2:
            target, failures = Target(mask, source, settings, transform), 0
        else:
            target.accept(detection, detection.view)


def fit_net(rows, start, rng):
    """AdamW on the weighted cross-entropy. The evidence is an offset that the net adds to."""
    cues, (evidence, truth, weights) = rows[:, :-3], rows[:, -3:].T
    mean, deviation = cues[::20].mean(0), cues[::20].std(0) + 0.05
    hidden = np.float32(rng.normal(0, 0.1, (cues.shape[1] + 1, HIDDEN_UNITS)))
    output = np.float32(rng.normal(0, 0.1, HIDDEN_UNITS + 1))
    if start:  # cues that it has not seen count for nothing at first
        hidden[:], output[:] = 0, start.output
        hidden[: len(start.hidden) - 1] = start.hidden[:-1]
        hidden[-1] = start.hidden[-1] + mean @ hidden[:-1]
        hidden[:-1] *= deviation[:, None]
    moments = [np.zeros((2, *array.shape), np.float32) for array in (hidden, output)]
    updates = UPDATES // 4 if start else UPDATES  # it has fewer frames, and would learn them
    for update in range(updates):
        some = rng.integers(len(rows), size=BATCH)
        inputs = np.insert((cues[some] - mean) / deviation, cues.shape[1], 1, 1)
        units = np.insert(np.maximum(inputs @ hidden, 0), HIDDEN_UNITS, 1, 1)
        errors = (1 + np.tanh((units @ output + evidence[some]) / 2)) / 2 - truth[some]
        errors *= weights[some]
        slopes = inputs.T @ (np.outer(errors, output[:-1]) * (units[:, :-1] > 0)), errors @ units
        rate = 0.005 * min(update / 100, 1 - update / updates)
        for array, slope, (first, second) in zip((hidden, output), slopes, moments, strict=True):
            first += 0.1 * (slope - first)
            second += 0.01 * (slope**2 - second)
            array -= rate * (first / (np.sqrt(second) + 1e-8) + DECAY * array)
    hidden[:-1] /= deviation[:, None]
    hidden[-1] -= mean @ hidden[:-1]
    return Net(hidden, output)


def fit(kind):
    rng, stage, deep = np.random.default_rng(0), _staged.Stage("train", 0), kind == "deep"
    starts = learnt(False) if deep else [None] * STEPS
    if deep:
        nets = [lambda cues, net=net: net(cues[: len(net.hidden) - 1]) for net in starts]
    else:  # at first, each pixel follows its neighbours
        nets = [lambda cues: 10 * cues[0] - 5] * STEPS
    rows = []
    for turn, staged in enumerate(ROUNDS[kind]):
        for clip in clips(stage, staged, turn):
            rows += lessons(*clip, nets, deep, rng)
        steps = zip(zip(*rows, strict=True), starts, strict=True)
        nets = [fit_net(np.vstack(own), start, rng) for own, start in steps]
        if not deep and not turn:  # no net makes those mistakes
            rows.clear()
        print(f"{kind}: round {turn + 1}", flush=True)
        write(kind, nets)


def write(kind, nets):
    """Keep the stored nets of the other kind."""
    arrays = dict(np.load(ODDS_FILE)) if ODDS_FILE.exists() else {}
    for step, net in enumerate(nets):
        arrays |= {f"{kind}.{step}.{name}": array for name, array in vars(net).items()}
    np.savez_compressed(ODDS_FILE, **arrays)


if __name__ == "__main__":
    cv2.setNumThreads(1)
    for kind in sys.argv[1:] or ["plain", "deep"]:
        fit(kind)
