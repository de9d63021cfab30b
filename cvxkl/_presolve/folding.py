"""Replace the helper variables that spell out a kink by one signed coordinate under that kink.

The model is then the one that `abs` would have given, so the coordinate's row can go in its turn:
by substitution if it renames a weight, and by fusing if it is a trade between periods.
"""

from dataclasses import replace

import numpy as np

from cvxkl._model.arrays import Array, as_slice
from cvxkl._model.model import Model
from cvxkl._model.parts import NormPart, Part
from cvxkl._model.rows import Rows
from cvxkl._model.terms import Absolute, NegativePart, PositivePart, Term
from cvxkl._presolve.kinks import Kinks
from cvxkl._presolve.reduction import Reduction, kept_parts
from cvxkl._presolve.storage import Moves, rewritten


def _tilted(sides: Array) -> tuple[Array, Array]:
    """The least linear slope that leaves neither side of a convex kink falling, and those sides."""
    tilt = np.minimum(sides[0], 0.0) - np.minimum(sides[1], 0.0)
    return tilt, np.maximum([sides[0] - tilt, sides[1] + tilt], 0.0)


class _Layout:
    """All that depends on the rows and the slopes alone, which a re-solve can use again."""

    def __init__(self, rows: Rows, kinks: Kinks) -> None:
        (m, n), ties, trades = rows.shape, kinks.rows[:, 0], kinks.helpers[:, 0]
        stays, helper = np.ones(m, bool), np.zeros(n, bool)
        stays[kinks.rows[:, 1]], helper[kinks.helpers] = False, True
        stays[ties] = True
        self.rows, self.others = np.flatnonzero(stays), np.flatnonzero(~helper)
        # Each trade takes the column of its first helper.
        self.columns = np.sort(np.append(self.others, trades))
        self.ties, self.trades = self.rows.searchsorted(ties), self.columns.searchsorted(trades)

        row, kink, sides = kinks.effects(rows, straight := kinks.straight(rows))
        # Limits bound from above, so a row that churn lowers is negated.
        signs = np.where(np.bincount(row, sides.sum(axis=0), m) < 0, -1.0, 1.0)
        tilt, sides = _tilted(sides * signs[row])
        bent = sides.any(axis=0)
        self.limits, place = np.unique(row[bent], return_inverse=True)
        self.row_weights = np.zeros((2, len(self.limits), len(ties)))
        self.row_weights[:, place, kink[bent]] = sides[:, bent]

        values = np.append(tilt * signs[row], np.full(len(ties), -1.0))
        added = np.append(row, ties), np.append(trades[kink], trades), values
        nonlinear = np.union1d(self.limits, rows.nonlinear)
        helpers, owners = np.flatnonzero(helper), np.empty(n, int)
        owners[kinks.helpers] = trades[:, None]
        rates = np.bincount(kinks.helpers.ravel(), kinks.rise.ravel())
        moves = Moves(helpers, owners[helpers, None], rates[helpers, None], straight)
        self.matrix = rewritten(rows, moves, self.rows, self.columns, nonlinear, signs, added)
        self.signs = signs[self.rows]


class Folding(Reduction):
    def __init__(self, original: Model, kinks: Kinks) -> None:
        self.original, self.kinks = original, kinks
        key = tuple(each.tobytes() for each in (kinks.rows, kinks.helpers, kinks.rise, kinks.fall))
        self.layout = layout = original.rows.cached(_Layout, original.rows, kinks, key=key)
        self.base = np.bincount(kinks.helpers[:, 0], kinks.base, original.n)
        # How far above and below the kink each helper reaches its cap.
        room = (original.upper - self.base)[kinks.helpers]
        self.reach = [np.where(rate > 0, room / rate, np.inf) for rate in (kinks.rise, kinks.fall)]
        self.most, least = (np.minimum(side.min(axis=1), kinks.cap) for side in self.reach)
        self.least, trades = -least, as_slice(layout.trades)

        tilt, costs = _tilted(kinks.sides(original.cost))
        cost, lower, upper = (
            each[layout.columns] for each in (original.cost, original.lower, original.upper)
        )
        cost[trades], lower[trades], upper[trades] = tilt, self.least, self.most
        ends = np.array([original.low, original.high]) - original.rows.times(self.base)
        low, high = np.sort(ends[:, layout.rows] * layout.signs, axis=0)
        low[layout.ties] = high[layout.ties] = kinks.centre
        parts = kept_parts(original, layout.others, layout.rows, layout.columns)
        place = int(bool(parts) and not isinstance(parts[0], NormPart))
        parts.insert(place, Part(trades, self.least, self.most, *self._terms(costs)))
        self.model = Model(cost, 0.0, lower, upper, parts, layout.matrix, low, high)

    def _terms(self, costs: Array) -> list[Term]:
        """The kinks, and the helpers' powers, as terms of the trades."""
        original, layout = self.original, self.layout
        limits, loads = layout.rows.searchsorted(layout.limits), layout.row_weights
        even = np.array_equal(*costs) and np.array_equal(*loads)
        kinds = [Absolute] if even else [PositivePart, NegativePart]
        terms: list[Term] = [
            kind(0.0, cost, limits, load) for kind, cost, load in zip(kinds, costs, loads)
        ]
        for part in original.parts[1:]:
            for term in part.smooth if type(part) is Part else ():
                weights = np.zeros((1 + len(term.rows), original.n))
                weights[0, part.columns], weights[1:, part.columns] = term.cost, term.row_weights
                if weights[:, self.kinks.helpers].any():
                    own = self.kinks.sides(weights, term.degree)[0]
                    rows = layout.rows.searchsorted(term.rows)
                    terms.append(
                        replace(term, centre=0.0, cost=own[0], rows=rows, row_weights=own[1:])
                    )
        return [term for term in terms if term.has_weight]

    def restrict(self, x: Array, y: Array) -> tuple[Array, Array]:
        kinks, layout = self.kinks, self.layout
        x, kept = x[layout.columns], y[layout.rows] * layout.signs
        x[layout.trades] = 0.0
        trade = self.model.rows.times(x)[layout.ties] - kinks.centre
        x[layout.trades] = np.clip(trade, self.least, self.most)
        kept[layout.ties] += kinks.ratio * y[kinks.rows[:, 1]]
        return x, kept

    def invert(self, x: Array, y: Array, objective: float = 1.0) -> tuple[Array, Array]:
        original, kinks, layout = self.original, self.kinks, self.layout
        trade, whole = x[layout.trades], np.zeros(original.n)
        whole[layout.columns] = x
        whole[kinks.helpers] = self.base[kinks.helpers]
        for rate, reach, size in zip((kinks.rise, kinks.fall), self.reach, (trade, -trade)):
            np.add.at(whole, kinks.helpers, rate * np.maximum(size, 0.0)[:, None])
            # A helper is exactly on its cap when the trade is, although their ratio rounds.
            capped = kinks.helpers[size[:, None] >= reach]
            whole[capped] = original.upper[capped]
        np.clip(whole, original.lower, original.upper, out=whole)
        return whole, self._multipliers(whole, trade, y, objective)

    def invert_ray(self, ray: Array) -> Array:
        return self.invert(*self._farthest(ray), objective=0.0)[1]

    def _multipliers(self, x: Array, trade: Array, kept: Array, objective: float) -> Array:
        """Each trade has the price of its row, as far as the helpers' costs allow that."""
        original, kinks, layout = self.original, self.kinks, self.layout
        y = np.zeros(original.m)
        y[layout.rows] = kept * layout.signs
        y[kinks.rows] = 0.0
        costs = -original.score(y, objective)
        for part in (part for part in original.parts[1:] if part.smooth):
            own = part.columns
            costs[own] = -part.imbalance(x[own], -costs[own], y, objective)
        to_buy, to_sell = kinks.sides(costs) * [[1.0], [-1.0]]
        least = np.where(trade <= self.least, -np.inf, np.where(trade > 0, to_buy, to_sell))
        most = np.where(trade >= self.most, np.inf, np.where(trade < 0, to_sell, to_buy))
        price = np.clip(kept[layout.ties], least, most)
        surplus = np.maximum(np.maximum(price - to_buy, to_sell - price), 0.0)
        np.add.at(y, kinks.rows, kinks.multipliers(trade, price, surplus, costs[kinks.helpers]))
        return y
