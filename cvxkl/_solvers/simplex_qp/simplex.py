"""Find the simplex in a model, and lead from a point of it back to the model's `x` and `y`.

The model's coordinates are of three kinds. *Weights* have a floor and share one budget row.
*Fixed* ones have equal bounds. *Tied* ones have no bounds: equality rows make them an affine
function of the rest, as the frontend does for the argument of a sum of squares.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxkl._model.arrays import EPS, Array, as_slice
from cvxkl._model.model import Model
from cvxkl._model.rows import Rows

_MOST_ENTRIES = 2e8


class NotASimplexError(Exception):
    """The message says what else the model holds."""


class Ties:
    """The rows that define the tied coordinates. It depends on no cost, bound or target."""

    def __init__(self, rows: Rows, tied: Array, equality: Array) -> None:
        self._rows, self.columns = rows, np.flatnonzero(tied)
        entries = _sparse_columns(rows, self.columns)
        self._touched = touched = np.bincount(entries.indices, minlength=rows.shape[0]) > 0
        self.rows, self.other_rows = np.flatnonzero(touched), np.flatnonzero(~touched)
        if len(self.rows) < len(self.columns):
            raise NotASimplexError("some weights have no floor, as in w >= 0")
        if len(self.rows) > len(self.columns) or not equality[self.rows].all():
            raise NotASimplexError("it has constraints or terms beside a quadratic and a budget")
        self._square = sp.csc_array(entries[self.rows])
        diagonal = self._square.diagonal()
        self.plain = self._square.nnz == np.count_nonzero(diagonal) == len(diagonal)
        if self.plain:
            self._diagonal = diagonal
            return
        if rows.shape[0] * rows.shape[1] > _MOST_ENTRIES:
            raise NotASimplexError("its variables define one another, and are too many to resolve")
        try:
            splu(self._square)
        except RuntimeError:
            raise NotASimplexError("its equalities leave some variables undetermined") from None

    def solve(self, values: Array, transposed: bool = False) -> Array:
        if self.plain:
            return values / self._diagonal
        return splu(self._square).solve(values, "T" if transposed else "N")

    def response(self, columns: Array) -> tuple[Array, Any]:
        """`factors, matrix`: the tied coordinates move by `factors * (matrix @ move)`."""
        matrix = self._submatrix(columns)
        if self.plain:
            return -1.0 / self._diagonal, matrix
        dense = matrix.toarray() if sp.issparse(matrix) else matrix
        return -np.ones(len(self.rows)), self.solve(dense)

    def are_dense(self, width: int) -> bool:
        """Whether these rows are best held as a dense matrix on `width` other coordinates."""
        return self._other_entries >= 0.2 * len(self.rows) * width

    @cached_property
    def _other_entries(self) -> int:
        stored = -self._square.nnz
        for block in self._rows.blocks:
            own = self._touched[block.rows]
            if block.dense:
                stored += own.sum() * block.matrix.shape[1]
            else:
                stored += np.count_nonzero(own[block.matrix.indices] * block.matrix.data)
        return int(stored)

    def _submatrix(self, columns: Array) -> Any:
        index, pieces = as_slice(columns), []
        for block in self._rows.blocks:
            (where, own), kept = block.locate(index), np.flatnonzero(self._touched[block.rows])
            if len(kept) and where.stop > where.start:
                piece = block.matrix[:, own][as_slice(kept)]
                if block.dense or piece.nnz:
                    pieces.append((self.rows.searchsorted(block.rows[kept]), where, piece))
        shape = len(self.rows), len(columns)
        if not self.are_dense(len(columns)):
            return _sparse_columns(self._rows, columns)[self.rows]
        if len(pieces) == 1 and pieces[0][2].shape == shape and not sp.issparse(pieces[0][2]):
            return pieces[0][2]
        matrix = np.zeros(shape)
        for places, where, piece in pieces:
            matrix[as_slice(places), where] += piece.toarray() if sp.issparse(piece) else piece
        return matrix


def _sparse_columns(rows: Rows, columns: Array) -> Any:
    matrix = rows.restricted(as_slice(columns)).to_sparse().copy()
    matrix.eliminate_zeros()
    return matrix


class Simplex:
    """`x[columns] = corner[columns] + edges * u`, for `u >= 0` that sums to 1.

    Under a budget that is only an upper limit, `u` has one more entry: the unspent share.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        _require_quadratic(model)
        tied = np.isneginf(model.lower) & np.isposinf(model.upper)
        key = tied.tobytes(), model.equality.tobytes()
        self.ties = model.rows.cached(Ties, model.rows, tied, model.equality, key=key)
        self.columns = np.flatnonzero(~tied & (model.lower < model.upper))
        budgets, fixed = self.ties.other_rows, np.where(tied, 0.0, model.lower)
        if len(budgets) > 1:
            raise NotASimplexError("it has linear constraints beside the budget")
        if not len(self.columns):
            # A budget on a single weight is read as its bounds.
            self.corner, self.edges, self.room, self.size = fixed, np.zeros(0), 0.0, 0
            return
        if not len(budgets):
            raise NotASimplexError("it has no budget, as in sum(w) == 1")
        self.row = int(budgets[0])
        reasons = []
        for side in (1.0, -1.0):
            try:
                self._orient(side, fixed.copy())
                return
            except NotASimplexError as reason:
                reasons.append(reason)
        raise reasons[bool(model.rows.row(self.row)[self.columns].sum() < 0)]

    def _orient(self, side: float, corner: Array) -> None:
        """Read the budget as `side * row @ x <= limit`, with every weight at its cheapest."""
        model, columns = self.model, self.columns
        row = side * model.rows.row(self.row)
        least, limit = sorted((side * model.low[self.row], side * model.high[self.row]))
        prices, lower, upper = row[columns], model.lower[columns], model.upper[columns]
        if not prices.all():
            raise NotASimplexError("its budget leaves some of the weights out")
        corner[columns] = np.where(prices > 0, lower, upper)
        if not np.isfinite(corner).all():
            raise NotASimplexError("some weights have no floor, as in w >= 0")
        spent = float(row @ corner)
        if not np.isfinite(limit) or spent < least < limit:
            raise NotASimplexError("its budget is neither an equality nor an upper limit")
        edges = max(limit - spent, 0.0) / prices
        if (np.abs(edges) > (upper - lower) * (1 + 4 * EPS)).any():
            raise NotASimplexError("it caps the weights, so they do not range over a simplex")
        self.side, self.corner, self.edges, self.prices = side, corner, edges, prices
        self.room, self.size = limit - spent, len(columns) + int(least < limit)

    @cached_property
    def origin(self) -> Array:
        """The model's `x` at `u = 0`."""
        return self._completed(self.corner.copy())

    def _completed(self, x: Array) -> Array:
        ties, model = self.ties, self.model
        x[ties.columns] = ties.solve((model.high - model.rows.times(x))[ties.rows])
        return x

    def shares(self, x: Array) -> Array:
        """A point of the simplex that is close to any `x`."""
        u = np.zeros(self.size)
        u[: len(self.columns)] = np.fmax((x - self.corner)[self.columns] / self.edges, 0.0)
        if self.size > len(self.columns):
            u[-1] = max(1.0 - u.sum(), 0.0)
        return u / u.sum() if 0 < u.sum() < np.inf else np.full(self.size, 1.0 / self.size)

    def point(self, u: Array) -> Array:
        """The model's `x` at `u`."""
        x = self.corner.copy()
        x[self.columns] += self.edges * u[: len(self.columns)]
        return self._completed(np.clip(x, self.model.lower, self.model.upper))

    def with_zero_residuals(self, x: Array) -> Array:
        """`x` with each tied coordinate at the bottom of its own square."""
        part, y = self.model.parts[0], np.zeros(self.model.m)
        own, lowest, x = part.columns, x.copy(), x.copy()
        bottom = part.minimise_lagrangian(-self.model.cost[own], y)
        lowest[own] = np.where(part.curved(y), bottom, x[own])
        x[self.ties.columns] = lowest[self.ties.columns]
        return x

    def multipliers(self, x: Array, u: Array) -> tuple[Array, Array]:
        """Those that leave `x` the least duality gap, and the gradient in `u` that they imply."""
        model, ties, columns = self.model, self.ties, self.columns
        y, gradient = np.zeros(model.m), np.zeros(self.size)
        descent = model.imbalance(x, y)
        y[ties.rows] = ties.solve(descent[ties.columns], transposed=True)
        if len(columns):
            descent = (descent - model.rows.transposed_times(y))[columns]
            gradient[: len(columns)], price = -self.edges * descent, (descent / self.prices).max()
            if self.size > len(columns):
                price = 0.0 if u[-1] > 0 and self.room > 0 else max(price, 0.0)
            y[self.row] = self.side * price
        return y, gradient

    def lift(self, u: Array) -> tuple[Array, Array]:
        """The model's `x` and `y` at `u`."""
        x = self.point(u)
        return x, self.multipliers(x, u)[0]


def _require_quadratic(model: Model) -> None:
    if model.entropic:
        raise NotASimplexError("it has an entropy or KL term, and so is not a quadratic")
    if len(model.nonlinear):
        raise NotASimplexError("it has a nonlinear constraint")
    if any(len(part.squares) < len(part.terms) for part in model.parts):
        raise NotASimplexError("its objective has a norm or a kink, and so is not a quadratic")
