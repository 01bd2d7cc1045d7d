"""Escaping local optima by split-and-merge moves (after Ueda, Nakano, Ghahramani & Hinton 2000).

EM cannot carry a component from where there are too many to where there are too few. A move
merges two components and splits a third. Moves are tried on a sample, so they cost little.
`escape` looks for them after a fresh start, and `recover` after a warm one.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from segem.mixture._em import EM, Fit
from segem.mixture._m_step import Rules
from segem.mixture._parameters import Parameters, outer
from segem.mixture._points import Points
from segem.mixture._starts import sample_size

_MOVES_TRIED = 3  # before the search gives up
_TRIAL_PASSES = 25
_TRIAL_TOL = 1e-3


def escape(em: EM, points: Points, fit: Fit, rng: np.random.Generator) -> Fit:
    """Carry a converged fit on from a better arrangement of its components, if one is found."""
    if fit.converged and len(fit.parameters) > 2 and len(fit.history) < em.max_iter:
        better = _search(em, points.sample(sample_size(len(fit.parameters)), rng), fit.parameters)
        if better:
            _carry_on(em, points, fit, better)
    return fit


def _search(em: EM, sample: Points, parameters: Parameters) -> Parameters | None:
    rules, k = em.rules, len(parameters)
    trial = _trial_em(em)
    # A move must gain more than one component could by fitting noise.
    margin = max(_TRIAL_TOL, rules.n_parameters(1) / len(sample))
    best = first = trial.run(sample, Fit(parameters))

    def beats_best(fit: Fit) -> bool:
        # Collapsing onto a few points, or onto a tied value, gains likelihood and means nothing.
        lightest = min(best.parameters.weights.min(), 2 * (len(rules.scale) + 1) / len(sample))
        return (
            fit.history[-1] > best.history[-1] + margin
            and fit.parameters.weights.min() >= max(lightest, em.trim)
            and rules.flat_directions(fit.parameters) / k
            <= np.ceil(rules.flat_directions(best.parameters) / k)
        )

    for _ in range(k):
        moves = islice(_moves(sample, best.parameters, rules), _MOVES_TRIED)
        winner = next(filter(beats_best, (trial.run(sample, Fit(move)) for move in moves)), None)
        if winner is None:
            break
        best = winner
    return None if best is first else best.parameters


def _moves(sample: Points, parameters: Parameters, rules: Rules) -> Iterator[Parameters]:
    """Rearranged parameters, the most promising first."""
    k, splits = len(parameters), _best_splits(sample, parameters, rules)
    gains = np.array([gain for gain, _ in splits])
    pairs = np.column_stack(np.triu_indices(k, 1))
    losses = _merge_losses(parameters, pairs)
    cheapest = np.argsort(losses)[:k]
    promise = gains - losses[cheapest, None]
    for rank in np.argsort(-promise, axis=None):
        pair, third = pairs[cheapest[rank // k]], rank % k
        halves = splits[third][1]
        if halves and third not in pair:
            others = parameters[np.setdiff1d(np.arange(k), [*pair, third])]
            yield rules.enforce(others + parameters[pair].collapsed() + halves, parameters)


# In nats for each point of an average component. Parting two clusters that lie five deviations
# apart gains about 0.6; tiling a uniform cloud in another way seldom gains this much.
_WORTHWHILE = 0.15


def recover(em: EM, points: Points, fit: Fit, before: Parameters, rng: np.random.Generator) -> None:
    """Carry on a fit that started from `before`, if spare components are needed elsewhere.

    While a cluster is away, its component shares another or lies dormant. When it returns, EM
    stretches the nearest component over it. A warm start is wanted for its continuity, so a move is
    made only if it parts separate clusters, and the numbering is kept.
    """
    k = len(fit.parameters)
    if k == 1 or not fit.converged or len(fit.history) >= em.max_iter:
        return
    sample, best = points.sample(sample_size(k), rng), fit.parameters
    for _ in range(k - 1):
        if not (better := _improved(em, sample, best)):
            break
        best = better
    if best is not fit.parameters:
        _carry_on(em, points, fit, _numbered_like(before, best))


def _improved(em: EM, sample: Points, parameters: Parameters) -> Parameters | None:
    """The moves that look good are tried together: with a tied covariance, none pays alone."""
    rules, k, guess = em.rules, len(parameters), parameters
    for _ in range(k - 1):
        if not (moved := _moved(sample, guess, rules)):
            break
        guess = moved
    if guess is parameters:
        return None
    trial = _trial_em(em).run(sample, Fit(rules.enforce(guess, parameters)))
    gain = trial.history[-1] - sample.statistics(parameters, em.hard).log_likelihood
    noise = rules.n_parameters(1) / len(sample)  # what one component could gain by fitting it
    # Collapsing onto a tied value gains likelihood and means nothing.
    collapsed = rules.flat_directions(trial.parameters) / k > np.ceil(
        rules.flat_directions(parameters) / k
    )
    return trial.parameters if gain > max(_WORTHWHILE / k, noise) and not collapsed else None


def _moved(sample: Points, parameters: Parameters, rules: Rules) -> Parameters | None:
    """Free the component that is least needed, and split one that gains more than that loses.

    Both are measured in the likelihood of hard labels. By that, splitting a single cluster of any
    ordinary shape gains nothing, and merging two components that share one loses nothing.
    """
    pairs = np.column_stack(np.triu_indices(len(parameters), 1))
    losses = _merge_losses(parameters, pairs) - _label_cost(parameters.weights[pairs])
    merged = parameters.joined(*pairs[losses.argmin()])
    # A component that covers all the points is round in standard units: its axes say nothing.
    splits = _best_splits(sample, merged, rules, by_feature=True)
    fewest = 2 * (len(rules.scale) + 1) / len(sample)  # a few stray points are no cluster
    gains = [
        (gain - _label_cost(halves.weights), c, halves)
        for c, (gain, halves) in enumerate(splits)
        if halves and halves.weights.min() >= fewest
    ]
    if not gains or max(gains)[0] <= max(losses.min(), 0):
        return None
    _, c, halves = max(gains)
    halves = replace(halves, covariances=rules.floor(halves.covariances))
    return merged[:c] + halves + merged[c + 1 :]


def _label_cost(weights: np.ndarray) -> np.ndarray:
    """The nats that it takes to tell the points of two components, (..., 2), apart."""
    weights = weights + np.finfo(float).tiny
    return -np.sum(weights * np.log(weights / weights.sum(-1, keepdims=True)), -1)


def _numbered_like(before: Parameters, after: Parameters) -> Parameters:
    """`after`, in the order of the components that they most resemble. Heavy ones count most."""
    from scipy.optimize import linear_sum_assignment

    distances = (before + after).distances()[: len(before), len(before) :]
    return after[linear_sum_assignment(before.weights[:, None] / (1 + distances), maximize=True)[1]]


_SPLIT_AXES = 4  # the longest axes of a component, along which a split is looked for


def _carry_on(em: EM, points: Points, fit: Fit, guess: Parameters) -> None:
    """Run `fit` on from `guess`, unless all the points like that less than the sample did."""
    em.attempt(points, fit, guess)
    em.report(fit)
    em.run(points, fit, fit.history[-1])


def _trial_em(em: EM) -> EM:
    """The short, silent EM that tries a move."""
    return EM(em.rules, _TRIAL_TOL, _TRIAL_PASSES, hard=em.hard)


def _best_splits(
    sample: Points, parameters: Parameters, rules: Rules, *, by_feature: bool = False
) -> list[tuple[float, Parameters | None]]:
    """For each component, the likely gain of splitting it, and the halves if it has any.

    Cuts are tried across its longest axes, and with `by_feature` across each feature too.
    """
    owners = sample.assign(parameters)
    rows, weights = sample.units.standardise(sample.rows), sample.weights()
    return [
        _best_split(rows[members], weights[members], parameters[[c]], rules, by_feature)
        for c in range(len(parameters))
        for members in [(owners == c) & (weights > 0)]
    ]


def _merge_losses(parameters: Parameters, pairs: np.ndarray) -> np.ndarray:
    """How much likelihood each merge would lose at most (Runnalls 2007)."""
    a, b = parameters[pairs[:, 0]], parameters[pairs[:, 1]]
    total = a.weights + b.weights + np.finfo(float).tiny
    share = (a.weights / total)[:, None, None]
    pooled = share * a.covariances + (1 - share) * b.covariances
    # The gap between the means enters by the determinant lemma: it may dwarf the covariances.
    gap = (a.means - b.means)[..., None]
    stretch = np.log1p(share * (1 - share) * gap.mT @ np.linalg.solve(pooled, gap))[:, 0, 0]

    def cost(weights: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        return weights * np.linalg.slogdet(covariances)[1] / 2

    apart = cost(a.weights, a.covariances) + cost(b.weights, b.covariances)
    return cost(total, pooled) + total * stretch / 2 - apart


def _best_split(
    rows: np.ndarray, weights: np.ndarray, component: Parameters, rules: Rules, by_feature: bool
) -> tuple[float, Parameters | None]:
    """Cut a component's rows across the axis that parts them best: (likely gain, the halves)."""
    if len(rows) < 4:
        return -np.inf, None
    rows = rows - np.average(rows, 0, weights)
    scatter = (rows.T * weights) @ rows
    axes = np.linalg.eigh(scatter)[1].T[-_SPLIT_AXES:]
    if by_feature:
        axes = np.vstack([axes, np.eye(len(scatter))])
    explained, side = max((_best_cut(rows @ axis, weights) for axis in axes), key=lambda c: c[0])
    if explained == 0:
        return -np.inf, None
    shares = np.array([weights[side].sum(), weights[~side].sum()]) / weights.sum()
    offsets = np.array([np.average(rows[half], 0, weights[half]) for half in (side, ~side)])
    spreads = np.array(
        [np.atleast_2d(np.cov(rows[h].T, aweights=weights[h], bias=True)) for h in (side, ~side)]
    )
    halves = Parameters(
        component.weights * shares,
        component.means + offsets * rules.scale,
        spreads * outer(rules.scale),
    )
    return -component.weights[0] * np.log(max(1 - explained, 1e-6)) / 2, halves


def _best_cut(positions: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """Otsu's threshold on centred positions: (the share of variance it explains, one side)."""
    order = np.argsort(positions)
    mass = np.cumsum(weights[order], dtype=float) / weights.sum(dtype=float)
    moment = np.cumsum((weights * positions)[order]) / weights.sum()
    between = moment[:-1] ** 2 / np.maximum(mass[:-1] * (1 - mass[:-1]), 1e-12)
    side = positions <= positions[order[between.argmax()]]
    variance = np.average(positions**2, weights=weights)
    return (between.max() / variance if variance > 1e-12 and not side.all() else 0.0), side
