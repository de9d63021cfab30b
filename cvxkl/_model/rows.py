"""The linear rows of a model, kept in the form in which they were given."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, ClassVar, TypeVar

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array, Index, Number, as_slice, count, is_scalar, overlap

_CHUNK_ENTRIES = 1 << 17  # a chunk stays in cache
_KEEP_MAGNITUDES = 1 << 19

T = TypeVar("T")


@dataclass(eq=False)
class Block:
    """A dense or CSC matrix placed at the given rows and columns. Overlapping blocks add."""

    rows: Array
    columns: slice
    matrix: Any
    # It is a copy of ours, and small enough that a copy of its magnitudes may be kept too.
    owned: bool = False
    # Whether it is kept as a product, whose `matrix` is costly to form.
    factored: ClassVar[bool] = False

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
    def place(self) -> Index:
        """The `rows`, as a slice if they are a run, which is faster to index by."""
        return as_slice(self.rows)

    @cached_property
    def by_row(self) -> Any:
        return self.matrix if self.dense else self.matrix.tocsr()

    def powered(self, power: int) -> "Block | None":
        """The magnitudes to a power, or None where a copy would be too large to keep."""
        matrix = self.matrix
        if not self.dense:
            matrix = with_data(matrix, powered(matrix.data, power))
        elif self.repeats or (power == 0 and matrix.all()):
            matrix = np.broadcast_to(powered(matrix[:, :1], power), matrix.shape)
        elif self.owned or matrix.size <= _KEEP_MAGNITUDES:
            matrix = powered(matrix, power)
        else:
            return None
        return Block(self.rows, self.columns, matrix)

    @cached_property
    def largest(self) -> float:
        """A bound on the magnitude of the entries, from one pass of BLAS."""
        entries = (
            self.matrix[:, 0] if self.repeats else self.matrix if self.dense else self.matrix.data
        )
        runs = [entries.ravel("K")] if entries.flags.forc or entries.ndim == 1 else entries
        return math.sqrt(sum(float(run @ run) for run in runs))

    def triplets(self) -> tuple[Array, Array, Array]:
        """The row, the column and the value of each entry, in the numbering of the whole."""
        matrix = self.matrix
        if self.dense:
            columns, rows = (matrix.T != 0).nonzero()
            values = matrix[rows, columns]
        else:
            matrix = matrix.tocsc()
            columns = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
            rows, values = matrix.indices, matrix.data
        return self.rows[rows], columns + self.columns.start, values

    def take(self, own: Index) -> Any:
        """Some of its own columns, as a matrix."""
        return take_columns(self.matrix, own)

    def on_rows(self, kept: Array) -> "Block":
        """Those of its own rows that are in a mask."""
        if kept.all():
            return self
        matrix = self.by_row[np.flatnonzero(kept)]
        return Block(self.rows[kept], self.columns, matrix if self.dense else matrix.tocsc())

    def restricted(self, where: slice, own: Index) -> "Block":
        return Block(self.rows, where, self.take(own))

    def locate(self, columns: Index) -> tuple[slice, Index]:
        """Where this block falls among the sorted `columns`, and which of its own those are."""
        where, own = overlap(self.columns, columns)
        assert isinstance(where, slice)
        return where, own


class Rows:
    """A sum of blocks. No large block is copied.

    Along the last axis of each of `recurrences` are rows that each define a sum from the last one.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        nonlinear: Array,
        *blocks: Block,
        recurrences: Sequence[Array] = (),
    ) -> None:
        # CVXPY keeps a NumPy integer in a Variable's shape as it was given.
        self.shape = int(shape[0]), int(shape[1])
        self.nonlinear, self.recurrences = nonlinear, recurrences
        self.blocks = blocks
        single = len(blocks) == 1 and not blocks[0].factored and blocks[0].matrix.shape == shape
        self.whole = blocks[0] if single else None
        self._widest_first = sorted(blocks, key=lambda b: (b.repeats, -count(b.columns)))
        self._powers: dict[int, tuple[Rows, list[Block]]] = {}

    @cached_property
    def _analyses(self) -> dict[Callable[..., Any], tuple[Hashable, Any]]:
        return {}

    def cached(self, analyse: Callable[..., T], *arguments: Any, key: Hashable = None) -> T:
        """`analyse(*arguments)`, kept for the re-solves that have these rows and the same `key`."""
        known = self._analyses.get(analyse)
        if known is None or known[0] != key:
            known = self._analyses[analyse] = key, analyse(*arguments)
        return known[1]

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
                blocks.append(block.restricted(where, own))
        return Rows((self.shape[0], count(columns)), self.nonlinear, *blocks)

    def take(self, rows: Array) -> "Rows":
        """The sorted `rows` alone, which must include the nonlinear ones."""
        position = np.full(self.shape[0], -1)
        position[rows] = np.arange(len(rows))
        blocks = []
        for block in self.blocks:
            if (kept := position[block.rows] >= 0).any():
                own = block.on_rows(kept)
                blocks.append(Block(position[own.rows], own.columns, own.matrix))
        return Rows((len(rows), self.shape[1]), position[self.nonlinear], *blocks)

    def times(self, x: Array) -> Array:
        if self.whole:
            return self.whole.times(x)
        activity = np.zeros(self.shape[0])
        for block in self.blocks:
            activity[block.place] += block.times(x[block.columns])
        return activity

    def transposed_times(self, y: Array) -> Array:
        total = None
        for block in self._widest_first:
            part = block.transposed_times(y if self.whole else y[block.place])
            if total is None and not isinstance(part, float) and len(part) == self.shape[1]:
                total = part
                continue
            if total is None:
                total = np.zeros(self.shape[1])
            if not is_scalar(part, 0.0):
                total[block.columns] += part
        return np.zeros(self.shape[1]) if total is None else total

    def transposed_matrix_times(self, columns: Array) -> Array:
        total = np.zeros((self.shape[1], columns.shape[1]))
        for block in self.blocks:
            total[block.columns] += block.transposed @ columns[block.place]
        return total

    def magnitudes(self, v: Array, *, transposed: bool = False, power: int = 1) -> Array:
        """`|A| ** power` (entry by entry), or its transpose, times `v`."""
        kept, large = self._powers.get(power) or self._to_power(power)
        total = kept.transposed_times(v) if transposed else kept.times(v)
        for block in large:
            for columns in chunks(block.columns, len(block.rows)):
                piece = powered(block.matrix[:, block.locate(columns)[1]], power)
                if transposed:
                    total[columns] += v[block.place] @ piece
                else:
                    total[block.place] += piece @ v[columns]
        return total

    @cached_property
    def column_counts(self) -> Array:
        """How many rows each coordinate is in; not to be written to."""
        return self.magnitudes(np.ones(self.shape[0]), transposed=True, power=0)

    def _to_power(self, power: int) -> tuple["Rows", list[Block]]:
        """The blocks whose powers can be kept, as rows of those powers, and the other blocks."""
        found = {block: block.powered(power) for block in self.blocks}
        kept = Rows(self.shape, self.nonlinear, *filter(None, found.values()))
        self._powers[power] = kept, [block for block in found if found[block] is None]
        return self._powers[power]

    def row(self, index: int) -> Array:
        """One row as a dense vector; not to be written to."""
        if self.whole and self.whole.dense:
            return self.whole.matrix[index]
        holders = [block for block in self.blocks if index in block.rows]
        if len(holders) == 1 and holders[0].dense and count(holders[0].columns) == self.shape[1]:
            return holders[0].matrix[np.flatnonzero(holders[0].rows == index)[0]]
        return self.transposed_times(1.0 * (np.arange(self.shape[0]) == index))

    def sparse_sum(self, blocks: list[Block]) -> Any:
        """The given blocks as one CSC matrix, with no duplicates."""
        first = blocks[0] if len(blocks) == 1 else None
        if (
            first
            and not first.dense
            and first.matrix.shape == self.shape
            and first.matrix.has_canonical_format
        ):
            return sp.csc_array(first.matrix)
        rows, columns, values = self.triplets(blocks)
        return sp.csc_array((values, (rows, columns)), shape=self.shape)

    def triplets(self, blocks: list[Block] | None = None) -> list[Array]:
        """The rows, columns and values of the entries in the given blocks, or in all."""
        none = np.arange(0), np.arange(0), np.zeros(0)
        listed = (block.triplets() for block in (self.blocks if blocks is None else blocks))
        rows, columns, values = map(np.concatenate, zip(none, *listed))
        return (
            [rows, columns, values]
            if values.all()
            else [each[values != 0] for each in (rows, columns, values)]
        )

    def to_sparse(self) -> Any:
        return self.sparse_sum(list(self.blocks))

    def to_dense(self, columns: Index | None = None) -> Array:
        columns = slice(0, self.shape[1]) if columns is None else columns
        if self.whole and self.whole.dense:
            return np.array(take_columns(self.whole.matrix, columns), order="C")
        dense = np.zeros((self.shape[0], count(columns)))
        for block in self.blocks:
            where, own = block.locate(columns)
            piece = block.take(own)
            dense[block.place, where] += piece if block.dense else piece.toarray()
        return dense


def dense_sum(blocks: list[Block]) -> Block:
    """Dense blocks as one, on all their rows and on the run of columns that covers theirs."""
    rows = np.unique(np.concatenate([block.rows for block in blocks]))
    start = min(block.columns.start for block in blocks)
    stop = max(block.columns.stop for block in blocks)
    matrix = np.zeros((len(rows), stop - start), order="F")
    for block in blocks:
        columns = slice(block.columns.start - start, block.columns.stop - start)
        matrix[as_slice(rows.searchsorted(block.rows)), columns] += block.matrix
    return Block(rows, slice(start, stop), matrix, owned=True)


def is_small(m: int, n: int) -> bool:
    """Whether one dense product is cheaper than the calls for several blocks."""
    return m <= 200 and m * n <= _CHUNK_ENTRIES


def powered(values: Array, power: int) -> Array:
    """The magnitudes to a power, with zeros left as zeros. It may be `values` itself."""
    if power == 0:
        return 1.0 * (values != 0)
    if power == 1:
        return values if values.ndim == 1 and values.min(initial=0.0) >= 0 else np.abs(values)
    return np.abs(values if power > 0 else np.where(values, values, np.inf)) ** power


def _view(kind: Any, shape: tuple[int, int], data: Array, indices: Array, starts: Array) -> Any:
    # SciPy's constructor would copy arrays that are views of larger ones.
    matrix = with_data(_shell(kind, shape), data)
    matrix.indices, matrix.indptr = indices, starts
    return matrix


@lru_cache(maxsize=64)
def _shell(kind: Any, shape: tuple[int, int]) -> Any:
    """A sparse matrix without its arrays. To construct one costs as much as ten small products."""
    matrix = kind(shape)
    matrix.indptr = None
    return matrix


def with_data(matrix: Any, data: Array) -> Any:
    """A sparse matrix with the same pattern, without the cost of SciPy's constructor."""
    twin = object.__new__(type(matrix))
    vars(twin).update(vars(matrix), data=data)
    return twin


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


def chunks(columns: slice, height: int, entries: int = _CHUNK_ENTRIES) -> Iterator[slice]:
    """Cut columns into runs whose dense panel fits in cache."""
    width = max(entries // max(height, 1), 2 * height, 256)
    width = 1 << round(math.log2(width))
    for start in range(columns.start, columns.stop, width):
        yield slice(start, min(start + width, columns.stop))
