"""Constraints and Variable attributes as people read them: a level, a sense and a limit."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._expressions.evaluation import Layout, Lone, PointEvaluator, Probe, dense, spread
from cvxkl._expressions.nodes import COMPARISONS, SIGNS, kind
from cvxkl._model.arrays import Array

_REVERSED = {"==": "==", "<=": ">=", ">=": "<="}


@dataclass(eq=False)
class Statement:
    """`level <sense> limit`, row by row. A cone with no such reading has the level None."""

    # A constraint of the problem, or the Variable that has the attribute.
    owner: Any
    # The constraint's position in the problem, or the name of the attribute.
    origin: int | str
    level: Any
    sense: str
    limit: Array
    shape: tuple[int, ...]
    # Which coordinate each row is about, if every row is about one.
    lone: Lone | None = None

    @property
    def size(self) -> int:
        return len(self.limit)

    @property
    def is_constraint(self) -> bool:
        return isinstance(self.origin, int)

    @property
    def is_bound(self) -> bool:
        return self.lone is not None and self.level.is_affine()

    @property
    def signed(self) -> Any:
        """The level, without the absolute value that makes a band of it."""
        return self.level.args[0] if kind(self.level) == "abs" else self.level

    @property
    def orientation(self) -> float:
        """The Lagrangian holds `orientation * dual * (level - limit)`."""
        reflected = self.sense == "==" and kind(self.owner) == "equality"
        reflected = reflected and self.level is self.owner.args[1]
        return -1.0 if reflected or self.sense == ">=" else 1.0

    def activity(self, point: PointEvaluator) -> Array:
        if self.level is None:
            return np.full(self.size, np.nan)
        return point.flat(self.level, self.shape)

    def excess(self, activity: Array) -> Array:
        """How far each row is beyond its limit; negative where it has slack."""
        with np.errstate(invalid="ignore"):
            over = activity - self.limit
        return np.abs(over) if self.sense == "==" else over if self.sense == "<=" else -over

    def restated(self, limit: Array) -> Any:
        """A new constraint with other limits."""
        level, limit = self.level, limit.reshape(self.shape)
        if self.sense == "==":
            return level == limit
        return level <= limit if self.sense == "<=" else level >= limit

    def duals(self, by_id: dict[int, Any] | None) -> Array:
        """The dual of each row in a solution's `dual_vars`, or NaN."""
        dual = (by_id or {}).get(self.owner.id) if self.is_constraint else None
        if dual is None or self.level is None:
            return np.full(self.size, np.nan)
        if kind(self.owner) == "soc":
            return np.reshape(dual, (self.size, -1))[:, 0]
        return np.reshape(dense(dual), self.shape, order="F").ravel()


def statements(problem: Any, probe: Probe) -> list[Statement]:
    """One for each distinct constraint, then one for each sign and bound of a Variable."""
    found: dict[Any, Statement] = {}
    for position, constraint in enumerate(problem.constraints):
        if constraint not in found:
            found[constraint] = of_constraint(constraint, position)
    listed = list(found.values())
    for variable in problem.variables():
        listed += _of_attributes(variable)
    return [with_columns(statement, probe) for statement in listed if statement.size]


def of_constraint(constraint: Any, origin: int | str) -> Statement:
    name, shape = kind(constraint), constraint.shape
    if name == "soc":
        radius, vectors = constraint.args
        shape = radius.shape if vectors.ndim > 1 else ()
        length = cp.norm(vectors, 2, axis=constraint.axis) if shape else cp.norm(vectors, 2)
        sides, sense = [length, cp.reshape(radius, shape, order="C")], "<="
    elif name in COMPARISONS and not any(side.is_complex() for side in constraint.args):
        sides, sense = [*constraint.args, cp.Constant(0.0)][:2], COMPARISONS[name]
    else:
        return Statement(constraint, origin, None, "", np.full(1, np.nan), ())
    if sides[0].is_constant() and not sides[1].is_constant():
        sides, sense = sides[::-1], _REVERSED[sense]
    level, limit = sides
    if not limit.is_constant():
        return Statement(constraint, origin, level - limit, sense, spread(0.0, shape), shape)
    values = spread(limit.value if limit.size else np.zeros(shape), shape).astype(float)
    return Statement(constraint, origin, level, sense, values, shape)


def _of_attributes(variable: Any) -> list[Statement]:
    stated = [(name, sense, 0.0) for name, sense in SIGNS.items() if variable.attributes[name]]
    for sense, bound in zip((">=", "<="), variable.bounds or ()):
        if bound is not None:
            stated.append(
                ("bounds", sense, bound.value if hasattr(bound, "is_constant") else bound)
            )
    limits = [spread(bound, variable.shape).astype(float) for *_, bound in stated]
    return [
        Statement(variable, name, variable, sense, limit, variable.shape)
        for (name, sense, _), limit in zip(stated, limits)
        if np.isfinite(limit).any()
    ]


def with_columns(statement: Statement, probe: Probe) -> Statement:
    if statement.level is not None:
        inner = statement.signed
        if inner.is_affine() and (lone := probe.lone(inner, statement.shape)).everywhere:
            statement.lone = lone
    return statement


def row_sizes(listed: list[Statement], layout: Layout, x: Array) -> list[Array]:
    """The order of what each row adds up near `x`, against which its slack is judged."""
    # Shaking the weights shows the size of terms that cancel at `x`.
    shaken = x * np.random.default_rng(0).uniform(0.0, 2.0, (2, len(x)))
    points = [PointEvaluator(layout, values) for values in (x, *shaken)]
    typical = {key: np.abs(x[columns]).mean() for key, columns in layout.columns.items()}
    sizes = []
    for statement in listed:
        if (lone := statement.lone) is not None:
            weight = typical[layout.locate(int(lone.columns[0]))[0].id]
            seen = [np.abs(lone.scale) * np.maximum(weight, np.abs(x[lone.columns]))]
        else:
            level, *others = (statement.activity(point) for point in points)
            with np.errstate(invalid="ignore"):
                seen = [level, *(other - level for other in others)]
        finite = np.nan_to_num(np.abs([*seen, statement.limit]), posinf=0.0)
        sizes.append(finite.max(axis=0))
    return sizes
