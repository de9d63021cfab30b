"""Judge an answer on the user's own expressions, entry by entry, with no cvxkl code.

No scale comes from the model as a whole. An entry may be off by as much as a small relative error
in each of the values that it reads could explain, and by no more.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import BinaryOperator, DivExpression

FEASIBILITY = 1e-7  # the relative error that a constraint may blame on each value that it reads


class Verdict(NamedTuple):
    """`name` is "right", "unsettled", "wrong" or "crash", and `reason` is one line."""

    name: str
    reason: str = ""


def attempt(problem: cp.Problem, options: dict[str, Any], judge: Callable[[], str]) -> Verdict:
    """Solve, and ask `judge` for the fault in a status that claims something, or for ""."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if "method" in options:
                warnings.simplefilter("error", RuntimeWarning)
            problem.solve(**options)
    except Exception as error:
        name = "unsettled" if isinstance(error, cp.SolverError) else "crash"
        return Verdict(name, " ".join(f"{type(error).__name__}: {error}".split()))
    if problem.status not in ("optimal", "infeasible", "unbounded"):
        return Verdict("unsettled", f"the status is {problem.status}")
    fault = judge()
    return Verdict("wrong" if fault else "right", fault)


def value_and_error(expression: cp.Expression, vanished: dict[int, Any]) -> tuple[Any, Any]:
    """An expression's value, and how far FEASIBILITY lets each entry of it move.

    `vanished` gives, by a Variable's id, the size below which an entry need only be that small.
    """
    if expression.is_constant() or isinstance(expression, cp.Variable):
        value = expression.value
        least = vanished.get(expression.id, 0.0) if isinstance(expression, cp.Variable) else 0.0
        error = FEASIBILITY * abs(value)
        return value, np.where(abs(value) < least, least, error) if np.any(least) else error
    values, errors = zip(*(value_and_error(arg, vanished) for arg in expression.args))
    value = expression.numeric(list(values))
    if isinstance(expression, AffAtom):
        if isinstance(expression, BinaryOperator | DivExpression):
            factors = zip(expression.args, values, errors)
            errors = [abs(given) if arg.is_constant() else error for arg, given, error in factors]
        return value, abs(expression.numeric(list(errors)))
    # Moving the arguments, not adding up their sizes, keeps a bound that is far off from counting.
    outwards = [
        given if arg.is_constant() else given + np.copysign(error, given)
        for arg, given, error in zip(expression.args, values, errors)
    ]
    with np.errstate(invalid="ignore"):
        moved = np.nan_to_num(abs(expression.numeric(outwards) - value), nan=0.0, posinf=0.0)
    return value, moved + FEASIBILITY * abs(value)


def broken_constraint(
    problem: cp.Problem, vanished: dict[int, Any] | None = None, share: float = 1.0
) -> str:
    """The first entry of a constraint that is off by more than `share` of its error, or ""."""
    for number, constraint in enumerate(problem.constraints):
        excess, allowed = map(np.ravel, value_and_error(constraint.expr, vanished or {}))
        allowed = share * allowed
        if isinstance(constraint, cp.constraints.Equality):
            excess = np.abs(excess)
        for i in np.flatnonzero(~(excess <= allowed) | np.isposinf(excess)):
            return (
                f"entry {i} of constraint {number} is off by {excess[i]:.3g}, "
                f"where {allowed[i]:.3g} is allowed"
            )
    return ""


def misreported_value(problem: cp.Problem, vanished: dict[int, Any] | None = None) -> str:
    """Whether the solver's optimal value is not the objective at its answer, in words, or ""."""
    value, allowed = value_and_error(problem.objective.expr, vanished or {})
    if np.isfinite(value) and abs(problem.solution.opt_val - value) <= allowed:
        return ""
    return f"the value is given as {problem.solution.opt_val:.9g}, but is {np.sum(value):.9g}"
