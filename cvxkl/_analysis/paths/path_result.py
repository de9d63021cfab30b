"""What a path keeps of each point, and how it prints."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.figures import kl_of_shares
from cvxkl._analysis.outlining.labels import Labels
from cvxkl._analysis.outlining.outline import Outline
from cvxkl._analysis.outlining.units import Units
from cvxkl._analysis.paths.path_plot import draw
from cvxkl._canon.canonicalisation import Canonicalisation
from cvxkl._canon.constants import parameter_value
from cvxkl._display.table import Table, Tabular
from cvxkl._expressions.spelling import shorten, spelled, subscript
from cvxkl._model.arrays import Array
from cvxkl._model.parts import NormPart
from cvxkl._solvers.driver import Outcome


@dataclass
class Point:
    share: float
    parameter: Array
    value: float
    steps: int
    variables: dict[int, Array]
    duals: dict[int, Any]
    benchmark: Array
    units: Units
    # Signs that stay the same between kinks: of the rows' and the bounds' multipliers; of
    # each distance from an L1 centre; and of each 2-norm.
    rows: Array
    bounds: Array
    trades: list[Array]
    norms: Array


@dataclass
class Ending:
    """Why a path stopped early. At an edge of feasibility: its value, and its share of the line."""

    note: str
    edge: Any = None
    share: float | None = None


class Recorder:
    """Takes each point down while the Parameter has that point's value."""

    def __init__(self, problem: cp.Problem, parameter: cp.Parameter) -> None:
        self.problem, self.parameter, self.outline = problem, parameter, Outline(problem)
        priors = [e.prior for e in self.outline.entropies if e.prior is not None]
        # Under `entr`, the objective's linear terms stand for the prior.
        priors = priors or [problem.objective.expr]
        self._prior_moves, self._units_move = (
            any(p.id == parameter.id for node in nodes for p in node.parameters())
            for nodes in (priors, [entropy.argument for entropy in self.outline.entropies])
        )
        self._first = _references(self.outline)
        self._is_prior = priors[0] is parameter and np.array_equal(
            self._first[0], parameter_value(parameter).ravel()
        )

    def _references_at(self, value: Array) -> tuple[Array, Units]:
        """Outlining the problem again costs as much as solving a point."""
        if self._units_move or (self._prior_moves and not self._is_prior):
            return _references(Outline(self.problem))
        return (value.ravel(), self._first[1]) if self._is_prior else self._first

    def record(self, canon: Canonicalisation, share: float, outcome: Outcome) -> Point:
        model, x, y, verdict = canon.model, outcome.x, outcome.y, outcome.verdict
        assert verdict is not None
        trades, norms, bounded = [], [], any(part.capped for part in model.parts)
        for part in model.parts:
            own = x[part.columns]
            for term in part.kinks:
                trades.append(_signs(term.distance(own), term.weight(y) > 0))
            if isinstance(part, NormPart):
                norms.append(own.any())
        value = parameter_value(self.parameter)
        return Point(
            share,
            value,
            canon.sense * verdict.objective,
            outcome.iterations,
            canon.values(x),
            canon.duals(y, verdict.activity, verdict.bound_multipliers, verdict.bound_multipliers),
            *self._references_at(value),
            _signs(y, ~model.equality),
            _signs(verdict.bound_multipliers, model.lower < model.upper if bounded else True),
            trades,
            np.array(norms, np.int8),
        )


def _signs(values: Array, counted: Any) -> Array:
    """-1, 0 or 1, and 2 for what is not counted."""
    signs = (values > 0).view(np.int8) - (values < 0).view(np.int8)
    return signs if np.all(counted) else np.where(counted, signs, np.int8(2))


def _changes(before: Array, after: Array) -> int:
    if before.shape != after.shape:
        return 0
    return int(np.count_nonzero((before != after) & (before != 2) & (after != 2)))


class Path(Tabular):
    """The solutions along a line. `len(path)` counts the points.

    `path[w]` has one row for each point, for a Variable `w`. The same goes for the Parameter, and
    for a constraint, which gives its dual.

    Attributes
    ----------
    values
        The objective at each point.
    kl
        The KL divergence of the weights from the benchmark at each point, or None if there is none.
    kinks
        The indices of the points at which something else binds than at the point before.
    edge
        The Parameter's last feasible value if the line leaves the feasible set, or else None.
    """

    def __init__(self, recorder: Recorder, points: list[Point], ending: Ending | None) -> None:
        self._parameter, self._outline = recorder.parameter, recorder.outline
        self._points, self._ending = points, ending
        self.values = np.array([point.value for point in points])
        self.edge = ending.edge if ending else None

    def __len__(self) -> int:
        return len(self._points)

    def __getitem__(self, key: Any) -> Array:
        first = self._points[0]
        if isinstance(key, cp.Parameter) and key.id == self._parameter.id:
            return np.array([point.parameter for point in self._points])
        if isinstance(key, cp.Variable) and key.id in first.variables:
            return np.array([point.variables[key.id] for point in self._points])
        if isinstance(key, cp.Constraint) and key.id in first.duals:
            return np.array([point.duals[key.id] for point in self._points])
        raise KeyError(
            "Index a path by the Parameter that moves, or by a Variable or a constraint of its "
            f"problem; got {shorten(str(key), 60)}."
        )

    @cached_property
    def kinks(self) -> Array:
        return np.flatnonzero([False, *(_differ(*pair) for pair in pairwise(self._points))])

    @cached_property
    def kl(self) -> Array | None:
        if np.isnan(self._points[0].benchmark).all():
            return None
        benchmarks = (point.benchmark for point in self._points)
        return np.array(list(map(kl_of_shares, self._weights(), benchmarks)))

    def _weights(self) -> Array:
        values = np.hstack([self[v].reshape(len(self), -1) for v in self._outline.weights])
        return np.array([point.units.weights(x) for point, x in zip(self._points, values)])

    def _axis(self) -> tuple[str, Array, float | None]:
        """What to plot against: its name, its value at each point, and its value at the edge."""
        name, values = self._parameter.name(), self[self._parameter].reshape(len(self), -1)
        last = values[-1] if self.edge is None else np.ravel(self.edge)
        moving = np.flatnonzero(last != values[0])
        if values.shape[1] == 1 or len(moving) == 1:
            entry = int(moving[0]) if len(moving) else 0
            if values.shape[1] > 1:
                name += subscript(entry, self._parameter.shape)
            return name, values[:, entry], None if self.edge is None else float(last[entry])
        shares = np.array([point.share for point in self._points])
        return f"{name}, share of the way", shares, self._ending.share if self._ending else None

    def _kink(self, before: Point, after: Point, labels: Labels) -> str:
        events = []
        for statement in self._outline.statements:
            if not statement.is_constraint or statement.sense == "==":
                continue
            was, now = (statement.duals(point.duals) != 0 for point in (before, after))
            for verb, rows in (("binds", now & ~was), ("lets go", was & ~now)):
                if rows.any():
                    counted = f" on {rows.sum():,}" if len(rows) > 1 else ""
                    title = labels.given_title(statement) or spelled(statement.owner)
                    events.append(f"{shorten(title, 30)} {verb}{counted}")
        if trades := sum(_changes(*pair) for pair in zip(before.trades, after.trades)):
            events.append(f"{trades:,} on or off an L1 centre")
        if _changes(before.norms, after.norms):
            events.append("a 2-norm reaches or leaves 0")
        more = f"; {len(events) - 3} more" if len(events) > 3 else ""
        return "; ".join(events[:3]) + more or "a bound binds or lets go"

    def _tables(self) -> list[Table]:
        (name, axis, _), labels, points = self._axis(), Labels(self._outline, None), self._points
        kinks = {int(i): self._kink(points[i - 1], points[i], labels) for i in self.kinks}
        rows = [
            (
                axis[i],
                point.value,
                None if self.kl is None else self.kl[i],
                point.steps,
                kinks.get(i),
            )
            for i, point in enumerate(points)
        ]
        counted = f"{len(self):,} point{'s' * (len(self) > 1)}"
        title = f"Path of {self._parameter.name()}: {counted}, {len(kinks):,} past a kink"
        columns = (name, "objective", "KL", "Newton steps", "kink")
        return [
            Table(title, columns, rows, [self._ending.note] if self._ending else [], most_rows=60)
        ]

    def plot(self, labels: Any = None) -> Any:
        """Draw KL against the Parameter, and the weights that move most. Returns the figure.

        `labels` names the weights, as in `report`.
        """
        names, columns = Labels(self._outline, labels), self._outline.weight_columns
        frontier = (
            ("objective", self.values) if self.kl is None else ("KL to the benchmark", self.kl)
        )
        return draw(
            self._axis(), frontier, self.kinks, self._weights(), lambda i: names.weight(columns[i])
        )


def _differ(before: Point, after: Point) -> bool:
    signs = ([point.rows, point.bounds, point.norms, *point.trades] for point in (before, after))
    return any(_changes(*pair) for pair in zip(*signs))


def _references(outline: Outline) -> tuple[Array, Units]:
    return outline.benchmark[outline.weight_columns], outline.units[outline.weight_columns]
