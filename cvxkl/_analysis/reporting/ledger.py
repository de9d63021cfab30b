"""Each constraint's level, slack and price at a solution, and the rows most worth showing."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvxkl._analysis.outline import Outline
from cvxkl._expressions.evaluation import Point
from cvxkl._expressions.statements import Statement, row_sizes
from cvxkl._model.arrays import TINY, Array

_FEW, _GAUGES = 5, 36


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
        level, price, size = (
            statement.activity(point),
            statement.duals(duals),
            np.maximum(size, TINY),
        )
        slack = -statement.excess(level)
        with np.errstate(all="ignore"):
            room = slack / size
            # An interior point leaves both small, and the one that vanishes is the smaller.
            pressed = price > 0 if exact else (room < 1e-3) & (room < price * size / scale)
        binding = pressed | (room <= (1e-12 if exact else 1e-6))
        # A level of 1e-17 beside a limit of 0 is only noise.
        met = binding & (np.abs(room) <= 1e-8)
        level, slack = np.where(met, statement.limit, level), np.where(met, 0.0, slack)
        found.append(Account(statement, level, slack, price, binding, size))
    return found


def select(listed: list[Account], lines: int) -> list[tuple[Account, int]]:
    """At most `lines` rows, binding ones first. Each constraint has one, if there is room."""
    crowded, offers = len(listed) > lines, []
    for place, account in enumerate(listed):
        per_weight = account.statement.lone is not None
        # The rows of a long bound on each weight are alike, so one stands for them all.
        rows = account.order[: 1 if per_weight and len(account.level) > _FEW else lines]
        for rank, row in enumerate(rows.tolist()):
            slack = not account.binding[row]
            leads = (rank < _FEW and not slack) if crowded else rank == 0
            offers.append(((not leads, slack, rank, per_weight, place), row))
    chosen = sorted(
        (slack, per_weight, place, row)
        for (_, slack, _, per_weight, place), row in sorted(offers)[:lines]
    )
    return [(listed[place], row) for *_, place, row in chosen]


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


def gauges(listed: list[Account], solution: Point, passive: Point) -> tuple[list[Gauge], bool]:
    """The rows that are not about one weight, and whether there was room for them all.

    A band is one gauge, however it was written.
    """
    shared = [a for a in listed if a.statement.level is not None and not a.statement.lone]
    chosen = select(shared, _GAUGES)
    found: dict[tuple[float, float], Gauge] = {}
    for account, row in sorted(chosen, key=lambda pair: (pair[0].statement.origin, pair[1])):
        s, limit = account.statement, float(account.statement.limit[row])
        low, high = -np.inf if s.sense == "<=" else limit, np.inf if s.sense == ">=" else limit
        node, low = s.signed, low if s.signed is s.level else -high
        level, before = (float(point.flat(node, s.shape)[row]) for point in (solution, passive))
        shown = level if node is not s.level else float(account.level[row])
        new = Gauge(s, row, shown, before, low, high, bool(account.binding[row]))
        key = (level, before)
        old = found.get(key)
        if old and np.isinf([old.low, high] if s.sense == ">=" else [old.high, low]).all():
            old.low, old.high = max(old.low, low), min(old.high, high)
            old.binding |= new.binding
        else:
            found[(len(found), np.nan) if old else key] = new
    return list(found.values()), len(chosen) == sum(len(account.level) for account in shared)
