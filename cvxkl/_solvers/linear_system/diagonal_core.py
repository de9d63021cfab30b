"""Rows that share no column, so that their part of `J D J'` is diagonal."""

from typing import Any

import numpy as np

from cvxkl._model.arrays import Array
from cvxkl._model.product_block import ProductBlock
from cvxkl._model.rows import with_data


class DiagonalCore:
    """`matrix` is CSR."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self._transposed = matrix, matrix.T

    def times(self, x: Array, weights: Array | None = None) -> Array:
        """The product with `weights * x`."""
        return self.matrix @ (x if weights is None else weights * x)

    def add_transposed(self, x: Array, y: Array) -> None:
        """Add the transpose's product with `y` to `x`."""
        x += self._transposed @ y

    def scale(self, x: Array, factors: Array) -> None:
        """Multiply the coordinates in each row by that row's factor."""
        x[self.matrix.indices] *= np.repeat(factors, np.diff(self.matrix.indptr))

    def diagonal(self, weights: Array) -> Array:
        return with_data(self.matrix, self.matrix.data**2) @ weights


class RecordTotals(DiagonalCore):
    """The plain sum of each record of a table, whose products need no memory of their own."""

    def __init__(self, matrix: Any, table: ProductBlock) -> None:
        self.matrix, self._block = matrix, table

    def _table(self, x: Array) -> Array:
        return self._block.table(x[self._block.columns])

    def times(self, x: Array, weights: Array | None = None) -> Array:
        if weights is None:
            return self._table(x) @ np.ones(self._block.states)
        return np.einsum("ij,ij->i", self._table(x), self._table(weights))

    def add_transposed(self, x: Array, y: Array) -> None:
        table = self._table(x)
        table += y[:, None]

    def scale(self, x: Array, factors: Array) -> None:
        table = self._table(x)
        table *= factors[:, None]

    def diagonal(self, weights: Array) -> Array:
        return self.times(weights)


def diagonal_core(matrix: Any, table: ProductBlock) -> DiagonalCore | None:
    """None if two rows of the CSR matrix share a column."""
    if np.array_equal(matrix.indptr, table.states * np.arange(table.records + 1)):
        columns = table.table(np.arange(table.columns.start, table.columns.stop))
        if (matrix.indices.reshape(columns.shape) == columns).all() and (matrix.data == 1).all():
            return RecordTotals(matrix, table)
    met = np.zeros(matrix.shape[1], bool)
    met[matrix.indices] = True
    return DiagonalCore(matrix) if np.count_nonzero(met) == matrix.nnz else None
