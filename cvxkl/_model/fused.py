"""Weights over several periods, with kinks on each name's trades from one period to the next.

Given the multipliers, each name is a fused lasso over its periods. Dynamic
programming solves that exactly, so the trades need neither coordinates nor rows.
"""

from dataclasses import dataclass

import numpy as np

from cvxkl._model.arrays import TINY, Array, Number
from cvxkl._model.parts import EntropicPart, ProximalTerm, entropy_root, kink_slopes
from cvxkl._model.terms import Term


@dataclass(eq=False)
class Trade(Term):
    """A kink in the change of each coordinate from the one `lag` places before it.

    The first `lag` coordinates have no weight.
    """

    lag: int = 1
    left: float = -1.0
    right: float = 1.0

    kinked = True

    def distance(self, x: Array) -> Array:
        change = np.zeros(len(x))
        np.subtract(x[self.lag :], x[: -self.lag], out=change[self.lag :])
        return change

    def value(self, u: Array) -> Array:
        return np.maximum(self.left * u, self.right * u)

    def slope(self, u: Array) -> Array:
        return self.right * (u > 0) + self.left * (u < 0)

    def gradients(self, slope: Array) -> Array:
        gradients = self.row_weights * slope
        gradients[:, : -self.lag] -= gradients[:, self.lag :]
        return gradients


class FusedPart(EntropicPart):
    """The coordinates run through the names, period by period.

    The entropy has no shift, and the other smooth terms are squares. Kinks other than trades
    weigh only the first period, and share their centres: the holdings.
    """

    separable = False

    def _hold(self, terms: tuple[Term, ...]) -> None:
        super()._hold(terms)
        self.trades = [term for term in terms if isinstance(term, Trade)]
        self.names = self.trades[0].lag
        self.periods = self.size // self.names
        self._held = self._table(self.kinks[0].centre if self.kinks else 0.0)[0]

    def _table(self, values: Number) -> Array:
        """A row for each period. One number for all names takes one column."""
        if isinstance(values, float):
            return np.full((self.periods, 1), values)
        return values.reshape(self.periods, self.names)

    def _trade_slopes(self, y: Array, objective: float) -> list[Array]:
        """The price of a sale, which is negative, and of a purchase, on entering each period."""
        return list(map(self._table, kink_slopes([*self.kinks, *self.trades], y, objective)))

    def minimise_lagrangian(
        self, score: Array, y: Array, proximal: ProximalTerm | None = None, objective: float = 1.0
    ) -> Array:
        score, stiffness = self._with_squares(score, y, objective)
        if proximal is not None:
            score, stiffness = score + proximal.weight * proximal.point, stiffness + proximal.weight
        weights = self._table(self.entropy.weight(y, objective))
        scores = self._table(score) - weights
        squares = self._table(stiffness) if np.any(stiffness) else None
        lower, upper = self._table(self.lower), self._table(self.upper)
        left, right = self._trade_slopes(y, objective)
        # `ends[:, t]` are the least and the most that period `t` holds, whatever follows it. Each
        # is where the cost up to `t` has the slope of the next trade.
        ends, slopes = np.empty((2, *scores.shape)), np.zeros((2, *scores.shape))
        ends[:], slopes[0, :-1], slopes[1, :-1] = self._held, left[1:], right[1:]
        for first in range(self.periods):
            # A name that does not trade from `first` to `t` has the sum of those periods' terms.
            own, pull = ends[:, first:], scores[first:].cumsum(0) + slopes[:, first:]
            weight = weights[first:].cumsum(0)
            stiffness = 0.0 if squares is None else squares[first:].cumsum(0)
            np.maximum(own, entropy_root(pull - right[first], weight, stiffness), out=own)
            np.minimum(own, entropy_root(pull - left[first], weight, stiffness), out=own)
            np.minimum(np.maximum(own, lower[first], out=own), upper[first], out=own)
        x = ends[0]
        for t in reversed(range(self.periods - 1)):
            np.minimum(np.maximum(x[t + 1], x[t]), ends[1, t], out=x[t])
        return x.ravel()

    def groups(self, x: Array, y: Array) -> Array:
        """For each coordinate, the first of the run of periods in which its name does not trade."""
        left, right = self._trade_slopes(y, 1.0)
        table, groups = self._table(x), self._table(np.arange(self.size))
        for t in range(1, self.periods):
            np.copyto(
                groups[t], groups[t - 1], where=(table[t] == table[t - 1]) & (left[t] < right[t])
            )
        return groups.ravel()

    def trade_prices(self, x: Array, score: Array, y: Array, objective: float) -> Array:
        """The subgradient of each trade's kinks that balances the minimiser `x`."""
        for term in self.smooth:
            score = score - term.weight(y, objective) * term.slope(term.distance(x))
        scores, table = self._table(score), self._table(x)
        left, right = self._trade_slopes(y, objective)
        change = np.diff(table, axis=0, prepend=np.broadcast_to(self._held, (1, self.names)))
        least, most = np.where(change > 0, right, left), np.where(change < 0, left, right)
        floored = self._table(x <= np.maximum(self.lower, TINY))
        capped = self._table(x >= self.upper)
        # Forwards, the range that the earlier periods leave each price; backwards, one choice.
        for t in range(self.periods - 1):
            below = np.where(floored[t], -np.inf, least[t] - scores[t])
            above = np.where(capped[t], np.inf, most[t] - scores[t])
            least[t + 1], most[t + 1] = np.clip([below, above], least[t + 1], most[t + 1])
        prices = np.zeros((self.periods + 1, self.names))
        for t in reversed(range(self.periods)):
            prices[t] = np.clip(prices[t + 1] + scores[t], least[t], most[t])
        return prices[1:-1]
