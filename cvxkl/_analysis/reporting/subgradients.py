"""The slopes that the duals leave open: of a term at a kink, and of a constraint with no dual.

A name that does not trade feels some share of turnover's price, but the duals do not say which.
So each open part gets its own copy of the weights, in a small problem whose optimum is the known
solution. The dual that ties a copy to the weights is then that part's slope.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxkl._analysis.probing import solve_quietly
from cvxkl._expressions.evaluation import new_problem, substitute
from cvxkl._expressions.gradient import Differentiated
from cvxkl._model.arrays import Array
from cvxkl._solve.options import parse


@dataclass(eq=False)
class OpenPart:
    """A term to minimise; or, with a `sense`, rows that are at their `limit`."""

    title: str
    expression: Any
    sense: str | None = None
    limit: Array | None = None


def gradient(expression: Any, at: Array) -> Array:
    return np.nan_to_num(Differentiated(expression)(at)[1], posinf=0.0, neginf=0.0)


def share_out(
    parts: list[OpenPart],
    flat: Any,
    at: Array,
    balance: Array,
    curvature: Array,
    sizes: Array,
    auxiliary: Array,
) -> list[tuple[str, Array]]:
    """The title and slopes of each part, such that all add up to `-balance`.

    The parts are expressions of the Variable `flat`, whose solution is `at`. The coordinates that
    count are the weights, which have a positive `curvature` and these `sizes`, and those in the
    mask `auxiliary`.
    """
    weights, reads = curvature > 0, {part: _reads(part.expression, at) for part in parts}
    free = np.zeros(len(at), bool)
    for read in reads.values():
        free |= read & (weights | auxiliary) & (read & weights).any()
    if not free.any():
        return []
    centre, own = cp.Variable(int(free.sum())), weights[free]
    objective = balance[free] @ centre
    origin = (at - sizes)[free][own]
    objective += curvature[free][own] @ cp.kl_div(centre[own] - origin, sizes[free][own])
    if not own.all():
        objective += cp.sum_squares(centre[~own] - at[free][~own])
    constraints, ties = [], []
    for part, read in reads.items():
        if not len(columns := np.flatnonzero(read & free)):
            continue
        copy, rest = cp.Variable(len(columns)), np.where(read & free, 0.0, at)
        scatter = sp.eye_array(len(at), format="csc")[:, columns]
        moved = substitute([part.expression], {id(flat): scatter @ copy + rest})[0]
        ties.append((part.title, columns, copy == centre[read[free]]))
        if part.sense is None:
            objective += moved
        elif part.sense == "==":
            constraints.append(moved == part.limit)
        else:
            constraints.append(moved <= part.limit if part.sense == "<=" else moved >= part.limit)
    problem = new_problem(cp.Minimize(objective), constraints + [tie for *_, tie in ties])
    try:
        solve_quietly(problem, parse())
    except (cp.SolverError, cp.DCPError):
        return []
    if problem.status not in cp.settings.SOLUTION_PRESENT:
        return []
    return [(title, np.bincount(columns, -tie.dual_value, len(at))) for title, columns, tie in ties]


def _reads(expression: Any, at: Array) -> Array:
    """A mask of the coordinates on which an expression depends."""
    rng = np.random.default_rng(0)
    sums = [cp.sum(cp.multiply(rng.uniform(1, 2, a.shape), a)) for a in _affine_parts(expression)]
    return gradient(sum(sums), at) != 0 if sums else np.zeros(len(at), bool)


def _affine_parts(node: Any) -> Iterator[Any]:
    if not node.is_affine():
        for argument in node.args:
            yield from _affine_parts(argument)
    elif not node.is_constant():
        yield node
