"""Replace helper variables that spell out a kink in a weight by the kink itself.

The helpers and the rows that define them go, and the system shrinks from N rows to a few.
"""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array, as_indices, as_slice
from cvxkl._model.capacity import beat_sparse_rows
from cvxkl._model.model import Model
from cvxkl._model.rows import Rows
from cvxkl._model.terms import Absolute, Term
from cvxkl._presolve.reduction import Reduction
from cvxkl._presolve.short_rows import as_sparse
from cvxkl._presolve.storage import stored

FEWEST = 8


@dataclass
class Kinks:
    """Helpers that follow `trade = x[name] - centre`, for `least <= x[name] <= most`.

    `x[up]` gains `rise * pos(trade)` and `x[down]` gains `fall * neg(trade)`; they may be one
    helper. `x[up]` starts from `base`. Each kink has one or two `rows`, which state it.
    """

    rows: Array
    name: Array
    centre: Array
    up: Array
    down: Array
    rise: Array
    fall: Array
    base: Array
    least: Array
    most: Array

    def share(self, y: Array, weights: Array, score: Array, needed: Array) -> None:
        """Give each kink's rows the price that its weight needs, within what its helpers allow."""
        raise NotImplementedError

    def keep(self, chosen: Array) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[chosen] for f in fields(self)})

    def effects(self, matrix: sp.csc_array) -> tuple[sp.csc_array, sp.csc_array]:
        """What a unit above each centre, and one below, add to the rows through the helpers."""
        above, below = sp.diags_array(self.rise), sp.diags_array(self.fall)
        return matrix[:, self.up] @ above, matrix[:, self.down] @ below

    def foldable(self, model: Model) -> Self | None:
        """Those for which going both ways at once helps no row and no cost, if they are enough."""
        if len(self.name) < FEWEST:
            return None
        good = model.cost[self.up] * self.rise + model.cost[self.down] * self.fall >= 0
        churn = sp.coo_array(sum(self.effects(as_sparse(model.rows))))
        matters = churn.data != 0
        for own in self.rows.T:
            matters &= churn.row != own[churn.col]
        harmless = np.isinf(np.where(churn.data > 0, model.low[churn.row], model.high[churn.row]))
        good[churn.col[matters & ~harmless]] = False
        limits = len(np.union1d(model.nonlinear, churn.row[matters & good[churn.col]]))
        return (
            self.keep(good) if good.sum() >= FEWEST and beat_sparse_rows(limits, model.n) else None
        )


class _Layout:
    """All that depends on the rows and the slopes alone, which a re-solve can use again."""

    def __init__(self, rows: Rows, kinks: Kinks) -> None:
        (m, n), size = rows.shape, len(kinks.name)
        self.rows = np.delete(np.arange(m), kinks.rows.ravel())
        self.columns = np.delete(np.arange(n), np.append(kinks.up, kinks.down))
        self.names = np.searchsorted(self.columns, kinks.name)
        kept = as_sparse(rows)[self.rows]
        above, below = kinks.effects(kept)
        churn, self.tilt = sp.csr_array(0.5 * (above + below)), 0.5 * (above - below)
        self.on_base = kept[:, kinks.up]
        # Limits bound from above, so a row that churn lowers is negated.
        self.signs = np.where(churn @ np.ones(size) < 0, -1.0, 1.0)

        shape = size, len(self.columns)
        self.onto = sp.csc_array((np.ones(size), (np.arange(size), self.names)), shape)
        matrix = kept[:, self.columns] + self.tilt @ self.onto
        matrix = sp.csc_array(sp.diags_array(self.signs) @ matrix)
        self.loaded = np.flatnonzero(abs(churn) @ np.ones(size))
        self.row_weights = abs(churn[self.loaded] @ self.onto).toarray()
        limits = np.union1d(self.loaded, np.searchsorted(self.rows, rows.nonlinear))
        self.matrix = stored(matrix, limits)


class Folding(Reduction):
    def __init__(self, original: Model, kinks: Kinks) -> None:
        self.original, self.kinks = original, kinks
        fixed = kinks.rows, kinks.name, kinks.up, kinks.down, kinks.rise, kinks.fall
        key = tuple(each.tobytes() for each in fixed)
        layout = original.rows.cached(_Layout, original.rows, kinks, key=key)
        self.rows, self.columns, self.signs = layout.rows, layout.columns, layout.signs
        self.model = self._reduce(layout)

    def _reduce(self, layout: _Layout) -> Model:
        original, kinks, columns, onto = self.original, self.kinks, self.columns, layout.onto
        shift = layout.tilt @ kinks.centre - layout.on_base @ kinks.base
        ends = np.array([original.low[self.rows], original.high[self.rows]]) + shift
        low, high = np.sort(ends * self.signs, axis=0)
        lower, upper = original.lower[columns], original.upper[columns]
        upper[layout.names] = np.minimum(upper[layout.names], kinks.most)
        lower[layout.names] = np.maximum(lower[layout.names], kinks.least)

        rise = 0.5 * original.cost[kinks.up] * kinks.rise
        fall = 0.5 * original.cost[kinks.down] * kinks.fall
        parts, stay = [], np.zeros(original.n, bool)
        stay[columns] = True
        for part in original.parts:
            stays = stay[part.columns]
            where = as_slice(np.searchsorted(columns, as_indices(part.columns)[stays]))
            terms = [self._restricted(term, stays) for term in part.terms]
            if part is original.parts[0]:
                centre, cost = (kinks.centre @ onto)[where], ((rise + fall) @ onto)[where]
                terms.append(Absolute(centre, cost, layout.loaded, layout.row_weights[:, where]))
            if stays.any():
                parts.append(type(part)(where, lower[where], upper[where], *terms))
        cost = original.cost[columns] + (rise - fall) @ onto
        return Model(cost, 0.0, lower, upper, parts, layout.matrix, low, high)

    def _restricted(self, term: Term, stays: Array) -> Term:
        rows = np.searchsorted(self.rows, term.rows)
        return replace(term.restricted(np.flatnonzero(stays)), rows=rows)

    def restrict(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x[self.columns], y[self.rows] * self.signs

    def invert(self, x: Array, y: Array) -> tuple[Array, Array]:
        kinks, original, kept = self.kinks, self.original, x
        x = np.zeros(original.n)
        x[kinks.up] = kinks.base
        x[self.columns] = kept
        trade = x[kinks.name] - kinks.centre
        x[kinks.up] += kinks.rise * np.maximum(trade, 0.0)
        x[kinks.down] -= kinks.fall * np.minimum(trade, 0.0)
        # A helper is exactly on its cap when its weight is, although their difference rounds.
        weights = x[kinks.name]
        capped = np.append(kinks.up[weights >= kinks.most], kinks.down[weights <= kinks.least])
        x[capped] = original.upper[capped]
        np.clip(x, original.lower, original.upper, out=x)
        return x, self._multipliers(x, y, 1.0)

    def invert_ray(self, ray: Array) -> Array:
        x = np.zeros(self.original.n)
        x[self.columns], ray = self._farthest(ray)
        return self._multipliers(x, ray, 0.0)

    def _multipliers(self, x: Array, kept: Array, objective: float) -> Array:
        name, original, part = self.kinks.name, self.original, self.original.parts[0]
        y = np.zeros(original.m)
        y[self.rows] = kept * self.signs
        score, needed = original.score(y, objective), np.zeros(original.n)
        needed[part.columns] = part.imbalance(x[part.columns], score[part.columns], y, objective)
        self.kinks.share(y, x[name], score, needed[name])
        return y
