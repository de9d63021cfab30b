"""Each constraint's level, slack and price at a solution, and the rows most worth showing."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvxkl._frontend.evaluation import Point
from cvxkl._frontend.nodes import kind
from cvxkl._frontend.outline import Outline
from cvxkl._frontend.statements import Statement, row_sizes
from cvxkl._model.arrays import TINY, Array


@dataclass(eq=False)
class Account:
    """The rows of one statement."""

    statement: Statement
    level: Array
    slack: Array
    price: Array
    binding: Array
    size: Array

    @cached_property
    def order(self) -> Array:
        """Binding rows first, the dearest at the top; then the nearest to binding."""
        worth = np.nan_to_num(np.abs(self.price) * self.size)
        return np.lexsort((np.where(self.binding, -worth, self.slack / self.size), ~self.binding))


def accounts(outline: Outline, x: Array, duals: dict[int, Any], exact: bool) -> list[Account]:
    """`exact` says that the dual of a slack row is exactly zero, as no conic solver leaves it."""
    point, found = Point(outline.layout, x), []
    scale = max(abs(float(point.flat(outline.problem.objective.expr)[0])), 1e-3)
    sizes = row_sizes(outline.statements, outline.layout, x)
    for statement, size in zip(outline.statements, sizes):
        level, price, size = statement.levels(point), statement.duals(duals), np.maximum(size, TINY)
        slack = -statement.excess(level)
        with np.errstate(all="ignore"):
            room = slack / size
            # An interior point leaves both small, and the one that vanishes is the smaller.
            pressed = price > 0 if exact else (room < 1e-3) & (room < price * size / scale)
        binding = pressed | (room <= (1e-12 if exact else 1e-6))
        slack = np.where(binding & (np.abs(room) <= 1e-8), 0.0, slack)
        found.append(Account(statement, level, slack, price, binding, size))
    return found


def select(listed: list[Account], lines: int) -> list[tuple[Account, int]]:
    """At most `lines` rows, binding ones first. Each constraint has one before any has two."""
    ranked = sorted(listed, key=lambda a: (not a.binding.any(), a.statement.lone is not None))
    ranked = ranked[:lines]
    # The rows of a long bound on each weight are alike, so one stands for them all.
    wanted = np.array(
        [1 if a.statement.lone and len(a.level) > 5 else len(a.level) for a in ranked]
    )
    quota = max(q for q in range(1, lines + 1) if np.minimum(wanted, q).sum() <= lines)
    chosen = [
        (account, int(row))
        for account, most in zip(ranked, wanted)
        for row in np.sort(account.order[: min(most, quota)])
    ]
    return sorted(chosen, key=lambda pair: not pair[0].binding[pair[1]])


@dataclass
class Gauge:
    """One row between its two limits, beside the level that the benchmark would give it."""

    statement: Statement
    row: int
    level: float
    passive: float
    low: float
    high: float
    binding: bool


def gauges(listed: list[Account], solution: Point, passive: Point, most: int = 24) -> list[Gauge]:
    """The rows that are not about one weight. A band is one gauge, however it was written."""
    shared = [a for a in listed if a.statement.level is not None and not a.statement.lone]
    chosen = select(shared, most)
    found: dict[tuple[float, float], Gauge] = {}
    for account, row in sorted(chosen, key=lambda pair: (pair[0].statement.origin, pair[1])):
        s, limit = account.statement, float(account.statement.limit[row])
        low, high = -np.inf if s.sense == "<=" else limit, np.inf if s.sense == ">=" else limit
        node, low = (s.level.args[0], -high) if kind(s.level) == "abs" else (s.level, low)
        level, before = (float(point.flat(node, s.shape)[row]) for point in (solution, passive))
        new = Gauge(s, row, level, before, low, high, bool(account.binding[row]))
        key = (level, before)
        old = found.get(key)
        if old and np.isinf([old.low, high] if s.sense == ">=" else [old.high, low]).all():
            old.low, old.high = max(old.low, low), min(old.high, high)
            old.binding |= new.binding
        else:
            found[(len(found), np.nan) if old else key] = new
    return list(found.values())
