"""Sparse matrices as triplets, and the maps that give their products on a fixed pattern."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array
from cvxkl._model.rows import Block, Rows


@dataclass
class Triplets:
    """The triplets are in the order of their columns."""

    shape: tuple[int, int]
    row: Array
    column: Array
    value: Array

    @classmethod
    def of(cls, rows: Rows, blocks: list[Block]) -> "Triplets":
        """The sum of some of the rows' blocks."""
        if not blocks:
            return cls(rows.shape, np.arange(0), np.arange(0), np.zeros(0))
        matrix = rows.sparse_sum(blocks)
        columns = np.arange(rows.shape[1]).repeat(matrix.indptr[1:] - matrix.indptr[:-1])
        return cls(rows.shape, matrix.indices.astype(np.intp), columns, matrix.data)

    def where(self, kept: Array) -> "Triplets":
        return Triplets(self.shape, self.row[kept], self.column[kept], self.value[kept])

    def row_lengths(self, weights: Array | None = None) -> Array:
        return np.bincount(self.row, weights, self.shape[0])

    def column_lengths(self) -> Array:
        return np.bincount(self.column, minlength=self.shape[1])

    def matrix(self) -> sp.csc_array:
        return sp.csc_array((self.value, self.row, starts_of(self.column_lengths())), self.shape)

    def meetings(self, first: Array, second: Array) -> tuple[Array, Array, Array, Array]:
        """Each entry of column `first[k]` with each of column `second[k]`, for every `k`.

        Gives how many pairs each `k` has, the two rows of each pair, and its product. These are
        what the entry `(first[k], second[k])` of a matrix `X` adds to `A X A'`.
        """
        lengths = self.column_lengths()
        starts = starts_of(lengths)
        one = ranges(starts[first], lengths[first])
        owner = second.repeat(lengths[first])
        one, other = one.repeat(lengths[owner]), ranges(starts[owner], lengths[owner])
        products = self.value[one] * self.value[other]
        return lengths[first] * lengths[second], self.row[one], self.row[other], products


def starts_of(lengths: Array) -> Array:
    """Where each run begins when they lie end to end, and where the last one ends."""
    starts = np.zeros(len(lengths) + 1, np.intp)
    np.cumsum(lengths, out=starts[1:])
    return starts


def ranges(firsts: Array, lengths: Array) -> Array:
    """`arange(first, first + length)` for each pair, end to end."""
    starts = starts_of(lengths)
    return np.arange(starts[-1]) + (firsts - starts[:-1]).repeat(lengths)
