"""Linear maps in the forms that expressions take: a diagonal, entries, a matrix, a product.

A piece reads the columns of its `source`: the model's coordinates if that is None, and
otherwise the entries of a nonlinear atom.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._canon.forms import netting
from cvxkl._expressions import operations as op
from cvxkl._expressions.tape import Value
from cvxkl._model.arrays import Array, Index, as_indices, as_slice, count, is_scalar

_FIRST = np.zeros(1, int)
# A table with fewer records has no dense block for each state.
FEWEST_RECORDS = 32


@dataclass(eq=False)
class Entries:
    """`out[rows[k]] += values[k] * x[columns[k]]`; `values` may be one number."""

    source: Any
    rows: Array
    columns: Array
    values: Value

    @property
    def stored(self) -> int:
        return len(self.rows)

    def entries(self) -> "Entries":
        return self

    def scale(self, factor: Value) -> "Piece":
        values = op.multiply(self.values, op.take(factor, self.rows))
        return Entries(self.source, self.rows, self.columns, values)

    @cached_property
    def _by_row(self) -> tuple[Array, Array]:
        order = np.argsort(self.rows, kind="stable")
        return order, self.rows[order]

    def take(self, index: Array) -> "Piece":
        order, rows = self._by_row
        first = rows.searchsorted(index)
        counts = rows.searchsorted(index, "right") - first
        new_rows = np.repeat(np.arange(len(index)), counts)
        chosen = order[np.arange(len(new_rows)) + (first + counts - counts.cumsum())[new_rows]]
        return Entries(self.source, new_rows, self.columns[chosen], op.take(self.values, chosen))

    def regroup(self, groups: Array) -> "Piece":
        return Entries(self.source, groups[self.rows], self.columns, self.values)

    def total(self) -> "Piece":
        return Entries(self.source, np.zeros(len(self.rows), int), self.columns, self.values)

    def premultiply(self, matrix: Value) -> "Piece":
        used = op.take(matrix, (slice(None), as_slice(self.rows)))
        return _product(self.source, used, self.values, as_slice(self.columns))


@dataclass(eq=False)
class Diagonal:
    """`out = values * x[start : start + size]`; `values` may be one number."""

    source: Any
    start: int
    size: int
    values: Value = 1.0

    @property
    def stored(self) -> int:
        return self.size

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.size)

    def entries(self) -> Entries:
        rows = np.arange(self.size)
        return Entries(self.source, rows, rows + self.start if self.start else rows, self.values)

    def scale(self, factor: Value) -> "Piece":
        return Diagonal(self.source, self.start, self.size, op.multiply(self.values, factor))

    def take(self, index: Array) -> "Piece":
        run = as_slice(index)
        values = op.take(self.values, run)
        if isinstance(run, slice):
            return Diagonal(self.source, self.start + run.start, len(index), values)
        return Entries(self.source, np.arange(len(index)), index + self.start, values)

    def regroup(self, groups: Array) -> "Piece":
        return Entries(self.source, groups, as_indices(self.columns), self.values)

    def total(self) -> "Piece":
        if self.size == 1:
            return self
        row = op.broadcast(self.values, (1, self.size))
        return Dense(self.source, _FIRST, self.columns, row)

    def premultiply(self, matrix: Value) -> "Piece":
        return _product(self.source, matrix, self.values, self.columns)


@dataclass(eq=False)
class Dense:
    """`out[rows] += factor * base @ x[columns]`, with `rows` ascending and distinct.

    The factor waits, because a row can be divided by it instead, and `base` need not be copied.
    """

    source: Any
    rows: Array
    columns: Index
    base: Value
    factor: float = 1.0

    @property
    def stored(self) -> int:
        return len(self.rows) * count(self.columns)

    @property
    def repeats(self) -> bool:
        """Whether each row is one constant repeated, as that of a sum is."""
        return isinstance(self.base, np.ndarray) and self.base.size > 0 and not self.base.strides[1]

    @property
    def matrix(self) -> Value:
        return self._times(self.factor)

    def _times(self, factor: Value) -> Value:
        base = self.base
        if is_scalar(factor, 1.0):
            return base
        if self.repeats:
            return op.broadcast(op.multiply(base[:, :1], factor), base.shape)
        return op.multiply(base, factor)

    def entries(self) -> Entries:
        rows = np.repeat(self.rows, count(self.columns))
        columns = np.tile(as_indices(self.columns), len(self.rows))
        return Entries(self.source, rows, columns, op.reshape(self.matrix, (len(rows),)))

    def scale(self, factor: Value) -> "Piece":
        if isinstance(factor, float):
            return Dense(self.source, self.rows, self.columns, self.base, self.factor * factor)
        if op.shape_of(factor):
            factor = op.reshape(op.take(factor, self.rows), (len(self.rows), 1))
        return Dense(self.source, self.rows, self.columns, self._times(factor), self.factor)

    def take(self, index: Array) -> "Piece":
        position = np.minimum(self.rows.searchsorted(index), len(self.rows) - 1)
        rows = np.flatnonzero(self.rows[position] == index)
        return replace(self, rows=rows, base=op.take(self.base, as_slice(position[rows])))

    def regroup(self, groups: Array) -> "Piece":
        rows, position = np.unique(groups[self.rows], return_inverse=True)
        shape = (len(rows), count(self.columns))
        scatter = netting.scatter if len(rows) < len(self.rows) else op.scatter
        return replace(self, rows=rows, base=scatter(shape, [(as_slice(position), self.base)]))

    def total(self) -> "Piece":
        row = netting.net(lambda base: op.total(base, 0), self.base)
        return replace(self, rows=_FIRST, base=op.reshape(row, (1, count(self.columns))))

    def premultiply(self, matrix: Value) -> "Piece":
        used = op.take(matrix, (slice(None), as_slice(self.rows)))
        product = netting.net(op.matmul, used, self.base)
        return replace(self, rows=np.arange(op.shape_of(matrix)[0]), base=product)


@dataclass(eq=False)
class Sparse:
    """`out = factor * base @ x[columns]` for a constant CSC matrix, uncopied if possible."""

    source: Any
    columns: slice
    base: Any
    factor: float = 1.0

    @property
    def stored(self) -> int:
        return int(self.base.nnz)

    @property
    def matrix(self) -> Any:
        return op.multiply(self.base, self.factor)

    @cached_property
    def _entries(self) -> Entries:
        listed = sp.coo_array(self.matrix)
        rows, columns = listed.row.astype(np.intp), listed.col.astype(np.intp)
        return Entries(self.source, rows, columns + self.columns.start, listed.data)

    def entries(self) -> Entries:
        return self._entries

    def scale(self, factor: Value) -> "Piece":
        if isinstance(factor, float):
            return replace(self, factor=self.factor * factor)
        return self._entries.scale(factor)

    def take(self, index: Array) -> "Piece":
        return self._entries.take(index)

    def regroup(self, groups: Array) -> "Piece":
        return self._entries.regroup(groups)

    def total(self) -> "Piece":
        return self.premultiply(np.ones((1, self.base.shape[0])))

    def premultiply(self, matrix: Value) -> "Piece":
        rows = np.arange(op.shape_of(matrix)[0])
        product = netting.net(op.matmul, matrix, self.base)
        return Dense(self.source, rows, self.columns, product, self.factor)


@dataclass(eq=False)
class Product:
    """`out = mix @ (features @ W).ravel()`, for a table `W` of records by states.

    The columns run through the table record by record, or `by_state`. The features are constant,
    and whatever is done to the product is done to `mix`, which is far smaller.
    """

    columns: slice
    features: Array
    by_state: bool
    mix: Entries
    source: Any = None

    @property
    def states(self) -> int:
        return count(self.columns) // self.features.shape[1]

    @property
    def stored(self) -> int:
        return self.mix.stored * self.features.shape[1]

    def entries(self) -> Entries:
        mix, records = self.mix, self.features.shape[1]
        feature, state = np.divmod(mix.columns, self.states)
        which, record = (self.features != 0)[feature].nonzero()
        state = state[which]
        places = state * records + record if self.by_state else record * self.states + state
        values = op.multiply(op.take(mix.values, which), self.features[feature[which], record])
        return Entries(None, mix.rows[which], places + self.columns.start, values)

    def state_by_state(self) -> list["Piece"]:
        """The same map, as a dense matrix on each state."""
        mix, records, start = self.mix, self.features.shape[1], self.columns.start
        feature, state = np.divmod(mix.columns, self.states)
        places = np.arange(start, self.columns.stop)
        runs = places.reshape(-1, records) if self.by_state else places.reshape(records, -1).T
        pieces: list[Piece] = []
        for chosen in np.unique(state):
            own = np.flatnonzero(state == chosen)
            base = self.features[as_slice(feature[own])]
            dense = Dense(None, np.arange(len(own)), as_slice(runs[chosen]), base)
            pieces.append(dense.scale(op.take(mix.values, own)).regroup(mix.rows[own]))
        return pieces

    def scale(self, factor: Value) -> "Piece":
        return replace(self, mix=self.mix.scale(factor).entries())

    def take(self, index: Array) -> "Piece":
        return replace(self, mix=self.mix.take(index).entries())

    def regroup(self, groups: Array) -> "Piece":
        return replace(self, mix=self.mix.regroup(groups).entries())

    def total(self) -> "Piece":
        place = np.divmod(self.mix.columns, self.states)
        prices = netting.scatter((len(self.features), self.states), [(place, self.mix.values)])
        table = netting.net(op.matmul, self.features.T, prices)
        row = op.reshape(op.transpose(table) if self.by_state else table, (1, count(self.columns)))
        return Dense(None, _FIRST, self.columns, row)

    def premultiply(self, matrix: Value) -> "Piece":
        if len(self.features) == 1 and self.features.size < FEWEST_RECORDS:
            # This is a total of sleeves. Later it would be multiplied out into sparse entries.
            return self.entries().premultiply(matrix)
        product = replace(self, mix=self.mix.premultiply(matrix).entries())
        return product.total() if op.shape_of(matrix)[0] == 1 else product


Piece = Entries | Diagonal | Dense | Sparse | Product


def _product(source: Any, matrix: Value, values: Value, columns: Index) -> Dense:
    """`matrix @ (values * x[columns])`."""
    rows = np.arange(op.shape_of(matrix)[0])
    if isinstance(values, float):
        return Dense(source, rows, columns, matrix, values)
    masked = isinstance(values, np.ndarray) and 0 < 2 * np.count_nonzero(values) <= values.size
    # A NaN must stay, to be reported.
    if masked and isinstance(matrix, np.ndarray) and np.isfinite(matrix).all():
        used = np.flatnonzero(values)
        matrix, values, columns = matrix[:, used], values[used], as_slice(as_indices(columns)[used])
    return Dense(source, rows, columns, op.multiply(matrix, values))


def join(pieces: list[Piece]) -> Entries:
    """The sum of pieces that have the same source."""
    listed = [piece.entries() for piece in pieces]
    if len(listed) == 1:
        return listed[0]
    return Entries(
        listed[0].source,
        np.concatenate([piece.rows for piece in listed]),
        np.concatenate([piece.columns for piece in listed]),
        op.concatenate([piece.values for piece in listed], [piece.stored for piece in listed]),
    )
