"""Substitute away variables that only name a short sum, as in `net == long - short`."""

from dataclasses import replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array, without_residue
from cvxkl._model.model import Model
from cvxkl._model.rows import Rows
from cvxkl._presolve.reduction import Reduction, kept_parts
from cvxkl._presolve.short_rows import LONGEST, listed_rows, padded_entries, row_lengths
from cvxkl._presolve.storage import Moves, rewritten

# Fewer definitions than this, or than this share of the coordinates, do not repay the copying.
_FEWEST, _LEAST_SHARE = 8, 0.02
# On the central path every bound has a price, so one counts as reached only from this close.
_NEAR = 1e-3
# Threshold pivoting: a pivot may move this many times the cost that the best in its row would.
_GROWTH = 1e4


class Definitions(Reduction):
    """Each of `rows` fixes one `defined` coordinate, as `offset + spread @ (the others)`.

    If that coordinate has bounds, its row stays, and holds the sum within them.
    """

    def __init__(self, original: Model, rows: Array, defined: Array, pivots: Array) -> None:
        self.original, self.rows, self.defined, self.pivots = original, rows, defined, pivots
        low, high = original.low.copy(), original.high.copy()
        low[rows], high[rows] = original.lower[defined], original.upper[defined]
        bounded = np.isfinite(low[rows]) | np.isfinite(high[rows])
        self.kept = np.delete(np.arange(original.m), rows[~bounded])
        self.columns = np.delete(np.arange(original.n), defined)
        self.bounded, self.bound_rows = defined[bounded], self.kept.searchsorted(rows[bounded])
        key = rows.tobytes(), defined.tobytes(), bounded.tobytes()
        self.spread, matrix = original.rows.cached(Definitions._substitute, self, key=key)
        self.offset = original.high[rows] / pivots
        shift = original.rows.times(np.bincount(defined, self.offset, original.n))
        shift[rows] = self.offset
        self.model = replace(
            original,
            cost=original.cost[self.columns] + original.cost[defined] @ self.spread,
            lower=original.lower[self.columns],
            upper=original.upper[self.columns],
            parts=kept_parts(original, self.columns, self.kept, self.columns),
            rows=matrix,
            low=(low - shift)[self.kept],
            high=(high - shift)[self.kept],
        )

    def _substitute(self) -> tuple[sp.csr_array, Rows]:
        rows, m = self.original.rows, self.original.m
        following, factors = np.ones(m, bool), np.ones(m)
        following[self.rows], factors[self.rows] = False, -1.0 / self.pivots
        spread = sp.diags_array(factors[self.rows]) @ listed_rows(rows)[self.rows][:, self.columns]
        targets, values = padded_entries(rows, self.rows)
        rates = values * (targets != self.defined[:, None]) * factors[self.rows, None]
        moves = Moves(self.defined, targets, rates, following)
        return spread, rewritten(rows, moves, self.kept, self.columns, rows.nonlinear, factors)

    @classmethod
    def apply(cls, model: Model) -> Self | None:
        fewest, plain = max(_FEWEST, _LEAST_SHARE * model.n), np.zeros(model.n, bool)
        if len(model.parts) < 2 or np.count_nonzero(model.equality) < fewest:
            return None
        for part in model.parts[1:]:
            weights = (term.weight(np.ones(model.m)) for term in part.terms)
            plain[part.columns] = sum(weights, 0.0) == 0
        short = np.flatnonzero(model.equality & (row_lengths(model.rows) <= LONGEST))
        if np.count_nonzero(plain) < fewest or len(short) < fewest:
            return None
        listed = listed_rows(model.rows)[short].tocoo()
        # A coordinate in two short equalities, as a running sum is, would chain the substitutions.
        # Its rows stay whole: it has no slope to absorb the error in their recovered multipliers.
        chained = plain & (np.bincount(listed.col, minlength=model.n) > 1)
        links = np.bincount(listed.row, chained[listed.col]) > 0
        usable = plain[listed.col] & ~links[listed.row]
        # A bound keeps its row. Beside other helpers, such as lots, that only disguises the tie.
        free = (np.isinf(model.lower) & np.isinf(model.upper))[listed.col]
        usable &= free | (np.bincount(listed.row, plain[listed.col]) == 1)[listed.row]
        # The pivot's cost moves onto the rest of its row. A large one would round theirs away.
        moved, least = np.abs(model.cost[listed.col] / listed.data), np.full(len(short), np.inf)
        np.minimum.at(least, listed.row[usable], moved[usable])
        usable &= moved <= _GROWTH * least[listed.row]
        rows, first = np.unique(listed.row[usable], return_index=True)
        if len(rows) < fewest:
            return None
        return cls(model, short[rows], listed.col[usable][first], listed.data[usable][first])

    def restrict(self, x: Array, y: Array) -> tuple[Array, Array]:
        original, own, reduced = self.original, self.bounded, y[self.kept]
        held = (x[own] <= original.lower[own]) | (x[own] >= original.upper[own])
        reduced[self.bound_rows] = held * original.score(y)[own]
        return x[self.columns], reduced

    def invert(self, x: Array, y: Array) -> tuple[Array, Array]:
        whole = np.empty(self.original.n)
        whole[self.columns], whole[self.defined] = x, self.offset + self.spread @ x
        if len(own := self.bounded):
            gross = np.zeros(self.original.n)
            gross[self.defined] = np.abs(self.offset) + abs(self.spread) @ np.abs(x)
            lower, upper = self.original.lower[own], self.original.upper[own]
            # A bound with a price holds exactly. What error is left goes to the defining row.
            bound = np.where(y[self.bound_rows] > 0, upper, lower)
            held = (y[self.bound_rows] != 0) & (np.abs(whole[own] - bound) <= _NEAR * gross[own])
            whole[own] = np.where(held, bound, np.clip(whole[own], lower, upper))
        return whole, self.invert_ray(y, self.original.cost[self.defined])

    def invert_ray(self, ray: Array, cost: Array | float = 0.0) -> Array:
        """Each row takes the whole of the price on the coordinate that it defines."""
        rows, y = self.original.rows, np.zeros(self.original.m)
        y[self.kept] = self.model.admissible(ray)
        of_bounds, y[self.rows] = y[self.rows], 0.0
        price = cost + of_bounds + rows.transposed_times(y)[self.defined]
        gross = np.abs(of_bounds) + rows.magnitudes(np.abs(y), transposed=True)[self.defined]
        y[self.rows] = -without_residue(price, gross) / self.pivots
        return y
