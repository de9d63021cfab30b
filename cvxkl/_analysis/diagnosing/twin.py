"""A private copy of a problem, whose limits can be moved or lifted row by row.

All rows of all statements lie in one vector, so a variant of the problem is a pair of arrays.
Rows that bound one coordinate are merged, however many constraints state them: a variant of a
model with thousands of scalar caps is as quick to read as one with `w <= cap`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.outlining.outline import Entropic, Outline
from cvxkl._analysis.outlining.provenance import note_relaxation
from cvxkl._expressions.evaluation import (
    Layout,
    PointEvaluator,
    dense,
    is_entropy,
    new_problem,
    prior_of,
    substitute,
    walk,
)
from cvxkl._expressions.statements import SIGNS, Statement
from cvxkl._model.arrays import Array, as_slice

# The origin of the statement that a zero prior makes: its weight is zero too.
ZERO_PRIOR = "prior"


@dataclass(frozen=True)
class Sides:
    """`low <= level <= high` for every row."""

    low: Array
    high: Array

    def lifted(self, rows: Any) -> "Sides":
        return self.moved(rows, -np.inf, np.inf)

    def moved(self, rows: Any, low: Any, high: Any) -> "Sides":
        sides = Sides(self.low.copy(), self.high.copy())
        sides.low[rows], sides.high[rows] = low, high
        return sides

    @property
    def active(self) -> Array:
        return (self.low > -np.inf) | (self.high < np.inf)


@dataclass
class Variant:
    constraints: list[Any]
    # A well-scaled KL divergence on the objective's domain: cvxkl's way to test feasibility.
    divergence: Any
    # After an infeasible solve, the weight of each row in the proof.
    support: Callable[[], Array]


class Twin:
    """`domain` lists the entropies whose domains hold in every variant."""

    def __init__(self, outline: Outline, domain: list[Entropic]) -> None:
        self._outline, problem = outline, outline.problem
        self.statements = outline.statements + [s for e in domain for s in _zero_prior(e)]
        self._index_rows()

        general = [(i, s) for i, s in enumerate(self.statements) if not s.is_bound]
        trees = [s.owner if s.level is None else s.level for _, s in general]
        leaves, (objective, *trees) = _copied(problem, [problem.objective.expr, *trees])
        self.layout = Layout(leaves[id(variable)] for variable in outline.layout.variables)
        self._x = _joined(self.layout.variables)
        self._amount = cp.Variable(name="amount")
        self.objective = type(problem.objective)(objective)
        self._general = {
            i: replace(s, owner=tree) if s.level is None else replace(s, level=tree)
            for (i, s), tree in zip(general, trees)
        }
        self._entropies = {i: outline.entropies_in([s.level]) for i, s in general}
        self._floor, self._ceiling = self._edges(domain)
        self._prior = outline.priors[0]
        self._fixed = _other_domains(objective, domain, leaves)

    def _index_rows(self) -> None:
        sizes = [s.size for s in self.statements]
        self.starts = np.cumsum([0, *sizes])
        self.owners = np.repeat(np.arange(len(sizes)), sizes)
        low, high = np.full(len(self.owners), -np.inf), np.full(len(self.owners), np.inf)
        # For the rows that bound one coordinate; the column of any other is -1.
        self.columns = np.full(len(low), -1)
        self._scale, self._offset = np.ones(len(low)), np.zeros(len(low))
        for i, s in enumerate(self.statements):
            rows, limit = self.rows(i), 0.0 if s.level is None else s.limit
            low[rows] = -np.inf if s.sense == "<=" else limit
            high[rows] = np.inf if s.sense == ">=" else limit
            if s.lone is not None and s.is_bound:
                self.columns[rows] = s.lone.columns
                self._scale[rows], self._offset[rows] = s.lone.scale, s.lone.offset
        self.sides = Sides(low, high)

    def rows(self, statement: int) -> slice:
        return slice(int(self.starts[statement]), int(self.starts[statement + 1]))

    def activity(self, statement: int, x: Array) -> Array:
        if statement in self._general:
            return self._general[statement].activity(PointEvaluator(self.layout, x))
        rows = self.rows(statement)
        return self._scale[rows] * x[self.columns[rows]] + self._offset[rows]

    def _edges(self, entropies: list[Entropic]) -> tuple[Array, Array]:
        """The bounds that the domains of these entropies put on each coordinate."""
        floor, ceiling = np.full(self.layout.size, -np.inf), np.full(self.layout.size, np.inf)
        for lone in (entropy.lone for entropy in entropies if entropy.lone.everywhere):
            rising = lone.scale > 0
            np.maximum.at(floor, lone.columns[rising], lone.centre[rising])
            np.minimum.at(ceiling, lone.columns[~rising], lone.centre[~rising])
        return floor, ceiling

    def intervals(self, sides: Sides) -> tuple[Array, Array]:
        """For a row that bounds one coordinate, the interval that it leaves to that coordinate."""
        ends = [(side - self._offset) / self._scale for side in (sides.low, sides.high)]
        return np.where(self._scale > 0, *ends), np.where(self._scale > 0, *ends[::-1])

    def box(self, sides: Sides) -> tuple[Array, Array]:
        lower, upper, bounding = self._floor.copy(), self._ceiling.copy(), self.columns >= 0
        least, most = self.intervals(sides)
        np.maximum.at(lower, self.columns[bounding], least[bounding])
        np.minimum.at(upper, self.columns[bounding], most[bounding])
        return lower, upper

    def general(self, sides: Sides) -> list[int] | None:
        """The statements in force that are no bounds; None if `activity` cannot test them all."""
        active = sides.active
        found = [i for i in self._general if active[self.rows(i)].any()]
        special = any(any(v.attributes.values()) for v in self.layout.variables)
        opaque = any(self.statements[i].level is None for i in found)
        return None if self._fixed or special or opaque else found

    def restated(self, sides: Sides) -> cp.Problem:
        """The user's problem, with a new constraint for each whose sides have moved."""
        moved = (sides.low != self.sides.low) | (sides.high != self.sides.high)
        problem, changed = self._outline.problem, {}
        for i in np.unique(self.owners[moved]):
            s, rows = self.statements[i], self.rows(i)
            if s.is_constraint:
                limit = (sides.low if s.sense == ">=" else sides.high)[rows]
                # A cone that has to go leaves a truism in its place.
                new = cp.Constant(0.0) <= np.inf if s.level is None else s.restated(limit)
                given = np.subtract(limit, s.limit, out=np.zeros(s.size), where=moved[rows])
                note_relaxation(new, s.owner, np.where(np.isnan(given), np.inf, np.abs(given)))
                changed[s.owner] = new
        return new_problem(problem.objective, [changed.get(c, c) for c in problem.constraints])

    def elastic(self, sides: Sides, scale: Array, unit: float) -> cp.Problem:
        """Minimise `t`, where each row may be off by `t * unit * scale`."""
        giving, t = (scale > 0) & sides.active, self._amount
        constraints = [t >= 0, *self.variant(sides.lifted(giving)).constraints]
        levels = [
            (np.arange(rows.start, rows.stop), _flat(s.level, s.shape))
            for i, s in self._general.items()
            if giving[rows := self.rows(i)].any()
        ]
        if len(bounds := np.flatnonzero(giving & (self.columns >= 0))):
            coordinates = self._x[self.columns[bounds]]
            levels += [
                (bounds, cp.multiply(self._scale[bounds], coordinates) + self._offset[bounds])
            ]
        for places, level in levels:
            for sign, limits in ((1.0, sides.high[places]), (-1.0, sides.low[places])):
                if len(own := np.flatnonzero(giving[places] & np.isfinite(limits))):
                    excess = (sign / unit) * (_take(level, own) - limits[own])
                    constraints.append(excess <= t * scale[places[own]])
        return new_problem(cp.Minimize(t), constraints)

    def variant(self, sides: Sides) -> Variant:
        lower, upper = self.box(sides)
        floors = _between(self._x, lower, np.full(len(lower), np.inf))
        caps = _between(self._x, np.full(len(upper), -np.inf), upper)
        stated, opaque, entropies, active = [], [], [], sides.active
        for i, s in self._general.items():
            rows = self.rows(i)
            if active[rows].any() and s.level is None:
                opaque.append((rows, s.owner))
            elif active[rows].any():
                level = _flat(s.level, s.shape)
                found = _between(level, sides.low[rows], sides.high[rows])
                stated += [(places + rows.start, constraint) for places, constraint in found]
                entropies += self._entropies[i]

        def support() -> Array:
            weights = _dual_sizes(stated, len(active))
            for rows, _ in opaque:
                weights[rows] = np.inf
            for found, own, merged in zip((floors, caps), self.intervals(sides), (lower, upper)):
                tightest = (self.columns >= 0) & (own == merged[self.columns])
                weights[tightest] += _dual_sizes(found, len(merged))[self.columns[tightest]]
            return weights

        constraints = [constraint for _, constraint in floors + caps + stated + opaque]
        floor = np.maximum(self._floor, self._edges(entropies)[0])
        divergence = self._divergence(floor if np.isfinite(floor).any() else lower)
        return Variant(constraints + self._fixed, divergence, support)

    def _divergence(self, floor: Array) -> Any:
        columns = np.flatnonzero(np.isfinite(floor))
        if not len(columns):
            return None
        prior = self._prior[columns] - floor[columns]
        usual = prior[prior > 0].mean() if (prior > 0).any() else 1.0 / len(columns)
        prior = np.where(prior > 0, np.maximum(prior, 1e-4 * usual), usual)
        return cp.Minimize(cp.sum(cp.kl_div(_take(self._x, columns) - floor[columns], prior)))


def _copied(problem: Any, trees: list[Any]) -> tuple[dict[int, Any], list[Any]]:
    """The trees with Parameters frozen, on Variables whose signs and bounds are left to rows."""
    leaves = {id(p): cp.Constant(dense(p.value).copy()) for p in problem.parameters()}
    for lifted in ((*SIGNS, "bounds"), ("bounds",)):
        for variable in problem.variables():
            kept = {k: v for k, v in variable.attributes.items() if v and k not in lifted}
            leaves[id(variable)] = cp.Variable(variable.shape, name=variable.name(), **kept)
        copies = substitute(trees, leaves)
        # CVXPY may need a sign to see that an expression is convex.
        if all(tree.is_dcp() for tree in copies):
            break
    return leaves, copies


def _zero_prior(entropy: Entropic) -> list[Statement]:
    node, empty = entropy.node, prior_of(entropy.node) == 0
    lone = entropy.lone if entropy.lone.everywhere else None
    limit = np.where(empty, 0.0, np.inf)
    statement = Statement(node, ZERO_PRIOR, entropy.argument, "<=", limit, node.shape, lone)
    return [statement] if empty.any() else []


def _other_domains(objective: Any, entropies: list[Entropic], leaves: dict[int, Any]) -> list[Any]:
    """What the objective's domain asks beyond a bound on each coordinate."""
    arguments = [entropy.argument for entropy in entropies if not entropy.lone.everywhere]
    found = [argument >= 0 for argument in substitute(arguments, leaves)]
    for node in walk([objective]):
        if hasattr(node, "_domain") and not is_entropy(node):
            # In a DCP objective, a domain that is not DCP holds by its argument's sign.
            found += [rule for rule in node._domain() if rule.variables() and rule.is_dcp()]
    return found


def _flat(node: Any, shape: tuple[int, ...]) -> Any:
    if node.shape != shape:
        node = node + np.zeros(shape)
    return node if node.ndim == 1 else cp.reshape(node, (node.size,), order="C")


def _joined(variables: list[Any]) -> Any:
    parts = [_flat(variable, variable.shape) for variable in variables]
    return parts[0] if len(parts) == 1 else cp.hstack(parts)


def _take(vector: Any, places: Array) -> Any:
    return vector if len(places) == vector.size else vector[as_slice(places)]


def _between(vector: Any, low: Array, high: Array) -> list[tuple[Array, Any]]:
    """Constraints for the finite sides, each with the entries that it covers."""
    found, equal = [], low == high
    if len(places := np.flatnonzero(equal)):
        found.append((places, _take(vector, places) == high[places]))
    if len(places := np.flatnonzero((low > -np.inf) & ~equal)):
        found.append((places, _take(vector, places) >= low[places]))
    if len(places := np.flatnonzero((high < np.inf) & ~equal)):
        found.append((places, _take(vector, places) <= high[places]))
    return found


def _dual_sizes(stated: list[tuple[Array, Any]], size: int) -> Array:
    """Before version 1.9, CVXPY keeps no certificate of a conic solver: every row may matter."""
    weights = np.zeros(size)
    for places, constraint in stated:
        dual = constraint.dual_value
        weights[places] += 1.0 if dual is None else np.abs(np.ravel(dual))
    return np.nan_to_num(weights, nan=1.0)
