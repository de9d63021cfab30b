"""Move the kinks on trades between periods, such as `norm1(w[t] - w[t - 1])`, onto the weights.

The rows that define those trades go, and the system shrinks from N rows a period to a few.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Self

import numpy as np

from cvxkl._model.arrays import Array, Number, as_indices, as_slice, is_scalar, least
from cvxkl._model.fused import FusedPart, Trade
from cvxkl._model.model import Model
from cvxkl._model.parts import Part
from cvxkl._model.rows import Block, Rows
from cvxkl._model.terms import Term
from cvxkl._presolve.reduction import Reduction, kept_parts
from cvxkl._presolve.short_rows import short_rows

# Fewer trades than this are as cheap as rows.
_FEWEST = 16
# The calls in a step, and the work on each name, grow as the square of the periods.
_MOST_PERIODS, _NAMES_PER_PERIOD = 24, 3
# The rows that are left, which must be the fewer, are kept as dense matrices.
_MOST_ROWS, _MOST_ENTRIES = 400, 1e8


@dataclass
class Links:
    """Each of `rows` says `on_weight * (weight - the one before) + on_trade * trade = 0`.

    Every field has a row for each period, and a column for each name. Only `weights` has the first.
    """

    weights: Array
    trades: Array
    rows: Array
    on_weight: Array
    on_trade: Array


def links_of(model: Model) -> Links | None:
    """None unless trades link all the weights, whose terms are those of a `FusedPart`."""
    part = model.entropic
    if part is None or not part.separable or len(model.parts) < 2 or part.others:
        return None
    helpers, ties = model.parts[1], model.equality & (model.high == 0)
    count = int(np.count_nonzero(ties))
    if type(helpers) is not Part or not helpers.kinks or min(count, helpers.size) < part.size / 2:
        return None
    if model.m - count > _MOST_ROWS or len(part.breakpoints) > 1:
        return None
    if not (is_scalar(part.entropy.centre, 0.0) and least(part.entropy.cost) > 0):
        return None
    role, ones = np.full(model.n, 2, np.int8), np.ones(model.m)
    role[helpers.columns] = 2 - _only_kinked(model, helpers)
    role[part.columns] = 0
    links = model.rows.cached(_links, model.rows, ties, role, key=(ties.tobytes(), role.tobytes()))
    if links is None:
        return None
    later = np.searchsorted(as_indices(part.columns), links.weights[1:].ravel())
    weights = (np.broadcast_to(term.weight(ones), part.size) for term in part.kinks)
    return None if any(weight[later].any() for weight in weights) else links


def _only_kinked(model: Model, part: Part) -> Array:
    """Which coordinates have no bound, and no term but kinks at zero."""
    plain = np.ones(part.size, bool) & np.isinf(part.lower) & np.isinf(part.upper)
    for term in part.terms:
        absent = term.weight(np.ones(model.m)) == 0
        plain &= absent | (term.centre == 0) if term in part.kinks else absent
    return plain


def _links(rows: Rows, ties: Array, role: Array) -> Links | None:
    """A weight has the `role` 0, and a coordinate that may be a trade has 1."""
    (m, n), found = rows.shape, short_rows(rows, 3, _FEWEST, ties)
    if found is None:
        return None
    own, columns, values = found
    order = np.argsort(role[columns], axis=1, kind="stable")
    (earlier, later, trade), (before, on_weight, on_trade) = (
        np.take_along_axis(each, order, axis=1).T for each in (columns, values)
    )
    good = np.flatnonzero((role[later] == 0) & (role[trade] == 1) & (before == -on_weight))
    if (left := m - len(good)) > min(_MOST_ROWS, len(good)) or left * n > _MOST_ENTRIES:
        return None
    onward, opens = np.full(n, -1), role == 0
    onward[earlier[good]], opens[later[good]] = good, False
    weights, chosen = [np.flatnonzero(opens)], []
    most_periods = min(_MOST_PERIODS, len(weights[0]) // _NAMES_PER_PERIOD)
    while len(weights) < most_periods and least(step := onward[weights[-1]]) >= 0:
        chosen.append(step)
        weights.append(later[step])
    table, links = np.array(weights), np.array(chosen, int)
    # The names must have as many periods each, share nothing, and leave no weight or trade out.
    if not (chosen and links.size == len(good) and n - table.size - links.size <= _MOST_ROWS):
        return None
    whole = np.array_equal(np.sort(table, None), np.flatnonzero(role == 0))
    if not whole or len(np.unique(trade[links])) < links.size:
        return None
    return Links(table, trade[links], own[links], on_weight[links], on_trade[links])


class Fusing(Reduction):
    """The reduced model has the weights first, period by period, and then the `others`."""

    def __init__(self, original: Model, links: Links) -> None:
        self.original, self.links, self.rates = original, links, -links.on_weight / links.on_trade
        weights, size = links.weights.ravel(), links.weights.size
        self.rows = np.delete(np.arange(original.m), links.rows.ravel())
        others = np.delete(np.arange(original.n), np.append(weights, links.trades))
        self.columns = columns = np.append(weights, others)
        first, lower, upper = original.parts[0], original.lower[columns], original.upper[columns]
        own = as_slice(np.searchsorted(as_indices(first.columns), weights))
        terms: list[Any] = [term.restricted(own) for term in first.terms] + self._trades()
        terms = [replace(term, rows=self.rows.searchsorted(term.rows)) for term in terms]
        self.part = FusedPart(slice(0, size), lower[:size], upper[:size], *terms)
        parts = [self.part, *kept_parts(original, others, self.rows, others, size)]
        rows = original.rows.cached(Fusing._rows, self, others, key=links.rows.tobytes())
        low, high = original.low[self.rows], original.high[self.rows]
        cost = np.concatenate([*self._by_period(original.cost.take), original.cost[others]])
        self.model = Model(cost, 0.0, lower, upper, parts, rows, low, high)

    @classmethod
    def apply(cls, model: Model) -> Self | None:
        links = links_of(model)
        return cls(model, links) if links else None

    def _trades(self) -> list[Term]:
        """The kinks of the trades, each on the later of its two weights."""
        helpers, rates, names = self.original.parts[1], self.rates.ravel(), self.rates.shape[1]
        own = as_slice(np.searchsorted(as_indices(helpers.columns), self.links.trades.ravel()))
        moved: list[Term] = []
        for term in (term.restricted(own) for term in helpers.kinks):
            sides = {(term.left, term.right): np.abs(rates)}
            if term.left != -term.right:
                sides = {
                    (term.left, term.right): np.maximum(rates, 0.0),
                    (-term.right, -term.left): np.maximum(-rates, 0.0),
                }
            for slopes, stretch in sides.items():
                weights = np.zeros((1 + len(term.rows), names + len(rates)))
                weights[0, names:] = stretch * term.cost
                weights[1:, names:] = stretch * term.row_weights
                if weights.any() or not moved:
                    moved.append(Trade(0.0, weights[0], term.rows, weights[1:], names, *slopes))
        return moved

    def _by_period(self, on: Callable[[Array], Array]) -> Iterator[Array]:
        """The coefficients of each period's weights, once trades are differences of weights.

        `on` gives the present coefficients of some columns.
        """
        arriving: Number = 0.0
        for weights, trades, rates in zip(self.links.weights, self.links.trades, self.rates):
            leaving = on(trades) * rates
            yield on(weights) + (arriving - leaving)
            arriving = leaving
        yield on(self.links.weights[-1]) + arriving

    def _rows(self, others: Array) -> Rows:
        """A dense block for each period, and one for the other coordinates."""
        kept, blocks, start = self.original.rows.take(self.rows), [], 0

        def on(columns: Array) -> Array:
            order = columns.argsort()
            return kept.to_dense(as_slice(columns[order]))[:, as_slice(order.argsort())]

        for matrix in chain(self._by_period(on), [on(others)]):
            width = matrix.shape[1]
            if len(used := np.flatnonzero(matrix.any(axis=1))):
                blocks.append(Block(used, slice(start, start + width), matrix[used], owned=True))
            start += width
        return Rows((len(self.rows), start), kept.nonlinear, *blocks)

    def restrict(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x[self.columns], y[self.rows]

    def invert(self, x: Array, y: Array) -> tuple[Array, Array]:
        whole = np.empty(self.original.n)
        whole[self.columns] = x
        whole[self.links.trades] = self.rates * np.diff(whole[self.links.weights], axis=0)
        return whole, self._multipliers(x, y, 1.0)

    def invert_ray(self, ray: Array) -> Array:
        return self._multipliers(*self._farthest(ray), 0.0)

    def _multipliers(self, x: Array, kept: Array, objective: float) -> Array:
        y, own, links = np.zeros(self.original.m), self.part.columns, self.links
        score, y[self.rows] = self.model.score(kept, objective), kept
        prices = self.part.trade_prices(x[own], score[own], kept, objective)
        # What the other rows and the cost charge for a trade is passed on to its weights.
        passed = self.original.score(y, objective)[links.trades]
        y[links.rows] = prices / links.on_weight + passed / links.on_trade
        return y
