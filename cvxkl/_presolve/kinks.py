"""The kinks that helper variables spell out, and whether the helpers are free to follow them."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from cvxkl._clock import keep_time
from cvxkl._model.arrays import GOLDEN, ROUNDING, Array
from cvxkl._model.capacity import beat_sparse_rows
from cvxkl._model.model import Model
from cvxkl._model.rows import Rows, is_small
from cvxkl._presolve.short_rows import LONGEST, row_lengths

FEWEST = 8


@dataclass
class Kinks:
    """Helpers that follow a *trade*: what the rest of a row adds up to, less a `centre`.

    Every field has a row for each kink. A helper is `rise * pos(trade) + fall * neg(trade)`, and
    the first has a `base` too. One that is listed twice has neither in its second place. One that
    is under a power has `rise == fall`, or a twin for the other side, so that the power can go to
    the trade.
    """

    # The two rows that state a kink, which may be one. The second has the rest times `ratio`.
    rows: Array
    ratio: Array
    centre: Array
    # A limit on the size of the trade, beside the helpers' own bounds.
    cap: Array
    helpers: Array
    base: Array
    rise: Array
    fall: Array

    def multipliers(self, trade: Array, price: Array, surplus: Array, costs: Array) -> Array:
        """Those of both rows, given the trade's price, what a bound takes of that, and `costs`.

        The `costs` are the helpers' marginal ones, in the objective and in all other rows.
        """
        raise NotImplementedError

    def keep(self, chosen: Array) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[chosen] for f in fields(self)})

    def sides(self, slopes: Array, degree: float = 1.0) -> Array:
        """From the weights of a power of each coordinate, those above each kink and below it."""
        own = slopes[..., self.helpers]
        return np.array([(own * rate**degree).sum(axis=-1) for rate in (self.rise, self.fall)])

    def straight(self, rows: Rows) -> Array:
        """The long rows that read only the trades, as `R @ (buy - sell)` does, on a large model.

        Their entries need not be listed. They are those that a round trip leaves as they were.
        """
        if is_small(*rows.shape):
            return np.zeros(rows.shape[0], bool)
        sizes = 1.0 + np.arange(len(self.rows))[:, None] * GOLDEN % 1.0
        trip = (sizes * (self.rise + self.fall)).ravel()
        trip = np.bincount(self.helpers.ravel(), trip, rows.shape[1])
        unmoved = np.abs(rows.times(trip)) <= ROUNDING * rows.magnitudes(np.abs(trip))
        return unmoved & (row_lengths(rows) > LONGEST)

    def effects(self, rows: Rows, straight: Array) -> tuple[Array, Array, Array]:
        """Pairs of a kink and a row that is not its own or `straight`, with what a unit above
        the kink and one below add there."""
        n, size, helpers = rows.shape[1], len(self.rows), self.helpers.ravel()
        owner = np.full(n, -1)
        owner[self.helpers] = np.arange(size)[:, None]
        keep_time()
        met = (block for block in rows.blocks if (owner[block.columns] >= 0).any())
        listed = [block.on_rows(~straight[block.rows]) if block.dense else block for block in met]
        row, column, value = rows.triplets(listed)
        other = (row != self.rows[owner[column], 0]) & (row != self.rows[owner[column], 1])
        other &= (owner[column] >= 0) & ~straight[row]
        row, column, value = row[other], column[other], value[other]
        pairs, place = np.unique(row * size + owner[column], return_inverse=True)
        rates = (np.bincount(helpers, rate.ravel(), n)[column] for rate in (self.rise, self.fall))
        sides = np.array([np.bincount(place, value * rate, len(pairs)) for rate in rates], float)
        return pairs // size, pairs % size, sides

    def foldable(self, model: Model) -> Self | None:
        """Those for which going both ways at once helps no row and no cost, if they are enough."""
        kinks = self.keep(_unshared(self.helpers) & _unshared(self.rows))
        if len(kinks.rows) < FEWEST:
            return None
        good, stating = kinks.sides(model.cost).sum(axis=0) >= 0, np.zeros(model.m, bool)
        stating[kinks.rows] = True
        row, kink, sides = kinks.effects(model.rows, kinks.straight(model.rows))
        churn = sides.sum(axis=0)
        harmless = np.isinf(np.where(churn > 0, model.low[row], model.high[row])) | (churn == 0)
        good[kink[stating[row] | ~harmless]] = False
        limits = len(np.union1d(model.nonlinear, row[(churn != 0) & good[kink]]))
        if np.count_nonzero(good) < FEWEST or not beat_sparse_rows(limits, model.n):
            return None
        return kinks.keep(np.flatnonzero(good)[np.argsort(kinks.helpers[good, 0])])


def _unshared(table: Array) -> Array:
    """Which rows of a table have no entry that another row has."""
    if not table.size:
        return np.zeros(0, bool)
    owner, shared = np.empty(table.max() + 1, int), np.zeros(table.max() + 1, bool)
    owner[table] = places = np.arange(len(table))[:, None]
    shared[table[owner[table] != places]] = True
    return shared[table].sum(axis=1) == 0
