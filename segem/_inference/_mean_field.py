"""Mean-field EM: the one loop in which the features and every prior meet."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from segem._inference._model import Model
from segem._ops import Shape, as_planes, softmax
from segem.mixture import Parameters, Points

#: One term of the log prior, in nats. It takes the current (..., classes) responsibilities, and
#: gives None if it has nothing to say yet.
Prior = Callable[[np.ndarray], np.ndarray | None]
#: A log prior that no evidence outweighs.
CERTAIN = np.float32(1e4)

M = TypeVar("M", bound=Model)


@dataclass(frozen=True)
class Step(Generic[M]):
    """The model after a step, and the (..., classes) log odds that the step gave."""

    model: M
    scores: np.ndarray

    @cached_property
    def q(self) -> np.ndarray:
        """The responsibilities."""
        return softmax(self.scores)


def _same_shares(model: Model, moved: Parameters) -> Parameters:
    """The priors say how likely a class is in each place, and one that is away may yet return."""
    classes, weights = model.classes, moved.weights + 1e-9
    before, after = (np.bincount(classes, x) for x in (model.gaussians.weights, weights))
    return replace(moved, weights=weights * (before / after)[classes])


def mean_field(
    points: Points,
    model: M,
    q: np.ndarray,
    priors: Sequence[Prior],
    rates: Sequence[float],
    *,
    shares: Callable[[M, Parameters], Parameters] = _same_shares,
    correct: Callable[[M, np.ndarray], Points] | None = None,
) -> Iterator[Step[M]]:
    """Take a step for each rate, from the (..., classes) responsibilities `q`.

    A step is an E step under the `priors`, and an M step that moves the model at its rate and
    sets the classes' `shares`. It may then `correct` the points, as for the light that it implies.
    """
    is_stale, step = True, None
    for rate in rates:
        if is_stale:
            likelihood = model.log_likelihood(points).reshape(q.shape)
            evidence = model.evidence(points, likelihood)
        scores = evidence
        for prior in priors:
            term = prior(step.q if step else q)
            scores = scores if term is None else scores + term
        if rate and points.total_weight:
            log_prior = as_planes(np.float32(model.temperature) * scores - likelihood)
            by_gaussian = log_prior.reshape(-1, len(points))[model.classes].T
            statistics = points.statistics(model.gaussians, log_prior=by_gaussian)
            model = replace(model, gaussians=shares(model, model.moved(statistics, rate)))
        step = Step(model, scores)
        if correct:
            points = correct(model, step.q)
        is_stale = bool(rate or correct)
        yield step


def last(steps: Iterator[Step[M]]) -> Step[M]:
    """Take all the steps, and keep only the last."""
    return deque(steps, maxlen=1).pop()


def unknown(shape: Shape, model: Model) -> np.ndarray:
    """The responsibilities before the first step, which then goes by the features alone."""
    return np.broadcast_to(np.float32(0), (*shape, len(model.codes)))


def fixed(log_prior: np.ndarray) -> Prior:
    """A prior that does not depend on the other pixels' labels."""
    return lambda _: log_prior


def potts(neighbours: Callable[[np.ndarray], np.ndarray], strength: Any) -> Prior:
    """A pixel leans towards the labels of its `neighbours`, whose mean that function takes.

    `strength` is the log prior of a label that they all have.
    """

    def prior(q: np.ndarray) -> np.ndarray | None:
        if not any(q.strides) and not q.flat[0]:  # as from `unknown`
            return None
        return neighbours(q) * strength

    return prior
