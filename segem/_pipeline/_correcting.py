"""Prompts that the classes cannot be learnt from. They are laid over another answer instead.

So marks correct a model, and a box finds its object among strokes of other classes.
"""

from dataclasses import replace

import numpy as np

from segem._core import (
    OBJECT,
    REGIONS,
    REST,
    FeatureMap,
    Model,
    Pointing,
    Prompts,
    Result,
    Settings,
    SoftMap,
    Source,
    by_label,
)
from segem._ops import Window, coverage, one_hot, sum_by, winners
from segem._pipeline._decode import GridMap, HardMap
from segem._pipeline._obeying import Patched, among, with_clicks, within_box
from segem._pipeline._overrides import Marked
from segem._pipeline._pointed import clicks_on_grid
from segem._pipeline._run import Run, run
from segem._pipeline._settings import require_pointable
from segem._pipeline._strokes import strokes_on_grid
from segem._pipeline._study import Study
from segem._pipeline._transforms import with_marked_margins
from segem._regions import Scene, Seeds, object_shares
from segem.errors import InputError
from segem.features import extract


def answer(
    source: Source,
    settings: Settings,
    *,
    model: Model | None = None,
    prompts: Prompts | None = None,
    study: Study | None = None,
    features: FeatureMap | None = None,
) -> Run:
    """As `run`, for a still with any prompts."""
    if prompts and model:
        features = with_marked_margins(features or extract(source, model.transform), prompts)
        done = run(source, settings, model=model, features=features)
        return _corrected(done, prompts, study or Study(source, settings))
    if prompts and prompts.pointing and OBJECT not in prompts.codes:
        prompts.pointing.require_object()
        if set(prompts.codes) - {REST}:
            return _one_by_one(settings, prompts, study or Study(source, settings))
    return run(source, settings, model=model, prompts=prompts, study=study, features=features)


def _corrected(done: Run, prompts: Prompts, study: Study) -> Run:
    """A model's answer, where the prompts say nothing else."""
    result, codes = done.result, np.sort(done.result._codes)
    if unknown := {*prompts.codes, *[OBJECT] * bool(prompts.pointing)} - set(codes.tolist()):
        raise InputError(
            f"{study.source.name}: is marked with label {min(unknown)}, which the model does not "
            "have; fit it again with these marks"
        )
    soft: SoftMap = _Finished(result)
    given, boxed = prompts, prompts.pointing.box
    if result.by == REGIONS:
        unboxed = replace(prompts, pointing=Pointing()) if boxed else prompts
        soft, prompts = _with_regions_turned(soft, result, unboxed, study)
        if boxed:
            soft = _Over(soft, _found(given, OBJECT, study).result, codes == OBJECT)
    else:  # a material has no outline to find, so a box only bounds it
        soft = within_box(soft, done.state, given)
    soft = with_clicks(Marked(soft, prompts.marks, codes), done.state, given)
    return replace(done, result=_decoded(result, soft, codes, given))


def _one_by_one(settings: Settings, prompts: Prompts, study: Study) -> Run:
    """Each class is found as one object against the rest. The one pointed at lies on top."""
    codes = np.union1d([REST, OBJECT], prompts.codes)
    require_pointable(settings, int(codes[-1]))
    settings = replace(settings, names=prompts.names or settings.names).named(codes.tolist())
    soft: SoftMap = HardMap(np.zeros(prompts.marks.shape, np.uint8), len(codes))
    for code in (*codes[2:], OBJECT):
        done = _found(prompts, code, study)
        soft = _Over(soft, done.result, codes == code)
    names = by_label(settings.names, codes.tolist())
    result = replace(done.result, _names=names, _options=settings.as_options())
    soft = Marked(soft, prompts.marks, codes)
    return replace(done, result=_decoded(result, soft, codes, prompts))


def _found(prompts: Prompts, code: int, study: Study) -> Run:
    """One class as the object, and all the others as the rest."""
    own, pointing = prompts.marks == code, prompts.pointing
    if code != OBJECT:
        ys, xs = np.nonzero(own)
        pointing = Pointing(inside=((int(xs[len(xs) // 2]), int(ys[len(ys) // 2])),))
    marks = (prompts.marks > 0) * np.uint8(REST) + own * np.uint8(OBJECT - REST)
    settings = replace(study.settings, k=None, names=None, trim=0.0)
    return run(study.source, settings, prompts=Prompts(marks, pointing=pointing), study=study)


def _with_regions_turned(
    soft: SoftMap, result: Result, prompts: Prompts, study: Study
) -> tuple[SoftMap, Prompts]:
    """By regions, a mark that the answer contradicts turns the part that it lies on."""
    features, scene, codes = study._features_by(REGIONS), study.scene, np.sort(result._codes)
    votes = np.zeros((*scene.labels.shape, len(codes)), np.float32)
    if prompts.codes:
        votes[..., np.isin(codes, prompts.codes)], prompts = strokes_on_grid(features, prompts)
    outside, inside = np.moveaxis(clicks_on_grid(prompts.pointing, features.grid), 2, 0)
    votes[..., codes == OBJECT] += inside[..., None]

    # Each region's entry in `allowed`: it stays, or may not be the object, or is of one class.
    allowed = [codes > 0, codes != OBJECT, *np.eye(len(codes), dtype=bool)]
    verdicts = np.zeros(len(scene.areas), np.uint8)
    for n, code in enumerate(codes):
        against = np.delete(votes, n, 2).sum(2) + outside * (code == OBJECT)
        gained, lost = _turned(scene, result.labels == code, np.dstack([against, votes[..., n]]))
        verdicts[lost & (verdicts == 0) & (code == OBJECT)] = 1
        verdicts[gained] = 2 + n
    if not verdicts.any():
        return soft, prompts
    turned = study.source.labelled(
        GridMap.of(features, one_hot(verdicts[scene.labels], len(allowed))).labels
    )
    whole = slice(0, turned.shape[0]), slice(0, turned.shape[1])
    patches = [(whole, turned == n, allowed[n]) for n in np.unique(verdicts) if n]
    return Patched(soft, patches), prompts


def _turned(scene: Scene, mask: np.ndarray, votes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The regions that a mask gains and loses, by (h, w, 2) votes against and for it."""
    held = sum_by(scene.labels, coverage(mask, scene.labels.shape)[..., None], len(scene.areas))
    before = (held[:, 0] / np.bincount(scene.labels.ravel())).astype(np.float32).clip(0, 1)
    seeds = Seeds.of(scene, None, votes)
    was = before > 0.5
    is_contradicted = (seeds.inside & ~was).any() or (seeds.outside & was).any()
    now = object_shares(scene, seeds, before) > 0.5 if is_contradicted else was
    return now & ~was, was & ~now


def _decoded(result: Result, soft: SoftMap, codes: np.ndarray, prompts: Prompts) -> Result:
    source = result._source
    labels = source.labelled(lambda window: codes.astype(np.uint8)[soft.labels(window)])
    source.clear_void(labels)
    return replace(
        result,
        labels=labels,
        k=max(result.k, int(codes[-1])),
        _soft=soft,
        _codes=codes,
        _stages=(),
        _options=result._options | prompts.pointing.as_options(),
        _notes=prompts.doubts + result._notes,
    )


class _Finished:
    """A result as a soft map, whose labels need not be worked out again."""

    def __init__(self, result: Result) -> None:
        self.margin, self._result = result._soft.margin, result
        self._classes = np.sort(result._codes).searchsorted(range(result.k + 1)).astype(np.uint8)

    def labels(self, window: Window) -> np.ndarray:
        return self._classes[self._result.labels[window]]

    def proba(self, window: Window) -> np.ndarray:
        return self._result._proba_of(*window)


class _Over:
    """The `chosen` class is the object that was `found`, and nothing else."""

    def __init__(self, under: SoftMap, found: Result, chosen: np.ndarray) -> None:
        self.margin = max(under.margin, found._soft.margin)
        self._under, self._found, self._chosen = under, found, chosen

    def labels(self, window: Window) -> np.ndarray:
        labels = self._under.labels(window)
        if (wrong := self._chosen[labels]).any():
            labels = np.where(wrong, winners(self._rest(window)), labels)
        return np.where(self._found.labels[window] == OBJECT, int(self._chosen.argmax()), labels)

    def proba(self, window: Window) -> np.ndarray:
        share = self._found._proba_of(*window)[..., 1:]
        return (1 - share) * self._rest(window) + share * self._chosen

    def _rest(self, window: Window) -> np.ndarray:
        return among(self._under.proba(window), ~self._chosen)
