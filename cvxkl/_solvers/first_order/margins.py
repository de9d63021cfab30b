"""Indicator rows as the margins of tables.

A factor gives each coordinate one of its levels. Several factors make one table, so that a single
pass over the coordinates yields all of their margins, and a single pass applies their scalings.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from cvxkl._model.arrays import Array, count
from cvxkl._model.rows import Block, Rows
from cvxkl._solvers.first_order.layers import layers

# Beyond this a table falls out of the cache.
_MOST_CELLS = 1 << 18
_CHUNK_ENTRIES = 1 << 16
# An integer of this many bits survives the rounding in a short sum of products.
_EXACT_BITS = 44


@dataclass
class Factor:
    """Row `rows[k]` is `coefficients[k]` times the sum over the coordinates with code `first + k`.

    With `size > len(rows)`, the last level holds the coordinates that are in none of the rows.
    """

    rows: Array
    coefficients: Array
    size: int
    codes: Array | None = None
    first: int = 0


class ContingencyTable:
    def __init__(self, factors: list[Factor], n: int) -> None:
        self.size = math.prod(factor.size for factor in factors)
        self.cells: Array = np.zeros(n, np.int32 if self.size < 1 << 30 else np.intp)
        for run in _runs(n):
            cells = self.cells[run]
            for factor in factors:
                cells *= factor.size
                if factor.codes is not None:
                    cells += factor.codes[run]
                cells -= factor.first
        self.factors = [replace(factor, codes=None) for factor in factors]


def joint(scalings: list[Array]) -> Array:
    """The scaling of each cell of a table, from those of its factors."""
    return reduce(lambda first, second: np.multiply.outer(first, second).ravel(), scalings)


def scale(weights: Array, by: list[tuple[ContingencyTable, Array]], out: Array) -> Array:
    """Multiply each weight by the scaling of its cell in each table."""
    for run in _runs(len(weights)):
        source = weights[run]
        for table, scaling in by:
            source = np.multiply(source, scaling.take(table.cells[run], mode="clip"), out=out[run])
    return out if by else weights


def _runs(n: int, width: int = 1 << 14) -> list[slice]:
    """Runs of coordinates whose temporaries stay in the cache."""
    return [slice(start, start + width) for start in range(0, n, width)]


def tables(rows: Rows) -> list[ContingencyTable] | None:
    """All rows as margins of a few tables, or None if some row is not a multiple of a sum."""
    return rows.cached(_tables, rows)


def _tables(rows: Rows) -> list[ContingencyTable] | None:
    factors = _regular_factors(rows) or _layered_factors(rows)
    n = rows.shape[1]
    return [ContingencyTable(group, n) for group in _grouped(factors, n)] if factors else None


def _grouped(factors: list[Factor], n: int) -> list[list[Factor]]:
    """The fewest tables that are small beside `n`, as even in size as a greedy choice gets."""
    if math.prod(factor.size for factor in factors) <= max(4 * n, 4096):
        return [factors]
    for number in range(2, len(factors) + 1):
        groups: list[list[Factor]] = [[] for _ in range(number)]
        sizes = [1] * number
        for factor in sorted(factors, key=lambda factor: -factor.size):
            smallest = sizes.index(min(sizes))
            groups[smallest].append(factor)
            sizes[smallest] *= factor.size
        most = min(n // 4, _MOST_CELLS)
        if all(size <= most or len(group) == 1 for size, group in zip(sizes, groups)):
            return [group for group in groups if group]
    return [[factor] for factor in factors]


def _layered_factors(rows: Rows) -> list[Factor]:
    factors = []
    for layer in layers(rows):
        least, most = layer.extremes
        if (least != most).any():
            return []
        codes = (layer.values == 0).astype(int) if layer.codes is None else layer.codes
        size = len(layer.rows) + int(not layer.values.all())
        factors.append(Factor(layer.rows, most, size, codes))
    return factors


def _regular_factors(rows: Rows) -> list[Factor]:
    """The factors, read off the blocks' own index arrays where each is a run of rows."""
    factors: list[Factor] = []
    for block in rows.blocks:
        found = _block_factors(block) if count(block.columns) == rows.shape[1] else []
        if not found:
            return []
        factors += found
    covered = np.concatenate([np.arange(0)] + [factor.rows for factor in factors])
    return factors if np.array_equal(np.sort(covered), np.arange(rows.shape[0])) else []


def _block_factors(block: Block) -> list[Factor]:
    matrix, n = block.matrix, count(block.columns)
    values = matrix if block.dense else matrix.data
    value = float(values.flat[0]) if values.size else 0.0
    if not value or not all(
        (values[..., run] == value).all() for run in _runs(values.shape[-1], _CHUNK_ENTRIES)
    ):
        return []
    if block.dense:
        return [Factor(np.array([row]), np.array([value]), 1) for row in block.rows]
    depth = matrix.nnz // n
    if not depth or (np.diff(matrix.indptr) != depth).any():
        return _partial_factors(block, value)
    # The k-th entries of all columns are one factor, if their rows lie in a range of their own.
    entries = matrix.indices[: depth * n].reshape(n, depth)
    height = matrix.shape[0]
    codes = np.empty((depth, n), np.min_scalar_type(height) if height < 1 << 16 else np.int32)
    for run in _runs(n, max(_CHUNK_ENTRIES // depth, 1)):
        codes[:, run] = entries[run].astype(codes.dtype).T
    firsts, lasts = codes.min(axis=1).tolist(), codes.max(axis=1).tolist()
    return [
        Factor(block.rows[first : last + 1], np.full(size, value), size, own, first)
        for own, first, last in zip(codes, firsts, lasts)
        if (size := last + 1 - first)
    ]


def _partial_factors(block: Block, value: float) -> list[Factor]:
    """Factors that leave some coordinates out, such as dummies without a reference level."""
    matrix, factors = block.matrix, []
    runs = _disjoint_runs(matrix)
    while runs:
        # One product gives the codes of several factors, each in bits of its own.
        marks, fields, shift = np.zeros(matrix.shape[0]), [], 0
        while runs and shift + len(runs[-1]).bit_length() <= _EXACT_BITS:
            run = runs.pop()
            marks[run] = np.arange(len(run), 0, -1) << shift
            fields.append((run, shift))
            shift += len(run).bit_length()
        packed = block.transposed @ (marks / value)
        packed = np.rint(packed, out=packed).astype(np.int64)
        for run, shift in fields:
            codes, mask = np.empty(len(packed), np.int32), (1 << len(run).bit_length()) - 1
            for part in _runs(len(packed)):
                codes[part] = len(run) - (packed[part] >> shift & mask)
            size = max(int(codes.max()) + 1, len(run))
            factors.append(Factor(block.rows[run], np.full(len(run), value), size, codes))
    return factors


def _disjoint_runs(matrix: Any) -> list[range]:
    """Cut the rows into runs that share no column, if a few runs will do."""
    height, rows = matrix.shape[0], matrix.indices[: matrix.nnz]
    above = np.roll(rows, 1)
    above[matrix.indptr[:-1][matrix.indptr[:-1] < len(rows)]] = -1
    # For each row, the nearest one above it with which it shares a column.
    nearest = np.full(height, -1, rows.dtype)
    np.maximum.at(nearest, rows, above)
    starts = [0]
    for row, other in enumerate(nearest.tolist()):
        if other >= starts[-1]:
            starts.append(row)
    if (nearest >= np.arange(height)).any() or len(starts) > 2 * np.diff(matrix.indptr).max():
        return []
    return [range(*ends) for ends in pairwise([*starts, height])]
