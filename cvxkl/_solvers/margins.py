"""Indicator rows as the margins of tables.

A factor gives each coordinate one of its levels. Several factors make one table, so that a single
pass over the coordinates yields all of their margins, and a single pass applies their scalings.
"""

import math
from dataclasses import dataclass

import numpy as np

from cvxkl._model.arrays import Array, count
from cvxkl._model.rows import Block, Rows
from cvxkl._solvers.layers import layers

# Beyond this a table falls out of the cache.
_MOST_CELLS = 1 << 18
_CHUNK_ENTRIES = 1 << 16


@dataclass
class Factor:
    """Row `rows[k]` is `coefficients[k]` times the sum over the coordinates with code `first + k`.

    With `size > len(rows)`, the last level holds the coordinates that are in none of the rows.
    """

    rows: Array
    coefficients: Array
    size: int
    codes: Array | int = 0
    first: int = 0


class Table:
    def __init__(self, factors: list[Factor], n: int) -> None:
        self.factors = factors
        self.shape = [factor.size for factor in factors]
        self.size = math.prod(self.shape)
        cells = np.zeros(n, np.int32 if self.size < 1 << 30 else np.intp)
        for factor in factors:
            cells *= factor.size
            cells += factor.codes
            cells -= factor.first
            factor.codes = 0
        self.cells = cells.astype(np.intp)

    def tabulate(self, weights: Array) -> Array:
        return np.bincount(self.cells, weights, self.size)

    def scaled(self, weights: Array, scalings: list[Array]) -> Array:
        """The weights times the scaling of each of their levels, as a new array."""
        joint = scalings[0]
        for scaling in scalings[1:]:
            joint = np.multiply.outer(joint, scaling).ravel()
        scaled = joint.take(self.cells, mode="clip")
        scaled *= weights
        return scaled


def tables(rows: Rows) -> list[Table] | None:
    """All rows as margins of a few tables, or None if some row is not a multiple of a sum."""
    if "tables" not in rows.memo:
        factors = _regular_factors(rows) or _layered_factors(rows)
        n = rows.shape[1]
        rows.memo["tables"] = factors and [Table(group, n) for group in _grouped(factors, n)]
    return rows.memo["tables"] or None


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
    """The factors, read off the blocks' own index arrays where these are full sets of dummies."""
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
    if not values.size or not 0 != values.min() == values.max():
        return []
    value = float(values.flat[0])
    if block.dense:
        return [Factor(np.array([row]), np.array([value]), 1) for row in block.rows]
    depth = matrix.nnz // n
    if not depth or (np.diff(matrix.indptr) != depth).any():
        return []
    # The k-th entries of all columns are one factor, if their rows lie in a range of their own.
    entries = matrix.indices[: depth * n].reshape(n, depth)
    codes = np.empty((depth, n), np.min_scalar_type(-matrix.shape[0]))
    width = max(_CHUNK_ENTRIES // depth, 1)
    for start in range(0, n, width):
        codes[:, start : start + width] = entries[start : start + width].T
    firsts, lasts = codes.min(axis=1).tolist(), codes.max(axis=1).tolist()
    return [
        Factor(block.rows[first : last + 1], np.full(size, value), size, own, first)
        for own, first, last in zip(codes, firsts, lasts)
        if (size := last + 1 - first)
    ]
