"""Which weight each entry of an expression is about, however the expression is written."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._errors import NotRecognizedError
from cvxkl._expressions.evaluation import Layout, Lone, PointEvaluator, Probe, substitute, walk
from cvxkl._expressions.nodes import is_integer, kind
from cvxkl._expressions.statements import Statement
from cvxkl._model.arrays import Array

# Atoms that make a bound on each entry of a bound on their one varying argument.
_ENTRYWISE = ("abs", "maximum", "minimum", "power", "huber")
_EXTREMES = ("max", "min", "norm_inf")


def find_aliases(statements: list[Statement], weights: list[Any]) -> list[tuple[Any, Any]]:
    """Variables that an equality defines from the weights, as `net == long - short` does."""
    known = {variable.id for variable in weights}
    found: list[tuple[Any, Any]] = []
    for s in statements:
        variables = s.level.variables() if s.sense == "==" and s.size > 1 else []
        others = [variable for variable in variables if variable.id not in known]
        if len(variables) > len(others) == 1 and others[0].shape == s.shape:
            alias = others[0]
            lone = Probe(Layout([alias])).lone(s.level, s.shape)
            if np.array_equal(lone.columns, np.arange(s.size)) and not is_integer(alias):
                rest = without_aliases(s.level, [*found, (alias, cp.Constant(np.zeros(s.shape)))])
                limit, scale = s.limit.reshape(s.shape), lone.scale.reshape(s.shape)
                found.append((alias, cp.multiply(1 / scale, limit - rest)))
                known.add(alias.id)
    return found


def without_aliases(node: Any, aliases: list[tuple[Any, Any]]) -> Any:
    return _replaced(node, {id(variable): meaning for variable, meaning in aliases})


def _replaced(node: Any, replacements: dict[int, Any]) -> Any:
    with suppress(NotRecognizedError):
        return substitute([node], replacements)[0] if replacements else node
    return node


@dataclass
class WeightBound:
    """A statement read as `level <sense> limit` for each of some weights. Idle rows have -1."""

    level: Any
    shape: tuple[int, ...]
    limit: Array
    columns: Array
    # Whether integer Variables switch it on and off.
    switched: bool


class Subjects:
    def __init__(
        self, layout: Layout, weights: list[Any], books: list[Array], aliases: list[tuple[Any, Any]]
    ) -> None:
        self._layout, self._aliases = layout, aliases
        self._weights = {variable.id for variable in weights}
        # The last entry is for the column -1.
        self._book = np.full(layout.size + 1, -1)
        for number, columns in enumerate(books):
            self._book[columns] = number
        self._several = len(books) > 1
        self._about: dict[Statement, Array | None] = {}
        self._bounds: dict[Statement, WeightBound | None] = {}

    @cached_property
    def _probes(self) -> list[Probe]:
        """One that moves all weights; then one for the even books and one for the odd."""
        book = self._book[:-1]
        halves = [book % 2 == 0, book % 2 == 1] if self._several else []
        return [Probe(self._layout, (book >= 0) & half) for half in (True, *halves)]

    @cached_property
    def _samples(self) -> list[PointEvaluator]:
        noise = np.random.default_rng(0).normal(size=(2, self._layout.size))
        return [PointEvaluator(self._layout, x) for x in (*noise, -noise[0])]

    def plain(self, node: Any) -> Any:
        """The same expression, with the weights in place of their aliases."""
        return without_aliases(node, self._aliases)

    def only_weights(self, node: Any) -> bool:
        return all(v.id in self._weights or is_integer(v) for v in node.variables())

    def of(self, node: Any, shape: tuple[int, ...], steps: bool) -> Lone | None:
        """The weight in each entry of an affine expression, if no entry has several.

        With `steps`, the difference of two books counts as being about the later one.
        """
        lone = self._probes[0].lone(node, shape)
        if steps and self._several and not lone.everywhere:
            even, odd = (probe.lone(node, shape) for probe in self._probes[1:])
            step = (even.columns >= 0) & (odd.columns >= 0) & (even.scale * odd.scale < 0)
            later = self._book[even.columns] > self._book[odd.columns]
            columns = np.where(later, even.columns, odd.columns)
            scale = np.where(later, even.scale, odd.scale)
            lone.columns[step], lone.scale[step] = columns[step], scale[step]
        idle = lone.columns < 0
        if idle.all():
            return None
        if idle.any():
            first, second = (point.flat(node, shape)[idle] for point in self._samples[:2])
            return lone if np.array_equal(first, second) else None
        return lone

    def bound(self, statement: Statement) -> WeightBound | None:
        """The statement as a bound on each of some weights, or on each of their trades."""
        if statement not in self._bounds:
            self._bounds[statement] = None if statement.level is None else self._bound(statement)
        return self._bounds[statement]

    def _bound(self, s: Statement) -> WeightBound | None:
        level, shape, limit = self.plain(s.level), s.shape, s.limit
        if not self.only_weights(level):
            return None
        if kind(level) in _EXTREMES and not np.ptp(limit):
            level = cp.abs(level.args[0]) if kind(level) == "norm_inf" else level.args[0]
            shape, limit = level.shape, np.full(level.size, limit[0])
        inner = _stripped(level, _ENTRYWISE)
        lone = self.of(inner, shape, steps=True) if inner.is_affine() else None
        if lone is None:
            return None
        return WeightBound(
            level, shape, limit, lone.columns, any(map(is_integer, level.variables()))
        )

    def about(self, statement: Statement) -> Array | None:
        """The column that each row is about, or -1. Other Variables may be in the row too."""
        if statement not in self._about:
            found = statement.lone or self.bound(statement)
            if found is None and statement.size > 1:
                inner = _stripped(statement.level, _ENTRYWISE)
                found = self.of(inner, statement.shape, steps=True) if inner.is_affine() else None
            fits = found is not None and len(found.columns) == statement.size
            self._about[statement] = found.columns if found and fits else None
        return self._about[statement]

    def spans_books(self, bound: WeightBound) -> bool:
        return self.of(_stripped(bound.level, _ENTRYWISE), bound.shape, steps=False) is None

    def signed(self, statement: Statement) -> Any:
        """For a band, the expression whose absolute value is its level; or else None."""
        level = statement.level
        if level is None:
            return None
        inner = _stripped(level, ("abs",))
        is_band = inner is not level and all(
            np.allclose(np.abs(point.flat(inner)), point.flat(level), rtol=1e-12, atol=0.0)
            for point in self._samples
        )
        return inner if is_band and inner.is_affine() else None


def varying_argument(node: Any) -> Any:
    """The one argument that is not constant, if it has the node's shape; or else None."""
    varying = [argument for argument in node.args if not argument.is_constant()]
    return varying[0] if len(varying) == 1 and varying[0].shape == node.shape else None


def _stripped(level: Any, kinds: tuple[str, ...]) -> Any:
    """The level with each atom of these kinds replaced by its argument."""
    inner = {id(node): varying_argument(node) for node in walk([level]) if kind(node) in kinds}
    return _replaced(level, {key: node for key, node in inner.items() if node is not None})
