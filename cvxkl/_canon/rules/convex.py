"""How CVXPY's nonlinear atoms are read. A result counts only if the problem proves to be DCP."""

from typing import Any

import numpy as np

from cvxkl._canon.building.builder import ModelBuilder
from cvxkl._canon.forms import affine
from cvxkl._canon.forms.affine import Affine
from cvxkl._canon.rules.atoms import (
    MOST_NORMS,
    AbsAtom,
    EntropyAtom,
    HingeAtom,
    LengthAtom,
    SquareAtom,
)
from cvxkl._canon.rules.imposing import MaxAtom, above, at_most_zero
from cvxkl._canon.rules.linear import frozen, sum_by_axis
from cvxkl._canon.rules.quad_form import quad_form
from cvxkl._canon.walker import Rule, Walker
from cvxkl._expressions import operations as op
from cvxkl._expressions.nodes import kind
from cvxkl._expressions.quoting import decline
from cvxkl._expressions.tape import decide
from cvxkl._model.arrays import Array

# Each sum of largest entries within a `dotsort` costs a sparse row for every entry.
_MOST_SUMS = 2


def _entr(walker: Walker, node: Any) -> Affine:
    return -EntropyAtom(walker.builder, walker.read_linear(node.args[0])).form()


def _relative_entropy(walker: Walker, node: Any) -> Affine:
    weights, prior = node.args
    if not prior.is_constant():
        if weights.is_constant():
            raise decline(node, "it is a reverse KL divergence, with the variable as the prior")
        raise decline(node, "it has variables in both arguments")
    argument = walker.read_linear(weights, node.shape)
    values = walker.constants.flat(prior, node.shape)
    if kind(node) == "rel_entr":
        return EntropyAtom(walker.builder, argument, values).form()
    return EntropyAtom(walker.builder, argument, values, -1.0).form().shift(values)


def _magnitude(walker: Walker, node: Any) -> Affine:
    """The absolute value of an expression."""
    convex, concave = walker.curvature.of(node)
    if convex and concave:
        return AbsAtom(walker.builder, walker.read_linear(node)).form()
    if not (node.is_nonneg() if convex else node.is_nonpos()):
        raise decline(node, "it is curved, and its sign is not known")
    return walker.read(node) if convex else -walker.read(node)


def _unsigned(walker: Walker, node: Any) -> Affine:
    """A linear form that stands for an expression under an even, convex function."""
    if kind(node) == "abs":
        return _unsigned(walker, node.args[0])
    if walker.curvature.is_affine(node):
        return walker.read_linear(node)
    return above(walker.builder, _magnitude(walker, node))


def _squares(walker: Walker, node: Any) -> Affine:
    if kind(node) == "pnorm" and node.p == 2:
        return sum_by_axis(walker, node, _squares(walker, node.args[0]))
    return SquareAtom(walker.builder, _unsigned(walker, node)).form()


def _power(walker: Walker, node: Any) -> Affine:
    exponent = decide(float, walker.constants.flat(node.p, ()))
    if exponent == 1:
        return walker.read(node.args[0])
    if exponent != 2:
        raise decline(node, "only the powers 1 and 2 have a closed form beside an entropy")
    return _squares(walker, node.args[0])


def _quad_over_lin(walker: Walker, node: Any) -> Affine:
    if not node.args[1].is_constant():
        raise decline(node, "it divides by a variable")
    divisor = walker.constants.flat(node.args[1], ())
    if not decide(lambda value: bool(value > 0), divisor):
        raise decline(node, "its divisor is not positive")
    squares = sum_by_axis(walker, node, _squares(walker, node.args[0]))
    return squares.scale(op.divide(1.0, divisor))


def _largest(walker: Walker, node: Any, form: Affine) -> Affine:
    return MaxAtom(walker.builder, form, walker.positions.members(node)).form()


def _pnorm(walker: Walker, node: Any) -> Affine:
    if node.p != 2:
        raise decline(node, "only the 1-, 2- and infinity-norms are read")
    if node.args[0].size == node.size:
        return _magnitude(walker, node.args[0])
    if node.size > MOST_NORMS:
        raise decline(node, f"it is more than {MOST_NORMS} separate norms")
    form = _unsigned(walker, node.args[0])
    groups = walker.positions.members(node)
    lengths = [LengthAtom(walker.builder, form.take(group)).form() for group in groups]
    return lengths[0] if len(lengths) == 1 else affine.stack(lengths)


def _extremum(walker: Walker, node: Any) -> Affine:
    """`maximum` and `minimum`, entry by entry."""
    sign = 1.0 if kind(node) == "maximum" else -1.0
    hinge = len(node.args) == 2 and all(map(walker.curvature.is_affine, node.args))
    read = walker.read_linear if hinge else walker.read
    forms = [read(argument, node.shape).scale(sign) for argument in node.args]
    if hinge:
        moving, base = forms if forms[0].pieces else forms[::-1]
        return (HingeAtom(walker.builder, moving - base).form() + base).scale(sign)
    members = np.arange(len(forms) * node.size).reshape(len(forms), -1).T
    return MaxAtom(walker.builder, affine.stack(forms), members).form().scale(sign)


def _huber(walker: Walker, node: Any) -> Affine:
    """The cheapest split of the argument into a squared part and an absolute one."""
    builder, form = walker.builder, _unsigned(walker, node.args[0])
    inner, outer = builder.coordinates(form.size), builder.coordinates(form.size)
    builder.tie(form - inner - outer)
    slope = op.multiply(2.0, walker.constants.flat(node.M, ()))
    return SquareAtom(builder, inner).form() + AbsAtom(builder, outer).form().scale(slope)


def _sum_largest(walker: Walker, node: Any) -> Affine:
    form, members = walker.read(node.args[0]), walker.positions.members(node)
    if node.k >= members.shape[1]:
        return sum_by_axis(walker, node, form)
    return _top(walker.builder, form, members, float(node.k))


def _top(builder: ModelBuilder, form: Affine, members: Array, k: float) -> Affine:
    """The `k` largest of each row of `members`: `k * threshold + sum(excess)`, at its least."""
    if k <= 1:
        return MaxAtom(builder, form, members).form().scale(k)
    owner = np.repeat(np.arange(len(members)), members.shape[1])
    threshold, excess = builder.coordinates(len(members)), builder.coordinates(form.size)
    builder.add_bound(-1, builder.last(form.size), 0.0)
    at_most_zero(builder, form.take(members.ravel()) - threshold.take(owner) - excess)
    return threshold.scale(k) + excess.regroup(owner, len(members))


def _dotsort(walker: Walker, node: Any) -> Affine:
    """A sum of the largest entries for each step down in the sorted weights."""
    sign = 1.0 if walker.curvature.of(node.args[0])[0] else -1.0
    form, given = walker.read(node.args[0]).scale(sign), walker.constants.value(node.args[1])
    weights = np.zeros(form.size)
    weights[: node.args[1].size] = sign * frozen(node, op.dense(given)).ravel()
    weights = np.sort(weights)[::-1]
    drops = -np.diff(weights)
    steps = list(np.flatnonzero(drops))
    forms = [form.total().scale(float(weights[-1]))] if weights[-1] or not steps else []
    for _ in range(_MOST_SUMS):
        if not steps:
            break
        first = steps.pop(0)
        # Two steps in a row are one sum of a fractional count, as in `cvar`.
        beyond = drops[steps.pop(0)] if steps[:1] == [first + 1] else 0.0
        drop = float(drops[first] + beyond)
        k = float(first + 1 + beyond / drop)
        forms.append(_top(walker.builder, form, np.arange(form.size)[None], k).scale(drop))
    if steps:
        raise decline(node, "a conic solver is faster on weights with so many levels")
    return affine.add(forms)


CONVEX_RULES: dict[str, Rule] = {
    "entr": _entr,
    "rel_entr": _relative_entropy,
    "kl_div": _relative_entropy,
    "abs": lambda walker, node: _magnitude(walker, node.args[0]),
    "norm1": lambda walker, node: sum_by_axis(walker, node, _magnitude(walker, node.args[0])),
    "norm_inf": lambda walker, node: _largest(walker, node, _magnitude(walker, node.args[0])),
    "pnorm": _pnorm,
    "max": lambda walker, node: _largest(walker, node, walker.read(node.args[0])),
    "min": lambda walker, node: -_largest(walker, node, -walker.read(node.args[0])),
    "maximum": _extremum,
    "minimum": _extremum,
    "power": _power,
    "quad_over_lin": _quad_over_lin,
    "quadform": quad_form,
    "huber": _huber,
    "sum_largest": _sum_largest,
    "dotsort": _dotsort,
}
