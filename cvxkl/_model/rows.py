"""The linear rows of a model, kept in the form in which they were given."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array, Index, Number, count, is_scalar, overlap

_CHUNK_ENTRIES = 1 << 17  # a chunk stays in cache
_KEEP_MAGNITUDES = 1 << 17


@dataclass(eq=False)
class Block:
    """A dense or CSC matrix placed at the given rows and columns. Overlapping blocks add."""

    rows: Array
    columns: slice
    matrix: Any

    def __post_init__(self) -> None:
        self.dense = isinstance(self.matrix, np.ndarray)
        # BLAS is slow on a row that is one repeated number, as the budget row is.
        self.repeats = self.dense and not self.matrix.strides[1] and self.matrix.size > 0

    def times(self, x: Array) -> Array:
        return self.matrix[:, 0] * x.sum() if self.repeats else self.matrix @ x

    def transposed_times(self, y: Array) -> Number:
        if self.repeats:
            return float(y @ self.matrix[:, 0])
        if not np.count_nonzero(y):
            return 0.0
        return y[0] * self.matrix[0] if self.dense and len(y) == 1 else self.transposed @ y

    @cached_property
    def transposed(self) -> Any:
        matrix = self.matrix
        if self.dense or matrix.format != "csc":
            return matrix.T
        return _view(sp.csr_array, matrix.shape[::-1], matrix.data, matrix.indices, matrix.indptr)

    @cached_property
    def by_row(self) -> Any:
        return self.matrix.tocsr()

    @cached_property
    def magnitude(self) -> Any:
        """The absolute values, or None where a copy would be too large to keep."""
        if self.dense:
            return np.abs(self.matrix) if self.matrix.size <= _KEEP_MAGNITUDES else None
        return self.matrix if self.matrix.data.min(initial=0.0) >= 0 else abs(self.matrix)

    def locate(self, columns: Index) -> tuple[slice, Index]:
        """Where this block falls among the sorted `columns`, and which of its own those are."""
        where, own = overlap(self.columns, columns)
        assert isinstance(where, slice)
        return where, own


class Rows:
    """A sum of blocks. No large block is copied."""

    def __init__(self, shape: tuple[int, int], nonlinear: Array, *blocks: Block) -> None:
        self.shape = shape
        self.nonlinear = nonlinear
        self.blocks = blocks
        single = len(blocks) == 1 and blocks[0].matrix.shape == shape
        self.whole = blocks[0] if single else None
        # Results that depend on the rows alone, shared by the re-solves of a problem.
        self.memo: dict[Any, Any] = {}
        self._widest_first = sorted(blocks, key=lambda b: (b.repeats, -count(b.columns)))

    @classmethod
    def of(cls, matrix: Any, nonlinear: Array) -> "Rows":
        m, n = matrix.shape
        return cls((m, n), nonlinear, Block(np.arange(m), slice(0, n), matrix))

    def restricted(self, columns: Index) -> "Rows":
        """The rows on the sorted `columns`. A slice gives views of the blocks."""
        blocks = []
        for block in self.blocks:
            where, own = block.locate(columns)
            if where.stop > where.start:
                blocks.append(Block(block.rows, where, take_columns(block.matrix, own)))
        return Rows((self.shape[0], count(columns)), self.nonlinear, *blocks)

    def take(self, rows: Array) -> "Rows":
        """The sorted `rows` alone, which must include the nonlinear ones."""
        blocks, position = [], np.full(self.shape[0], -1)
        position[rows] = np.arange(len(rows))
        for block in self.blocks:
            kept = np.flatnonzero(position[block.rows] >= 0)
            matrix = block.matrix
            if len(kept) < len(block.rows):
                matrix = matrix[kept] if block.dense else block.by_row[kept].tocsc()
            if len(kept):
                blocks.append(Block(position[block.rows[kept]], block.columns, matrix))
        return Rows((len(rows), self.shape[1]), position[self.nonlinear], *blocks)

    def times(self, x: Array) -> Array:
        if self.whole:
            return self.whole.times(x)
        activity = np.zeros(self.shape[0])
        for block in self.blocks:
            activity[block.rows] += block.times(x[block.columns])
        return activity

    def transposed_times(self, y: Array) -> Array:
        total = None
        for block in self._widest_first:
            part = block.transposed_times(y if self.whole else y[block.rows])
            if total is None and not isinstance(part, float) and len(part) == self.shape[1]:
                total = part
                continue
            if total is None:
                total = np.zeros(self.shape[1])
            if not is_scalar(part, 0.0):
                total[block.columns] += part
        return np.zeros(self.shape[1]) if total is None else total

    def magnitudes(self, v: Array, *, transposed: bool = False, power: int = 1) -> Array:
        """`|A| ** power` (entry by entry), or its transpose, times `v`."""
        if self.whole and power == 1 and not transposed and self.whole.magnitude is not None:
            return self.whole.magnitude @ v
        total = np.zeros(self.shape[transposed])
        for block in self.blocks:
            if block.magnitude is not None:
                pieces: Any = [(block.columns, block.magnitude)]
            else:
                pieces = (
                    (columns, np.abs(block.matrix[:, block.locate(columns)[1]]))
                    for columns in chunks(block.columns, len(block.rows))
                )
            for columns, piece in pieces:
                if power == 0:
                    piece = piece != 0
                elif power != 1:
                    piece = piece**power if block.dense else piece.power(power)
                if transposed:
                    total[columns] += piece.T @ v[block.rows]
                else:
                    total[block.rows] += piece @ v[columns]
        return total

    def row(self, index: int) -> Array:
        """One row as a dense vector; not to be written to."""
        if self.whole and self.whole.dense:
            return self.whole.matrix[index]
        holders = [block for block in self.blocks if index in block.rows]
        if len(holders) == 1 and holders[0].dense and count(holders[0].columns) == self.shape[1]:
            return holders[0].matrix[np.flatnonzero(holders[0].rows == index)[0]]
        return self.transposed_times(1.0 * (np.arange(self.shape[0]) == index))

    def sparse_sum(self, blocks: list[Block]) -> Any:
        if len(blocks) == 1 and blocks[0].matrix.shape == self.shape:
            return sp.csc_array(blocks[0].matrix)
        total = sp.csc_array(self.shape)
        for block in blocks:
            part = sp.coo_array(block.matrix)
            places = (block.rows[part.row], part.col + block.columns.start)
            total = total + sp.csc_array((part.data, places), shape=self.shape)
        return total

    def to_sparse(self) -> Any:
        return self.sparse_sum(list(self.blocks))

    def to_dense(self, columns: Index | None = None) -> Array:
        columns = slice(0, self.shape[1]) if columns is None else columns
        if self.whole and self.whole.dense:
            return np.array(take_columns(self.whole.matrix, columns), order="C")
        dense = np.zeros((self.shape[0], count(columns)))
        for block in self.blocks:
            where, own = block.locate(columns)
            piece = block.matrix[:, own]
            dense[block.rows, where] += piece if block.dense else piece.toarray()
        return dense


def _view(kind: Any, shape: tuple[int, int], data: Array, indices: Array, starts: Array) -> Any:
    # SciPy's constructor would copy arrays that are views of larger ones.
    matrix = kind(shape)
    matrix.data, matrix.indices, matrix.indptr = data, indices, starts
    return matrix


def take_columns(matrix: Any, columns: Index) -> Any:
    if isinstance(columns, slice) and getattr(matrix, "format", None) == "csc":
        starts = matrix.indptr[columns.start : columns.stop + 1]
        own, shape = slice(starts[0], starts[-1]), (matrix.shape[0], count(columns))
        return _view(sp.csc_array, shape, matrix.data[own], matrix.indices[own], starts - starts[0])
    if isinstance(columns, slice) or not isinstance(matrix, np.ndarray):
        return matrix[:, columns]
    if not matrix.strides[1]:
        return np.broadcast_to(matrix[:, :1], (len(matrix), len(columns)))
    # `take` is the faster, but would copy a matrix that lies the other way in memory.
    if matrix.flags.c_contiguous:
        return matrix.take(columns, axis=1)
    return matrix.T.take(columns, axis=0).T if matrix.flags.f_contiguous else matrix[:, columns]


def chunks(columns: slice, height: int) -> Iterator[slice]:
    """Cut columns into runs whose dense panel fits in cache."""
    width = max(_CHUNK_ENTRIES // max(height, 1), 2 * height, 256)
    width = 1 << round(math.log2(width))
    for start in range(columns.start, columns.stop, width):
        yield slice(start, min(start + width, columns.stop))
