"""The start from a box and clicks by regions, where they mean "this object"."""

from dataclasses import replace

import cv2
import numpy as np

from segem._core import OBJECT, REST, FeatureMap, Grid, Model, Pointing, Prompts, Settings
from segem._ops import DomainTransform, Geodesic, blur, coverage, padded, softmax, sum_by
from segem._pipeline._fit_marks import fit_marks
from segem._pipeline._infer import infer
from segem._pipeline._priors import CERTAIN, fixed
from segem._pipeline._state import State
from segem._regions import Scene, Seeds, box_coverage, object_shares

# Tuned on objects in BSDS500 train and in every second DAVIS clip. Lengths are in grid pixels.
_STEPS = 3
_EVIDENCE_CAP = 8.0
_REGIONS, _BLUR, _DOUBT = 3.0, 0.8, 0.01
_STRENGTH, _SIGMA_SPACE, _SIGMA_RANGE = 10.0, 5.0, 60.0
_SAMPLE, _AROUND = 2000, 101  # pixels of each class, from within windows of this side on the object
# A click settles its own patch: as far as this over even colour, or up to such a change of colour.
_CLICK, _CLICK_REACH, _CLICK_CONTRAST = 40.0, 6, 25.0


def from_pointing(
    features: FeatureMap, settings: Settings, prompts: Prompts, scene: Scene
) -> State:
    """The regions' learnt odds are a prior, and teach the mixture. EM settles single pixels."""
    grid, box = features.grid, _box_on(features.grid, prompts.pointing)
    strokes = _strokes(prompts, grid)
    votes = strokes + clicks_on_grid(prompts.pointing, grid)
    first = 0 * votes if box is not None else _first_votes(prompts, strokes, grid)
    shares = object_shares(scene, Seeds.of(scene, box, first))
    within = votes if box is None else votes * (box_coverage(box, grid.shape) > 0)[..., None]
    if (within != first).any():
        shares = object_shares(scene, Seeds.of(scene, box, within), shares)
    if (votes != within)[..., 1].any():  # what is added beyond the box is found as if without one
        shares = object_shares(scene, Seeds.of(scene, None, votes), shares)

    shares = shares[scene.labels]
    odds = _REGIONS * blur(np.log((shares + _DOUBT) / (1 - shares + _DOUBT)), _BLUR)
    odds += _settled(features, prompts, shares > 0.5)
    is_marked = strokes.any(2)
    odds[is_marked] = CERTAIN * np.sign(strokes[is_marked, 1] - strokes[is_marked, 0])
    known = np.dstack([0 * odds, odds])
    q = softmax(known)

    around = features.weights * cv2.blur(q[..., 1], (_AROUND, _AROUND)).clip(1e-6)
    neighbours = DomainTransform(features.smooth_guide, _SIGMA_SPACE, _SIGMA_RANGE)
    strength = np.float32(settings.smooth * _STRENGTH)
    return State(
        features,
        fit_object(features, settings, q * around[..., None]),
        q,
        priors=(fixed(known), lambda q: strength * neighbours(q)),
        rates=(0.0,) * _STEPS,
        names_labels=True,
        prompts=prompts,
    )


def with_corrections(state: State, prompts: Prompts, scene: Scene) -> State:
    """Where scribbles lead, the box only bounds the object, and clicks correct their answer."""
    pointing, grid, labels = prompts.pointing, state.features.grid, scene.labels
    is_object = (state.model.codes == OBJECT).astype(np.float32)
    turned = np.zeros(grid.shape, np.float32)
    if pointing.clicks:
        state = infer(state)
        held = sum_by(labels, state.q @ is_object[:, None], len(scene.areas))[:, 0]
        before = (held / np.bincount(labels.ravel())).astype(np.float32).clip(0, 1)
        seeds = Seeds.of(scene, None, _strokes(prompts, grid) + clicks_on_grid(pointing, grid))
        after = object_shares(scene, seeds, before)
        turned = ((after > 0.5).astype(np.float32) - (before > 0.5))[labels]
        state = replace(state, rates=(0.0,) * _STEPS)
    odds = _CLICK * turned + _settled(state.features, prompts, turned > 0)
    return replace(state, priors=(*state.priors, fixed(odds[..., None] * is_object)))


def _box_on(grid: Grid, pointing: Pointing) -> np.ndarray | None:
    scales = np.divide(grid.shape, grid.image)[::-1]
    return None if pointing.box is None else np.tile(scales, 2) * pointing.box


def _place(grid: Grid, point: tuple[int, int]) -> tuple[int, int]:
    rows, columns = grid.over(np.array([point[1] * grid.image[1] + point[0]]))
    return int(rows[0]), int(columns[0])


def _strokes(prompts: Prompts, grid: Grid) -> np.ndarray:
    """(h, w, 2): the share of each grid pixel that is marked as the rest, and as the object."""
    strokes = np.zeros((*grid.shape, 2), np.float32)
    for code in prompts.codes:
        strokes[..., int(code == OBJECT)] += coverage(prompts.marks == code, grid.shape)
    return strokes


def clicks_on_grid(pointing: Pointing, grid: Grid) -> np.ndarray:
    """(h, w, 2): how many clicks of each kind fall on each grid pixel."""
    counts = np.zeros((*grid.shape, 2), np.float32)
    for point, label in pointing.clicks:
        counts[_place(grid, point)][label - REST] += 1
    return counts


def _first_votes(prompts: Prompts, strokes: np.ndarray, grid: Grid) -> np.ndarray:
    """Without a box, what names the object: its strokes, or else the first click."""
    if OBJECT in prompts.codes:
        return strokes
    return clicks_on_grid(Pointing(inside=prompts.pointing.inside[:1]), grid)


def _settled(features: FeatureMap, prompts: Prompts, claimed: np.ndarray) -> np.ndarray:
    """(h, w) log odds of the object: as each click says around it, and none outside the box.

    But where the user has overstepped the box, it does not hold against what is `claimed`.
    """
    grid, pointing = features.grid, prompts.pointing
    odds = np.zeros(grid.shape, np.float32)
    if (box := _box_on(grid, pointing)) is not None:
        beyond = box_coverage(box, grid.shape) == 0
        odds[beyond & ~(claimed & prompts.oversteps_box)] = -CERTAIN
    for point, label in pointing.clicks:
        y, x = _place(grid, point)
        around, spot = padded((slice(y, y + 1), slice(x, x + 1)), _CLICK_REACH, grid.shape)
        seed = np.zeros(odds[around].shape, bool)
        seed[spot] = True
        distances = Geodesic(features.guide[around] / _CLICK_CONTRAST, 1 / _CLICK_REACH)(seed)
        odds[around] += (1 if label == OBJECT else -1) * _CLICK * (1 - distances).clip(0)
    return odds


def fit_object(features: FeatureMap, settings: Settings, weights: np.ndarray) -> Model:
    """A few Gaussians for the rest and for the object, from their (h, w, 2) sample weights."""
    rows, marked = features.values.reshape(-1, features.values.shape[2]), {}
    for code in (REST, OBJECT):
        totals = np.cumsum(weights[..., code - REST] + 1e-12 * features.area, dtype=float)
        evenly = (np.arange(_SAMPLE) + 0.5) / _SAMPLE
        marked[code] = rows[np.searchsorted(totals, totals[-1] * evenly)]
    model = fit_marks(marked, np.vstack(list(marked.values())), settings, features.transform)
    return replace(model, evidence_cap=_EVIDENCE_CAP)
