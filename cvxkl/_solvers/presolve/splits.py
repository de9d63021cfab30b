"""Fold pairs of buy and sell variables into the absolute value that they spell out.

A row `a * w + p * buy + q * sell = c`, with `buy, sell >= 0` and `p, q` of opposite sign, makes
the pair the two sides of a kink in `w`. If trading both ways at once helps no row and no cost,
the pair and its row can go, and the system shrinks from N rows to a few.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array, as_indices, as_slice
from cvxkl._model.model import Model
from cvxkl._model.rows import Rows
from cvxkl._model.terms import Absolute, Term
from cvxkl._solvers.presolve.conditioning import Solver
from cvxkl._solvers.protocol import Iterate, Start

_FEWEST = 8


@dataclass
class Pairs:
    """`x[name] - centre = up_rate * x[up] - down_rate * x[down]`, stated by `rows`."""

    rows: Array
    name: Array
    up: Array
    down: Array
    coefficient: Array
    centre: Array
    up_rate: Array
    down_rate: Array


def merged(model: Model, start: Start | None, solver: Solver) -> Iterator[Iterate]:
    folding = fold(model)
    if folding is None:
        return solver(model, start)
    if start is not None:
        start = Start(start.x[folding.columns], start.y[folding.rows] * folding.signs)
    return map(folding.restore, solver(folding.model, start))


def fold(model: Model) -> "Folding | None":
    if len(model.parts) < 2 or model.m < _FEWEST or model.parts[1].size < 2 * _FEWEST:
        return None
    part, plain = model.parts[1], np.zeros(model.n, bool)
    used = sum(((term.cost != 0) | term.loads.any(axis=0) for term in part.terms), 0)
    plain[part.columns] = (model.lower[part.columns] == 0) & (used == 0)
    if np.count_nonzero(plain) < 2 * _FEWEST:
        return None
    matrix = model.rows.to_sparse()
    pairs = _find_pairs(model, matrix, plain)
    return Folding(model, matrix, pairs) if pairs else None


def _find_pairs(model: Model, matrix: sp.csc_array, plain: Array) -> Pairs | None:
    """`plain` marks the coordinates that have a floor of zero and no term."""
    entropic = np.zeros(model.n, bool)
    entropic[model.parts[0].columns] = True
    by_row = sp.csr_array(matrix)
    by_row.eliminate_zeros()
    rows = np.flatnonzero(model.equality & (np.diff(by_row.indptr) == 3))
    entries = by_row.indptr[rows, None] + np.arange(3)
    columns, values = by_row.indices[entries], by_row.data[entries]
    lead = (values * entropic[columns]).sum(axis=1, keepdims=True)
    order = np.argsort(np.where(entropic[columns], -np.inf, values * np.sign(lead)), axis=1)
    name, up, down = np.take_along_axis(columns, order, axis=1).T
    a, p, q = np.take_along_axis(values, order, axis=1).T
    good = entropic[name] & plain[up] & plain[down] & (p * a < 0) & (q * a > 0)
    good &= (np.bincount(columns[good].ravel(), minlength=model.n)[columns] == 1).all(axis=1)
    good &= (model.upper[up] >= 0) & (model.upper[down] >= 0)

    # What a unit of trading both ways does to the cost, and to each other row.
    up_rate, down_rate = -p / a, q / a
    good &= model.cost[up] / up_rate + model.cost[down] / down_rate >= 0
    churn = sp.coo_array(
        matrix[:, up] @ sp.diags_array(1 / up_rate)
        + matrix[:, down] @ sp.diags_array(1 / down_rate)
    )
    matters = (churn.data != 0) & (churn.row != rows[churn.col])
    harmless = np.isinf(np.where(churn.data > 0, model.low[churn.row], model.high[churn.row]))
    good[churn.col[matters & ~harmless]] = False
    limited = np.unique(churn.row[matters & good[churn.col]])
    if good.sum() < _FEWEST or len(limited) * model.n > 5e7:
        return None
    fields = (rows, name, up, down, a, model.high[rows] / a, up_rate, down_rate)
    return Pairs(*(field[good] for field in fields))


class Folding:
    """The smaller model, and the way back from its iterates."""

    def __init__(self, original: Model, matrix: sp.csc_array, pairs: Pairs) -> None:
        self.original, self.pairs = original, pairs
        self.rows = np.setdiff1d(np.arange(original.m), pairs.rows)
        self.columns = np.setdiff1d(np.arange(original.n), np.append(pairs.up, pairs.down))
        kept = matrix[self.rows]
        rise = kept[:, pairs.up] @ sp.diags_array(0.5 / pairs.up_rate)
        fall = kept[:, pairs.down] @ sp.diags_array(0.5 / pairs.down_rate)
        churn, tilt = sp.csr_array(rise + fall), rise - fall
        # Limits bound from above, so a row that churn lowers is negated.
        self.signs = np.where(churn @ np.ones(len(pairs.name)) < 0, -1.0, 1.0)
        self.names = np.searchsorted(self.columns, pairs.name)
        self.model = self._reduce(kept, churn, tilt)

    def _reduce(self, kept: sp.csc_array, churn: sp.csr_array, tilt: sp.csc_array) -> Model:
        original, pairs, columns = self.original, self.pairs, self.columns
        size, flip = len(pairs.name), sp.diags_array(self.signs)
        onto = sp.csc_array((np.ones(size), (np.arange(size), self.names)), (size, len(columns)))
        matrix = sp.csc_array(flip @ (kept[:, columns] + tilt @ onto))
        ends = np.array([original.low[self.rows], original.high[self.rows]]) + tilt @ pairs.centre
        low, high = np.sort(ends * self.signs, axis=0)

        rise = 0.5 * original.cost[pairs.up] / pairs.up_rate
        fall = 0.5 * original.cost[pairs.down] / pairs.down_rate
        lower, upper = original.lower[columns], original.upper[columns]
        reach_up = pairs.centre + pairs.up_rate * original.upper[pairs.up]
        reach_down = pairs.centre - pairs.down_rate * original.upper[pairs.down]
        upper[self.names] = np.minimum(upper[self.names], reach_up)
        lower[self.names] = np.maximum(lower[self.names], reach_down)

        loaded = np.flatnonzero(abs(churn) @ np.ones(size))
        loads = abs(churn[loaded] @ onto).toarray()
        parts = []
        for part in original.parts:
            stays = np.isin(as_indices(part.columns), columns)
            where = as_slice(np.searchsorted(columns, as_indices(part.columns)[stays]))
            terms = [self._restrict(term, stays) for term in part.terms]
            if part is original.entropic:
                centre, cost = (pairs.centre @ onto)[where], ((rise + fall) @ onto)[where]
                terms.append(Absolute(centre, cost, loaded, loads[:, where]))
            if stays.any():
                parts.append(type(part)(where, lower[where], upper[where], *terms))
        limits = np.union1d(loaded, np.searchsorted(self.rows, original.limits))
        dense = matrix.nnz > 0.1 * np.prod(matrix.shape)
        rows = Rows.of(matrix.toarray("C") if dense else matrix, limits)
        cost = original.cost[columns] + (rise - fall) @ onto
        return Model(cost, 0.0, lower, upper, parts, rows, low, high)

    def _restrict(self, term: Term, stays: Array) -> Term:
        centre, cost = (np.broadcast_to(v, len(stays))[stays] for v in (term.centre, term.cost))
        return type(term)(centre, cost, np.searchsorted(self.rows, term.rows), term.loads[:, stays])

    def restore(self, step: Iterate) -> Iterate:
        pairs, original = self.pairs, self.original
        x = np.zeros(original.n)
        x[self.columns] = step.x
        trade = x[pairs.name] - pairs.centre
        x[pairs.up] = np.clip(trade / pairs.up_rate, 0.0, original.upper[pairs.up])
        x[pairs.down] = np.clip(-trade / pairs.down_rate, 0.0, original.upper[pairs.down])
        rays = tuple(self._restore_ray(ray) for ray in step.rays)
        return replace(step, x=x, y=self._multipliers(x, step.y, 1.0), rays=rays)

    def _restore_ray(self, ray: Array) -> Array:
        small = self.model
        ray = np.where(np.isfinite(np.where(ray > 0, small.high, small.low)), ray, 0.0)
        x = np.zeros(self.original.n)
        x[self.columns] = small.respond(small.score(ray, 0.0), ray, objective=0.0)
        return self._multipliers(np.clip(x, -1e100, 1e100), ray, 0.0)

    def _multipliers(self, x: Array, kept: Array, objective: float) -> Array:
        """Each folded row takes the force that its name needs, within what its pair allows."""
        pairs, original, part = self.pairs, self.original, self.original.parts[0]
        y = np.zeros(original.m)
        y[self.rows] = kept * self.signs
        score, needed = original.score(y, objective), np.zeros(original.n)
        needed[part.columns] = part.imbalance(x[part.columns], score[part.columns], y, objective)
        needed, value = needed[pairs.name], x[pairs.name]
        to_buy, to_sell = -score[pairs.up] / pairs.up_rate, score[pairs.down] / pairs.down_rate
        least = np.where(value > pairs.centre, to_buy, to_sell)
        most = np.where(value < pairs.centre, to_sell, to_buy)
        most[value >= pairs.centre + pairs.up_rate * original.upper[pairs.up]] = np.inf
        least[value <= pairs.centre - pairs.down_rate * original.upper[pairs.down]] = -np.inf
        y[pairs.rows] = np.clip(needed, least, most) / pairs.coefficient
        return y
