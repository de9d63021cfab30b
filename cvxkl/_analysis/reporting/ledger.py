"""Each constraint's level, slack and price at a solution, and the rows most worth showing."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvxkl._analysis.outlining.outline import Outline
from cvxkl._expressions.evaluation import PointEvaluator
from cvxkl._expressions.statements import Statement, row_sizes
from cvxkl._model.arrays import TINY, Array

_FEW, _GAUGES = 5, 24


@dataclass(eq=False)
class Account:
    """The rows of one statement. `signed` is a band's level with its sign, or else None."""

    statement: Statement
    level: Array
    slack: Array
    price: Array
    binding: Array
    size: Array
    signed: Array | None
    per_weight: bool

    @property
    def shown(self) -> Array:
        return self.level if self.signed is None else self.signed

    @cached_property
    def order(self) -> Array:
        """Binding rows first, the dearest at the top; then the nearest to binding."""
        worth = np.nan_to_num(np.abs(self.price) * self.size)
        return np.lexsort((np.where(self.binding, -worth, self.slack / self.size), ~self.binding))


def accounts(outline: Outline, x: Array, duals: dict[int, Any], exact: bool) -> list[Account]:
    """`exact` says that the dual of a slack row is exactly zero, as no conic solver leaves it."""
    point, found = PointEvaluator(outline.layout, x), []
    scale = max(abs(float(point.flat(outline.problem.objective.expr)[0])), 1e-3)
    sizes, members = row_sizes(outline.statements, outline.layout, x), outline.members(x)
    for statement, size in zip(outline.statements, sizes):
        level, price = statement.activity(point), statement.duals(duals)
        size = np.maximum(size, TINY)
        slack = -statement.excess(level)
        with np.errstate(all="ignore"):
            room = slack / size
            # An interior point leaves both small, and the one that vanishes is the smaller.
            pressed = price > 0 if exact else (room < 1e-3) & (room < price * size / scale)
        # A row with no price has only its slack to show that it binds.
        binding = pressed | (room <= (np.where(np.isnan(price), 1e-8, 1e-12) if exact else 1e-6))
        # A level of 1e-17 beside a limit of 0 is only noise.
        met = binding & (np.abs(room) <= 1e-8)
        level, slack = np.where(met, statement.limit, level), np.where(met, 0.0, slack)
        about, band = outline.subjects.about(statement), outline.subjects.signed(statement)
        if about is not None and statement.sense != "==":
            # The prior holds a name outside the benchmark at zero, and a masked row holds nothing.
            binding &= (about >= 0) & members[about]
        signed = (
            None if band is None else np.copysign(level, point.flat(band, statement.shape)) + 0.0
        )
        per_weight = about is not None or bool(outline.subjects.bound(statement))
        found.append(Account(statement, level, slack, price, binding, size, signed, per_weight))
    return found


def select(listed: list[Account], lines: int) -> list[tuple[Account, int]]:
    """At most `lines` rows, binding ones first. Each constraint has one, if there is room."""
    crowded, offers = len(listed) > lines, []
    for place, account in enumerate(listed):
        per_weight = account.per_weight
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


def gauges(
    outline: Outline, listed: list[Account], passive: PointEvaluator
) -> tuple[list[Gauge], int]:
    """The binding rows that are neither budgets nor about one weight, and how many there are."""
    shared = [a for a in listed if a.statement.level is not None and not a.per_weight]
    binding = [
        (rank, a, int(row))
        for a in shared
        for skipped in [outline.budgets.rows.get(a.statement, False) | ~a.binding]
        for rank, row in enumerate(a.order[~skipped[a.order]])
    ]
    chosen = sorted(binding, key=lambda entry: entry[0])[:_GAUGES]
    found = []
    for _, account, row in sorted(chosen, key=lambda entry: (shared.index(entry[1]), entry[2])):
        s = account.statement
        # A band is one gauge, however it was written.
        sides = [a for a in shared if a.statement.size == s.size and _same_level(a, account)]
        lows, highs = zip(*(_interval(a, row) for a in sides))
        node = s.level if account.signed is None else outline.subjects.signed(s)
        before = passive.flat(node, s.shape)[row]
        found.append(Gauge(s, row, account.shown[row], before, max(lows), min(highs)))
    return found, len(binding)


def _same_level(one: Account, other: Account) -> bool:
    opposite = {one.statement.sense, other.statement.sense} == {"<=", ">="}
    return one is other or (opposite and np.allclose(one.level, other.level, rtol=1e-7, atol=0.0))


def _interval(account: Account, row: int) -> tuple[float, float]:
    sense, limit = account.statement.sense, float(account.statement.limit[row])
    if account.signed is not None:
        return -limit, limit
    return -np.inf if sense == "<=" else limit, np.inf if sense == ">=" else limit
