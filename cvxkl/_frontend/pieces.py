"""Linear maps in the three forms that expressions take: a diagonal, entries, a matrix.

A piece reads the columns of its `source`: the model's coordinates if that is None, and
otherwise the entries of a nonlinear atom.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._frontend import operations as op
from cvxkl._frontend.tape import Value
from cvxkl._model.arrays import Array, Index, as_indices, as_slice, count, is_scalar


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
        product = op.multiply(op.take(matrix, (slice(None), as_slice(self.rows))), self.values)
        rows = np.arange(op.shape_of(matrix)[0])
        return Dense(self.source, rows, as_slice(self.columns), product)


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
        return Dense(self.source, np.zeros(1, int), self.columns, row)

    def premultiply(self, matrix: Value) -> "Piece":
        rows = np.arange(op.shape_of(matrix)[0])
        return Dense(self.source, rows, self.columns, op.multiply(matrix, self.values))


@dataclass(eq=False)
class Dense:
    """`out[rows] += matrix @ x[columns]`, with `rows` ascending and distinct."""

    source: Any
    rows: Array
    columns: Index
    matrix: Value

    @property
    def stored(self) -> int:
        return len(self.rows) * count(self.columns)

    def entries(self) -> Entries:
        rows = np.repeat(self.rows, count(self.columns))
        columns = np.tile(as_indices(self.columns), len(self.rows))
        return Entries(self.source, rows, columns, op.reshape(self.matrix, (len(rows),)))

    def scale(self, factor: Value) -> "Piece":
        if op.shape_of(factor):
            factor = op.reshape(op.take(factor, self.rows), (len(self.rows), 1))
        elif (
            isinstance(self.matrix, np.ndarray) and self.matrix.size and not self.matrix.strides[1]
        ):
            # Keep a row of one repeated number from being spelt out.
            column = op.multiply(self.matrix[:, :1], factor)
            return replace(self, matrix=op.broadcast(column, self.matrix.shape))
        return replace(self, matrix=op.multiply(self.matrix, factor))

    def take(self, index: Array) -> "Piece":
        position = np.minimum(self.rows.searchsorted(index), len(self.rows) - 1)
        rows = np.flatnonzero(self.rows[position] == index)
        return replace(self, rows=rows, matrix=op.take(self.matrix, as_slice(position[rows])))

    def regroup(self, groups: Array) -> "Piece":
        rows, position = np.unique(groups[self.rows], return_inverse=True)
        shape = (len(rows), count(self.columns))
        return replace(
            self, rows=rows, matrix=op.scatter(shape, [(as_slice(position), self.matrix)])
        )

    def total(self) -> "Piece":
        row = op.reshape(op.total(self.matrix, 0), (1, count(self.columns)))
        return replace(self, rows=np.zeros(1, int), matrix=row)

    def premultiply(self, matrix: Value) -> "Piece":
        product = op.matmul(op.take(matrix, (slice(None), as_slice(self.rows))), self.matrix)
        return replace(self, rows=np.arange(op.shape_of(matrix)[0]), matrix=product)


@dataclass(eq=False)
class Sparse:
    """`out = matrix @ x[columns]` for a constant CSC matrix, which is used as it is if possible."""

    source: Any
    columns: slice
    matrix: Any

    @property
    def stored(self) -> int:
        return int(self.matrix.nnz)

    @cached_property
    def _entries(self) -> Entries:
        listed = sp.coo_array(self.matrix)
        rows, columns = listed.row.astype(np.intp), listed.col.astype(np.intp)
        return Entries(self.source, rows, columns + self.columns.start, listed.data)

    def entries(self) -> Entries:
        return self._entries

    def scale(self, factor: Value) -> "Piece":
        if isinstance(factor, float):
            return self if is_scalar(factor, 1.0) else replace(self, matrix=self.matrix * factor)
        return self._entries.scale(factor)

    def take(self, index: Array) -> "Piece":
        return self._entries.take(index)

    def regroup(self, groups: Array) -> "Piece":
        return self._entries.regroup(groups)

    def total(self) -> "Piece":
        return self.premultiply(np.ones((1, self.matrix.shape[0])))

    def premultiply(self, matrix: Value) -> "Piece":
        rows = np.arange(op.shape_of(matrix)[0])
        return Dense(self.source, rows, self.columns, op.matmul(matrix, self.matrix))


Piece = Entries | Diagonal | Dense | Sparse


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
