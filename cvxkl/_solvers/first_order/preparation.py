"""Turn a model into a sequence of models on which a first-order algorithm does well."""

import math
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from cvxkl._model.arrays import Array, is_scalar, least, mean
from cvxkl._model.model import Model
from cvxkl._model.parts import EntropicPart
from cvxkl._presolve.aliases import Substitution
from cvxkl._presolve.bands import Bands
from cvxkl._presolve.conditioning import Whitening
from cvxkl._presolve.forcing import ForcingRows
from cvxkl._presolve.splits import fold
from cvxkl._solvers.first_order.ascent import same_sides
from cvxkl._solvers.protocol import Iterate, Start
from cvxkl._solvers.proximal import Proximal
from cvxkl._solvers.scaling import Scales
from cvxkl._solvers.start import cold_start

Method = Callable[[Model, Start | None, float], Iterator[Iterate]]

REDUCTIONS = (fold, Substitution.apply, ForcingRows.apply, Bands.apply, Whitening.apply)
# An entropy is weak if the log weights would spread further than this from their mean.
_COMFORTABLE = 30.0
_COOLING = 4.0
# What a warm stage leaves undone is ever harder to mend in the colder ones.
_STAGE_RESIDUAL, _STAGE_STEPS = 1e-4, 300
_FIRST_STEP_SIZE, _MOST_STEP_SIZE = 3.0, 300.0
_CONTRACTION, _MOST_PROXIMAL_STEPS = 0.25, 2000


def needs_entropy(model: Model) -> str | None:
    """The objection that the first-order algorithms have in common."""
    if model.entropic is None:
        return "it has no entropy or KL term"
    entropy_weight = model.entropic.entropy.cost
    if not (entropy_weight if isinstance(entropy_weight, float) else entropy_weight.min()) > 0:
        return "some weights have entropy only in a constraint, not in the objective"
    return None


def tilts_prior(part: EntropicPart) -> bool:
    """Whether the weights are a prior times `exp(score)`, with no bounds but the prior's zeros."""
    return (
        len(part.terms) == 1
        and not len(part.entropy.rows)
        and isinstance(part.entropy.cost, float)
        and is_scalar(part.entropy.centre, 0.0)
        and not part.floored
        and (not part.capped or bool(np.all((part.upper == 0) | (part.upper == np.inf))))
    )


def prepared(
    model: Model,
    start: Start | None,
    tol: float,
    method: Method,
    handles: Callable[[Model], Array] | None = None,
) -> Iterator[Iterate]:
    """`handles` gives the flat coordinates on which the method needs no proximal term."""
    return epsilon_scaling(
        model, start, tol, partial(_proximal_point, method=method, handles=handles)
    )


def first_multipliers(model: Model, start: Start | None) -> Array:
    if start is None:
        return cold_start(model)
    return model.admissible(start.y)


def epsilon_scaling(
    model: Model, start: Start | None, tol: float, method: Method
) -> Iterator[Iterate]:
    """Approach a weak entropy through stronger ones (epsilon scaling).

    A start is dropped unless one step from it comes close, since it may be far out in logs.
    """
    part = model.entropic
    assert part is not None
    extra, log_prior = _added_entropy(model, part)
    if start is not None:
        warm = method(model, start, tol)
        if (first := next(warm)).residual < 0.3:
            yield first
            yield from islice(warm, _STAGE_STEPS if extra else None)
    entropy_weight, start, before = float(np.min(part.entropy.cost)), None, None
    while extra > entropy_weight:
        for step in islice(
            method(_regularised(model, part, extra, log_prior), start, tol), _STAGE_STEPS
        ):
            # As an answer to the model itself, this step is still far off.
            yield _relabelled(step, extra / entropy_weight)
            if step.residual <= _STAGE_RESIDUAL:
                break
        extra /= _COOLING
        # The multipliers are nearly linear in the weight of a weak entropy, so predict them.
        trend = (
            0.0 if before is None else (step.y - before) / (_COOLING - (extra <= entropy_weight))
        )
        y, before = same_sides(step.y + trend, step.y, ~model.equality), step.y
        start = Start(step.x, y)
    yield from method(model, start, tol)


def is_weak(model: Model) -> bool:
    """Whether the entropy is approached through stronger ones."""
    return bool(model.entropic and _added_entropy(model, model.entropic)[0])


def _added_entropy(model: Model, part: EntropicPart) -> tuple[float, float]:
    """The weight of a KL divergence that would flatten the prior, if any, and its log prior."""
    weight, cost, log_prior = part.entropy.cost, part.living(model.cost[part.columns]), 0.0
    spread = mean(cost) - least(cost)
    if model.budget:
        index, value = model.budget
        typical = model.high[index] / value / part.size - mean(part.entropy.centre)
        log_prior = math.log(typical) if typical > 0 else 0.0
    else:
        spread = max(spread, abs(least(cost)) / 3)
    return (spread / 3 if spread > _COMFORTABLE * least(weight) else 0.0), log_prior


def _relabelled(step: Iterate, residual: float) -> Iterate:
    copied = copy(step)
    copied.residual, copied.ready = residual, False
    return copied


def _regularised(model: Model, part: EntropicPart, extra: float, log_prior: float) -> Model:
    """Add `extra` times the KL divergence to uniform weights of `exp(log_prior)`."""
    cost, own = model.cost.copy(), part.columns
    cost[own] -= extra * (1.0 + log_prior)
    entropy = replace(part.entropy, cost=part.entropy.cost + extra)
    regularised = EntropicPart(own, model.lower[own], model.upper[own], entropy, *part.terms[1:])
    return replace(model, cost=cost, parts=[regularised, *model.parts[1:]])


def _proximal_point(
    model: Model,
    start: Start | None,
    tol: float,
    method: Method,
    handles: Callable[[Model], Array] | None,
) -> Iterator[Iterate]:
    """The proximal point method on the coordinates with no curvature, if there are any."""
    x = np.clip(start.x if start else 0.0, model.lower, model.upper)
    flat, zero = _flat_coordinates(model, handles), np.zeros(model.m)
    if not (proximal := flat.any() and Proximal.around(model, x, zero, Scales(model), flat)):
        yield from method(model, start, tol)
        return
    y, step_size, drift = first_multipliers(model, start), _FIRST_STEP_SIZE, np.inf
    for _ in range(_MOST_PROXIMAL_STEPS):
        goal, before = np.inf, drift
        for step in method(proximal.added(1 / step_size), Start(proximal.centre, y), tol):
            if goal == np.inf:
                drift = step.residual
                goal = max(0.03 * min(drift, 1.0), 0.01 * tol)
            done = step.residual <= goal
            yield step if done and step.ready else _relabelled(step, max(drift, step.residual))
            if done:
                break
        else:
            return
        proximal, y = replace(proximal, centre=step.x), step.y
        # A longer step conditions the dual worse, so it grows only while the centre moves slowly.
        if drift > _CONTRACTION * before:
            step_size = min(1.5 * step_size, _MOST_STEP_SIZE)


def _flat_coordinates(model: Model, handles: Callable[[Model], Array] | None) -> Array:
    flat = model.flat_helpers()
    return flat & ~handles(model) if handles and flat.any() else flat
