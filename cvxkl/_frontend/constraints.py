"""From each of CVXPY's constraint classes to the rules that impose it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxkl._errors import NotRecognizedError
from cvxkl._frontend import operations as op
from cvxkl._frontend.atoms import LengthAtom, expand
from cvxkl._frontend.imposing import at_most_zero, between
from cvxkl._frontend.multipliers import Dual
from cvxkl._frontend.nodes import kind
from cvxkl._frontend.quoting import decline
from cvxkl._frontend.walker import Walker


@dataclass
class Imposed:
    constraint: Any
    dual: Dual
    # The shape in which CVXPY expects the dual.
    shape: tuple[int, ...]
    rows: int
    bounds: int


def impose(walker: Walker, constraint: Any) -> Imposed:
    draft, shape = walker.draft, constraint.shape
    rows, claims = draft.m, (len(draft.floors), len(draft.caps))
    if kind(constraint) == "soc":
        dual, shape = _cone(walker, constraint), (1 + constraint.args[1].size,)
    else:
        dual = _comparison(walker, constraint)
        if shape == () and _is_quadratic(constraint):
            shape = (1,)
    new_claims = draft.floors[claims[0] :] + draft.caps[claims[1] :]
    return Imposed(constraint, dual, shape, draft.m - rows, sum(c.has_dual for c in new_claims))


def _comparison(walker: Walker, constraint: Any) -> Dual:
    name, draft = kind(constraint), walker.draft
    if name not in ("equality", "zero", "inequality", "nonpos", "nonneg"):
        raise decline(constraint, f"there is no rule for {type(constraint).__name__} constraints")
    if constraint.size == 0:
        return lambda found: np.zeros(0)
    equal = name in ("equality", "zero")
    read = walker.read_linear if equal else walker.read
    sides = [read(argument, constraint.shape) for argument in constraint.args]
    # Keep the side with the variables as it is: negating it would copy its matrix.
    flipped = name == "nonneg" or (len(sides) == 2 and not sides[0].pieces)
    form = sides[0] if len(sides) == 1 else sides[flipped] - sides[not flipped]
    if not form.linear:
        try:
            return at_most_zero(draft, -form if flipped else form)
        except NotRecognizedError as reason:
            raise decline(constraint, str(reason)) from None
    low, high = (0.0, 0.0) if equal else (0.0, np.inf) if flipped else (-np.inf, 0.0)
    dual = between(draft, form, low, high)
    return (lambda found: op.negate(dual(found))) if flipped else dual


def _cone(walker: Walker, constraint: Any) -> Dual:
    radius, vector = constraint.args
    if radius.size != 1:
        raise decline(constraint, "it is several cones at once; write one norm for each")
    length = LengthAtom(walker.draft, walker.read_linear(vector))
    rows = walker.draft.add_rows(expand(length.form() - walker.read_linear(radius)), -np.inf, 0.0)
    return lambda found: op.concatenate(
        [op.take(found.y, rows), op.negate(op.take(found.y, length.ties))], [1, vector.size]
    )


def _is_quadratic(constraint: Any) -> bool:
    """Whether CVXPY's own reduction would turn this scalar constraint into a vector of one."""
    pending = list(constraint.args)
    while pending:
        node = pending.pop()
        name = kind(node)
        if name in ("quad_over_lin", "quadform") and not node.is_constant():
            return True
        if name in ("addexpression", "negexpression", "multiply", "divexpression"):
            pending += node.args
    return False
