"""Evaluating and searching the user's expressions, without touching their Variables.

Nothing here relies on recognition, so it serves problems that cvxkl declines, and it is a check
on the recogniser too.
"""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._errors import unforeseen
from cvxkl._expressions import operations as op
from cvxkl._expressions.nodes import kind
from cvxkl._expressions.quoting import decline
from cvxkl._expressions.values import Evaluator, shaped
from cvxkl._model.arrays import Array

ENTROPIES = ("entr", "rel_entr", "kl_div")
# These hold a problem or an expression of their own, which their `copy` cannot rebuild.
_SEALED = ("partialproblem", "indicator", "perspective", "suppfuncatom")
# At this distance from the origin an expression's constant is lost in rounding, exactly.
FAR = 2.0**200


def new_problem(objective: Any, constraints: Sequence[Any] = ()) -> cp.Problem:
    """A Problem of our own making, without CVXPY's advice on how the user might vectorise it."""
    with warnings.catch_warnings(action="ignore"):
        return cp.Problem(objective, list(constraints))


def sense_of(problem: Any) -> float:
    """The factor that turns the objective into one to minimise."""
    return -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0


def linear_domain(expression: Any) -> list[Any]:
    """The linear inequalities that hold wherever the expression is defined."""
    return [c for c in expression.domain if kind(c) == "inequality" and c.expr.is_affine()]


def sides_of(constraint: Any) -> list[Array]:
    """The values of a constraint's sides, at the present values of its Variables."""
    return [dense(side.value) for side in constraint.args]


def violations(constraint: Any) -> Array:
    """Entry by entry. From CVXPY 1.10, `violation()` is their norm, and `residual` has a sign."""
    return np.abs(dense(constraint.residual), dtype=float)


def dense(value: Any) -> Array:
    return np.asarray(op.dense(value))


def spread(value: Any, shape: tuple[int, ...]) -> Array:
    """A value broadcast to `shape`, as a flat row-major vector."""
    value = dense(value)
    return (value if value.shape == shape else np.broadcast_to(value, shape)).ravel()


def walk(roots: Iterable[Any], skip: tuple[str, ...] = ()) -> Iterator[Any]:
    """Each node that holds a Variable, once, in reading order, but none of the kinds to `skip`."""
    pending, seen = list(roots)[::-1], set()
    while pending:
        node = pending.pop()
        if id(node) in seen or not hasattr(node, "is_constant") or node.is_constant():
            continue
        seen.add(id(node))
        if kind(node) not in skip:
            yield node
            pending += node.args[::-1]


def is_entropy(node: Any) -> bool:
    """Whether the node is an entropy, or a divergence from a constant prior."""
    return kind(node) in ENTROPIES and all(prior.is_constant() for prior in node.args[1:])


def prior_of(node: Any) -> Array:
    return spread(node.args[1].value if len(node.args) > 1 else 1.0, node.shape)


class Layout:
    """Variables side by side in one flat vector, each in row-major order."""

    def __init__(self, variables: Iterable[Any]) -> None:
        self.variables = list(variables)
        self.ends = np.cumsum([0] + [variable.size for variable in self.variables])
        self.size = int(self.ends[-1])
        self.columns = {
            variable.id: slice(int(start), int(stop))
            for variable, start, stop in zip(self.variables, self.ends, self.ends[1:])
        }

    def join(self, values: dict[int, Any]) -> Array:
        parts = [np.ravel(dense(values[variable.id])) for variable in self.variables]
        return np.concatenate([np.zeros(0), *parts])

    def locate(self, column: int) -> tuple[Any, int]:
        """The Variable that holds a column, and the place within it."""
        which = int(np.searchsorted(self.ends, column, "right")) - 1
        return self.variables[which], column - int(self.ends[which])


class PointEvaluator(Evaluator):
    """The values of expressions at `x`. A Variable outside the layout is zero.

    An entropy is evaluated at the nearest point of its domain, since a conic solver's -1e-11
    would make it infinite. `trespass` is the longest such move, relative to the argument's size.
    """

    def __init__(self, layout: Layout, x: Array) -> None:
        super().__init__()
        self.layout, self.x, self.trespass = layout, x, 0.0

    def flat(self, node: Any, shape: tuple[int, ...] | None = None) -> Array:
        """An atom that cannot be evaluated gives NaN, so that the rest can still be measured."""
        try:
            with np.errstate(all="ignore"):
                value = self.value(node)
        except cp.error.ParameterError:
            raise
        except Exception as error:
            unforeseen(error)
            value = np.nan
        return spread(value, node.shape if shape is None else shape)

    def evaluate(self, node: Any) -> Any:
        if kind(node) == "variable":
            columns = self.layout.columns.get(node.id)
            return np.zeros(node.shape) if columns is None else self.x[columns].reshape(node.shape)
        if node.args and not hasattr(node, "numeric"):
            return np.full(node.shape, np.nan)
        if kind(node) in ENTROPIES and not node.is_constant():
            values = [dense(self.value(argument)) for argument in node.args]
            return shaped(node, node.numeric(self._within_domain(values)))
        return super().evaluate(node)

    def _within_domain(self, values: list[Array]) -> list[Array]:
        inside = [np.maximum(value, 0.0) for value in values]
        if len(inside) > 1:
            inside[0] = inside[0] * (inside[1] > 0)
        for given, moved in zip(values, inside):
            distance = np.abs(given - moved).max() / max(1.0, np.abs(given).max())
            self.trespass = max(self.trespass, float(distance))
        return inside


@dataclass
class Lone:
    """Entries that read `scale * x[column] + offset`. The column of any other entry is -1."""

    columns: Array
    scale: Array
    offset: Array

    @property
    def everywhere(self) -> bool:
        return bool((self.columns >= 0).all())

    @property
    def centre(self) -> Array:
        return -self.offset / self.scale + 0.0


class Probe:
    """Finds the entries of an affine expression that depend on one coordinate alone.

    Only the coordinates that the mask `moving` selects count. The others are held at zero.
    """

    def __init__(self, layout: Layout, moving: Array | bool = True) -> None:
        n = layout.size
        self._noise = np.random.default_rng(0).uniform(1.0, 2.0, n)
        directions = np.zeros(n), np.ones(n), np.arange(1.0, n + 1), self._noise
        self._points = [
            PointEvaluator(layout, FAR * moving * direction) for direction in directions
        ]

    def lone(self, node: Any, shape: tuple[int, ...] | None = None) -> Lone:
        offset, ones, numbered, noisy = (point.flat(node, shape).real for point in self._points)
        with np.errstate(all="ignore"):
            columns = np.rint(numbered / ones) - 1
            found = (columns >= 0) & (columns < len(self._noise))
            columns = np.where(found, columns, -1).astype(int)
            if found.any():
                found &= np.abs(noisy / ones - self._noise[columns]) < 1e-14
        return Lone(np.where(found, columns, -1), np.where(found, ones / FAR, 1.0), offset)


def substitute(roots: Sequence[Any], replacements: dict[int, Any]) -> list[Any]:
    """Copies of the trees, with the leaves of these Python ids replaced. Data are shared."""
    done = dict(replacements)

    def visit(node: Any) -> Any:
        if kind(node) in _SEALED:
            if node.variables() or node.parameters():
                raise decline(node, "it cannot be copied. Write it out with auxiliary Variables.")
            return node
        if id(node) not in done:
            arguments = [visit(argument) for argument in node.args]
            same = all(new is old for new, old in zip(arguments, node.args))
            done[id(node)] = node if same else node.copy(arguments)
        return done[id(node)]

    return [visit(root) for root in roots]
