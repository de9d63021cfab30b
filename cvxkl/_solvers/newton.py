"""Newton's method on the dual: the starts that it tries, in order."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart
from cvxkl._presolve.aliases import substituted
from cvxkl._presolve.conditioning import whitened
from cvxkl._presolve.splits import merged
from cvxkl._solvers.protocol import Algorithm, Iterate, Start
from cvxkl._solvers.second_order import systems
from cvxkl._solvers.second_order.interior import interior_steps
from cvxkl._solvers.second_order.newton_run import NewtonRun

_WARM_STEPS = 25
_COLD_STEPS = 50
_MANY_SLACKS = 150


def objection(model: Model) -> str | None:
    if model.entropic is None:
        return "it has no entropy or KL term"
    return systems.too_large(model)


def iterate(model: Model, start: Start | None, tol: float) -> Iterator[Iterate]:
    conditioned = partial(whitened, solver=partial(_attempts, tol=tol))
    return substituted(model, start, partial(merged, solver=conditioned))


def _attempts(model: Model, start: Start | None, tol: float) -> Iterator[Iterate]:
    """Start warm, then cold, then from the end of an interior path; the caller stops us."""
    if start is not None:
        warm = NewtonRun(model, tol, start)
        if warm.residual < 10:
            yield from islice(warm.steps(), _WARM_STEPS)
    cold = NewtonRun(model, tol, None).steps()
    refused = 0
    for step in islice(cold, 1 if _mostly_linear(model) else _COLD_STEPS):
        yield step
        refused += step.ready
        if step.ready and refused == 2:
            yield from islice(NewtonRun(_reconciled(model, step.x), tol, None).steps(), _WARM_STEPS)
    close = None
    for close in interior_steps(model):
        yield close
    if close is not None:
        yield from islice(NewtonRun(model, tol, Start(close.x, close.y)).steps(), 2 * _COLD_STEPS)
    yield from cold


def _mostly_linear(model: Model) -> bool:
    """Whether slacks with a kink or a bound far outnumber the weights, as in CVaR."""
    if model.m < _MANY_SLACKS:
        return False
    plain = [
        part for part in model.parts[1:] if not isinstance(part, NormPart) and not part.squares
    ]
    return sum(part.size for part in plain) > max(2.5 * model.parts[0].size, _MANY_SLACKS)


def _reconciled(model: Model, x: Array) -> Model:
    """The model with the targets that `x` meets exactly.

    Redundant rows whose targets were rounded disagree slightly. That is within the tolerance,
    but drives their multipliers apart until the duality gap is not.
    """
    activity = model.activity(x)
    low, high = (np.where(model.equality, activity, side) for side in (model.low, model.high))
    return replace(model, low=low, high=high)


NEWTON = Algorithm("newton", iterate, objection, max_iters=1000, patience=None)
