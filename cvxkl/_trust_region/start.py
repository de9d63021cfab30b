"""What a run needs of its problem and its start, and the errors that say so."""

from typing import Any

import numpy as np

from cvxkl._canon.write_back import preserved, set_value
from cvxkl._expressions.evaluation import sides_of, violations
from cvxkl._expressions.spelling import spelled, subscript
from cvxkl._model.arrays import TINY, Array

# A start may come from a conic solver, or from single precision.
START_TOLERANCE = 1e-7


def distribution(problem: Any) -> Any:
    """The Variable that the steps move."""
    variables = problem.objective.variables() or problem.variables()
    if len(variables) != 1:
        raise ValueError(
            f"trust_region moves one distribution, but the objective has {len(variables)} "
            "Variables. Write it in one Variable; the constraints may use others."
        )
    return variables[0]


def checked_start(start: Any, variable: Any) -> Array:
    """A flat copy of the start."""
    values = np.asarray(start)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"`start` must be an array of real numbers; got {start!r:.80}.")
    if values.shape != variable.shape:
        raise ValueError(
            f"`start` has shape {values.shape}, but the Variable has shape {variable.shape}. "
            "Give one weight for each of its entries."
        )
    x = values.astype(float).ravel()
    valid = np.isfinite(x) & (x >= 0)
    if not valid.all():
        first = int(valid.argmin())
        raise ValueError(
            f"{entry(first, variable.shape)} is {x[first]:g}. "
            "Start from finite, nonnegative weights."
        )
    if not x.any():
        raise ValueError("`start` is all zero, so there is no mass to move. Give it some weight.")
    return x


def entry(index: int, shape: tuple[int, ...]) -> str:
    return f"start{subscript(index, shape)}"


def zero_error(index: int, shape: tuple[int, ...], who: str) -> ValueError:
    return ValueError(
        f"{entry(index, shape)} is zero, but {who} needs mass there, and no step of finite KL can "
        "move a weight off zero. Give it a small positive weight, or constrain it to be zero."
    )


def breach_error(problem: Any, variable: Any, x: Array) -> ValueError:
    """Name the guardrail that the start breaks by most."""
    worst, culprit = 1e-10, "the Variable's own bounds, or a constraint on other Variables"
    for number, constraint in enumerate(problem.constraints):
        if all(other is variable for other in constraint.variables()):
            with preserved(problem):
                violation, size = _violation(constraint, variable, x)
            if (amount := violation.max(initial=0.0)) > worst * size:
                where = subscript(int(violation.argmax()), violation.shape)
                culprit = f"constraint {number}, `{spelled(constraint)}`, by {amount:.3g}"
                culprit += f" at entry {where}" if violation.size > 1 else ""
                worst = amount / size
    zeros = np.flatnonzero(x == 0)
    hint = (
        f" {entry(zeros[0], variable.shape)} is zero, and steps keep zeros." if len(zeros) else ""
    )
    return ValueError(
        f"The start breaks the guardrails: it violates {culprit}.{hint} Start from a feasible "
        "point, such as the minimiser of cvxkl.kl(w, prior) under the same constraints."
    )


def _violation(constraint: Any, variable: Any, x: Array) -> tuple[Array, float]:
    """A constraint's violation at `x`, and the size of its sides there and at a point nearby."""
    size = TINY
    for point in (x * (1 + 0.5 * probe_direction(len(x))), x):
        set_value(variable, point.reshape(variable.shape))
        for values in map(np.abs, sides_of(constraint)):
            size = max(size, float(np.max(values, where=np.isfinite(values), initial=0.0)))
    return np.nan_to_num(violations(constraint), nan=np.inf), size


def probe_direction(size: int) -> Array:
    """Numbers from -1 to 1 that follow no pattern a model is likely to have."""
    return np.cos(2.4 * np.arange(size))
