"""From each of CVXPY's constraint classes to the rules that impose it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxkl._canon.building.multipliers import Dual, Multipliers
from cvxkl._canon.forms.affine import stack
from cvxkl._canon.rules.atoms import MOST_NORMS, LengthAtom, expand
from cvxkl._canon.rules.imposing import at_most_zero, between
from cvxkl._canon.walker import Walker
from cvxkl._expressions import operations as op
from cvxkl._expressions.nodes import COMPARISONS, kind
from cvxkl._expressions.quoting import decline
from cvxkl._expressions.tape import Value


@dataclass
class CanonConstraint:
    constraint: Any
    dual: Dual
    # The shape in which CVXPY expects the dual.
    shape: tuple[int, ...]


def impose(walker: Walker, constraint: Any) -> CanonConstraint:
    shape = constraint.shape
    if kind(constraint) == "soc":
        dual, shape = _cones(walker, constraint), (sum(arg.size for arg in constraint.args),)
    else:
        dual = _comparison(walker, constraint)
        if shape == () and _becomes_a_vector(constraint):
            shape = (1,)
    return CanonConstraint(constraint, dual, shape)


def _comparison(walker: Walker, constraint: Any) -> Dual:
    name, builder = kind(constraint), walker.builder
    if name not in COMPARISONS:
        raise decline(constraint, f"there is no rule for {type(constraint).__name__} constraints")
    if constraint.size == 0:
        walker.constants.empty.append(constraint)
        return lambda found: np.zeros(0)
    equal = COMPARISONS[name] == "=="
    read = walker.read_linear if equal else walker.read
    sides = [read(argument, constraint.shape) for argument in constraint.args]
    # Keep the side with the variables as it is, so that `>=` and `<=` give the same rows.
    flipped = name == "nonneg" or (len(sides) == 2 and not sides[0].pieces)
    form = sides[0] if len(sides) == 1 else sides[flipped] - sides[not flipped]
    if not form.linear:
        return at_most_zero(builder, -form if flipped else form)
    low, high = (0.0, 0.0) if equal else (0.0, np.inf) if flipped else (-np.inf, 0.0)
    dual = between(builder, form, low, high)
    return (lambda found: op.negate(dual(found))) if flipped else dual


def _cones(walker: Walker, constraint: Any) -> Dual:
    """The dual is flat: cone after cone, each with that of its radius first."""
    radii, vectors = (walker.read_linear(argument) for argument in constraint.args)
    if radii.size > MOST_NORMS:
        raise decline(constraint, f"it is more than {MOST_NORMS} separate cones")
    places = walker.positions.of(constraint.args[1].shape)
    members = (places if constraint.axis == 1 else places.T).reshape(radii.size, -1)
    lengths = [LengthAtom(walker.builder, vectors.take(group)) for group in members]
    excess = stack([length.form() for length in lengths]) - radii
    first = walker.builder.add_rows(expand(excess), -np.inf, 0.0).start

    def dual(found: Multipliers) -> Value:
        values = []
        for row, length in enumerate(lengths, first):
            values += [op.take(found.y, row), op.negate(length.ties.multiplier(found.y))]
        return op.concatenate(values, [1, members.shape[1]] * radii.size)

    return dual


def _becomes_a_vector(constraint: Any) -> bool:
    """Whether CVXPY's own reduction would turn this scalar constraint into a vector of one."""
    pending = list(constraint.args)
    while pending:
        node = pending.pop()
        name = kind(node)
        # The reduction drops a quadratic form whose matrix is zero.
        dropped = name == "quadform" and node.args[1].is_zero()
        if name in ("quad_over_lin", "quadform", "dotsort") and not (node.is_constant() or dropped):
            return True
        if name in ("addexpression", "negexpression", "multiply", "divexpression"):
            pending += node.args
    return False
