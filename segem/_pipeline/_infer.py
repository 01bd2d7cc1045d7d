"""Mean-field EM: the one loop in which the features and every prior meet."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from segem._core import Model, Stage, as_points
from segem._ops import log_sum_exp, softmax, winners
from segem._pipeline._m_step import m_step
from segem._pipeline._state import Prior, State
from segem.mixture import Parameters, Points

#: Takes the model and the responsibilities, and gives the points under the light that they imply.
Relight = Callable[[Model, np.ndarray], Points]


@dataclass(frozen=True)
class Step:
    """The model after a step, and the (..., classes) log odds that the step gave."""

    model: Model
    scores: np.ndarray

    @cached_property
    def q(self) -> np.ndarray:
        """The responsibilities."""
        return softmax(self.scores)


def infer(state: State) -> State:
    """Take the state's steps."""
    if not state.rates:
        return state
    features, weights = state.features, state.weights
    if weights is None and any(state.rates):
        weights = features.weights
    points = as_points(features.values, weights)
    steps = mean_field(points, state.model, state.q, state.priors, state.rates)
    for number, step in enumerate(steps, 1):
        shown = (Stage(f"EM step {number}", winners(step.q).copy),) if state.stages else ()
        state = replace(state, model=step.model, q=step.q, stages=state.stages + shown)
    return state


def mean_field(
    points: Points,
    model: Model,
    q: np.ndarray,
    priors: Sequence[Prior],
    rates: Sequence[float],
    *,
    free_shares: bool = False,
    relight: Relight | None = None,
) -> Iterator[Step]:
    """Take a step for each rate, from the (..., classes) responsibilities `q`.

    A step is an E step under the `priors`, an M step that moves the model at its rate, and then
    perhaps a new estimate of the light.
    """
    is_stale, step = True, None
    for rate in rates:
        if is_stale:
            likelihood = log_likelihood(points, model.gaussians, model.classes).reshape(q.shape)
            evidence = as_evidence(likelihood, points, model)
        scores = evidence
        for prior in priors:
            term = prior(step.q if step else q)
            scores = scores if term is None else scores + term
        if rate and points.total_weight:
            log_prior = np.float32(model.temperature) * scores - likelihood
            model = m_step(points, model, log_prior, rate, free_shares)
        step = Step(model, scores)
        if relight:
            points = relight(model, step.q)
        is_stale = bool(rate or relight)
        yield step


def log_likelihood(points: Points, gaussians: Parameters, classes: np.ndarray) -> np.ndarray:
    """(n, classes): the log of each class's density times its share."""
    joints = points.log_joints(gaussians)
    if (classes != np.arange(len(classes))).any():
        joints = np.array([log_sum_exp(joints[classes == c]) for c in range(classes.max() + 1)])
    return joints.T


def as_evidence(likelihood: np.ndarray, points: Points, model: Model) -> np.ndarray:
    """What the features say of each class, in nats."""
    evidence = likelihood
    if model.evidence_cap < np.inf:
        evidence = np.maximum(
            likelihood - likelihood.max(-1, keepdims=True), np.float32(-model.evidence_cap)
        )
    if second := model.color_gaussians:
        colors = as_points(np.ascontiguousarray(points.rows[:, : second.means.shape[1]]))
        evidence = evidence + log_likelihood(colors, second, model.classes).reshape(evidence.shape)
    return evidence if model.temperature == 1 else evidence / np.float32(model.temperature)


def last(steps: Iterator[Step]) -> Step:
    """Take all the steps, and keep only the last."""
    return deque(steps, maxlen=1).pop()
