"""How CVXPY's nonlinear atoms are read. A result counts only if the problem proves to be DCP."""

import math
from typing import Any

import numpy as np
from scipy.special import xlogy

from cvxkl._canon.building.builder import ModelBuilder
from cvxkl._canon.forms import affine
from cvxkl._canon.forms.affine import Affine, singles
from cvxkl._canon.rules.atoms import (
    MOST_NORMS,
    AbsAtom,
    EntropyAtom,
    HingeAtom,
    LengthAtom,
    SquareAtom,
)
from cvxkl._canon.rules.imposing import MaxAtom, above, at_most_zero, lone_atom
from cvxkl._canon.rules.linear import frozen, multiples, sum_by_axis
from cvxkl._canon.rules.powers import HalfPowerAtom, PositivePowerAtom, PowerAtom
from cvxkl._canon.rules.quad_form import quad_form
from cvxkl._canon.walker import Rule, Walker
from cvxkl._expressions import operations as op
from cvxkl._expressions.nodes import kind
from cvxkl._expressions.quoting import decline
from cvxkl._expressions.tape import decide
from cvxkl._model.arrays import Array

# Each sum of largest entries within a `dotsort` costs a sparse row for every entry.
_MOST_SUMS = 2
# Higher powers of ordinary weights leave the range of floating point.
_HIGHEST_POWER = 16


def _entropy(walker: Walker, weights: Any, argument: Affine, *settings: Any) -> Affine:
    """Weights such as `funds @ mix` get coordinates, on which their caps and trades are simple."""
    atom = EntropyAtom(walker.builder, argument, *settings)
    if atom.weights and weights.size == atom.weights.size == argument.size < argument.stored:
        for node, multiple in multiples(walker, weights):
            walker.rename(node, atom.weights.scale(multiple))
    return atom.form()


def _entr(walker: Walker, node: Any) -> Affine:
    return -_entropy(walker, node.args[0], walker.read_linear(node.args[0]))


def _relative_entropy(walker: Walker, node: Any) -> Affine:
    weights, prior = node.args
    if not walker.is_constant(prior):
        if walker.is_constant(weights):
            return _reverse_entropy(walker, node)
        raise decline(node, "it has variables in both arguments")
    argument = walker.read_linear(weights, node.shape)
    values = walker.constants.flat(prior, node.shape)
    if kind(node) == "rel_entr":
        return _entropy(walker, weights, argument, values)
    return _entropy(walker, weights, argument, values, -1.0).shift(values)


# `b * log(b)`. Its slope at zero is infinite, and is dropped.
_own_entropy = op.elementwise(lambda b: xlogy(b, b), lambda b: np.log(b) + 1)


def _reverse_entropy(walker: Walker, node: Any) -> Affine:
    weights = walker.constants.flat(node.args[0], node.shape)
    if decide(lambda values: bool(np.any(values < 0)), weights):
        raise decline(node, "its first argument has a negative entry, which makes it infinite")
    argument = _below(walker, node.args[1], node.shape)
    logs = PositivePowerAtom(walker.builder, argument, 0.0).form()
    form = logs.scale(op.negate(weights)).shift(_own_entropy(weights))
    return form if kind(node) == "rel_entr" else (form + argument).shift(op.negate(weights))


def _log(walker: Walker, node: Any) -> Affine:
    argument = _below(walker, node.args[0]).shift(float(kind(node) == "log1p"))
    return PositivePowerAtom(walker.builder, argument, 0.0).form()


def _below(walker: Walker, node: Any, shape: tuple[int, ...] | None = None) -> Affine:
    """A linear form that stands for a concave expression, of which more is better."""
    if walker.curvature.is_affine(node):
        return walker.read_linear(node, shape)
    return -above(walker.builder, -walker.read(node, shape))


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
    """The exponent is the one that `value` uses, not the fraction that conic solvers are given."""
    builder, base = walker.builder, node.args[0]
    exponent = decide(float, walker.constants.flat(node.p, ()))
    if exponent == 1:
        return walker.read(base)
    if exponent == 2:
        return _squares(walker, base)
    if exponent == 0 or not abs(exponent) <= _HIGHEST_POWER:
        raise decline(node, f"its exponent is zero, or beyond {_HIGHEST_POWER} in size")
    if exponent < 1:
        return PositivePowerAtom(builder, _below(walker, base), exponent).form()
    if fused := _power_of_kink(walker, base, exponent):
        return fused
    # CVXPY defines a power on negative numbers only if the exponent is 2, 4, 8 and so on.
    if math.log2(exponent).is_integer():
        return PowerAtom(builder, _unsigned(walker, base), exponent).form()
    linear = walker.curvature.is_affine(base)
    argument = walker.read_linear(base) if linear else above(builder, walker.read(base))
    return PositivePowerAtom(builder, argument, exponent).form()


def _power_of_kink(walker: Walker, base: Any, exponent: float) -> Affine | None:
    """A power of a multiple of `abs(e)` or `pos(e)` is smooth in `e`, and needs no epigraph."""
    lone = lone_atom(walker.read(base))
    if lone is None or not isinstance(lone[0], AbsAtom):
        return None
    atom, entries, weight, rest = lone
    if rest.pieces or decide(lambda offset: bool(np.any(offset)), rest.offset):
        return None
    argument = atom.argument.take(entries).scale(weight)
    if not isinstance(atom, HingeAtom):
        return PowerAtom(walker.builder, argument, exponent).form()
    # A long row needs a coordinate of its own anyway, and an epigraph is the better one.
    if singles(argument).entries is not None:
        return None
    return HalfPowerAtom(walker.builder, argument, exponent).form()


def _quad_over_lin(walker: Walker, node: Any) -> Affine:
    if not walker.is_constant(node.args[1]):
        raise decline(node, "it divides by a variable")
    divisor = walker.constants.flat(node.args[1], ())
    if not decide(lambda value: bool(value > 0), divisor):
        raise decline(node, "its divisor is not positive")
    squares = sum_by_axis(walker, node, _squares(walker, node.args[0]))
    return squares.scale(op.divide(1.0, divisor))


def _largest(walker: Walker, node: Any, form: Affine) -> Affine:
    return MaxAtom(walker.builder, form, _members(walker, node)).form()


def _members(walker: Walker, node: Any, zeros: int = 1) -> Array:
    """The entries that an atom reduces. Of those that a mask has made zero, it needs only a few."""
    inner = node.args[0].args[0] if kind(node.args[0]) == "abs" else node.args[0]
    members, masked = walker.positions.members(node), walker.read(inner).zeros()
    if masked is None:
        return members
    width = members.shape[1] - masked[members].sum(axis=1).min() + zeros
    return np.take_along_axis(members, masked[members].argsort(kind="stable")[:, :width], axis=1)


def _pnorm(walker: Walker, node: Any) -> Affine:
    if node.p != 2:
        raise decline(node, "only the 1-, 2- and infinity-norms are read")
    if node.args[0].size == node.size:
        return _magnitude(walker, node.args[0])
    if node.size > MOST_NORMS:
        raise decline(node, f"it is more than {MOST_NORMS} separate norms")
    form = _unsigned(walker, node.args[0])
    groups = _members(walker, node)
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
    return MaxAtom(walker.builder, affine.stack(forms), members, forms).form().scale(sign)


def _huber(walker: Walker, node: Any) -> Affine:
    """The cheapest split of the argument into a squared part and an absolute one."""
    builder, form = walker.builder, _unsigned(walker, node.args[0])
    inner, outer = builder.coordinates(form.size), builder.coordinates(form.size)
    builder.tie(form - inner - outer)
    slope = op.multiply(2.0, walker.constants.flat(node.M, ()))
    return SquareAtom(builder, inner).form() + AbsAtom(builder, outer).form().scale(slope)


def _sum_largest(walker: Walker, node: Any) -> Affine:
    form, members = walker.read(node.args[0]), _members(walker, node, math.ceil(node.k))
    if node.k >= members.shape[1]:
        return sum_by_axis(walker, node, form)
    return _top(walker.builder, form, members, float(node.k))


def _top(builder: ModelBuilder, form: Affine, members: Array, k: float) -> Affine:
    """The `k` largest of each row of `members`: `k * threshold + sum(excess)`, at its least."""
    if k <= 1:
        return MaxAtom(builder, form, members).form().scale(k)
    owner = np.repeat(np.arange(len(members)), members.shape[1])
    threshold, excess = builder.coordinates(len(members)), builder.coordinates(members.size)
    builder.add_bound(-1, builder.last(members.size), 0.0)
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
    "log": _log,
    "log1p": _log,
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
