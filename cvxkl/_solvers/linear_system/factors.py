"""Factorisations of a dense matrix and of a band. An infinite diagonal entry drops its row."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from cvxkl._clock import LONG_CALL, interruptible
from cvxkl._model.arrays import TINY, Array, Number, least
from cvxkl._model.cholesky import band_cholesky, cholesky, suits_scipy
from cvxkl._model.rows import with_data
from cvxkl._solvers.linear_system.structure import Structure

# A row whose entries are at most this many times its diagonal makes a safe pivot.
_GROWTH = 1e3
# Blocks are inverted up to the first width for one column, and up to the second for any number.
_SMALL_BLOCK, _LARGE_BLOCK = 6, 60


class DenseFactor:
    """Of a symmetric matrix, which it may overwrite: Cholesky's if it is definite, or else LU."""

    def __init__(self, matrix: Array, added: Number) -> None:
        diagonal = matrix.diagonal() + added
        self._kept = kept = (diagonal != np.inf).nonzero()[0]
        if len(kept) < len(diagonal):
            matrix, diagonal = matrix.take(kept, 0).take(kept, 1), diagonal[kept]
        self._solve = _factorised(matrix, diagonal) if len(kept) else np.asarray

    def solve(self, rhs: Array) -> Array:
        if len(self._kept) == len(rhs):
            return self._solve(rhs)
        return np.bincount(self._kept, self._solve(rhs[self._kept]), len(rhs))


def _factorised(matrix: Array, diagonal: Array) -> Callable[[Array], Array]:
    size = len(diagonal)
    if least(diagonal) > 0:
        matrix.flat[:: size + 1] = diagonal
        if (lower := cholesky(matrix)) is not None:
            return lambda rhs: blas.dtrsv(lower.T, _forward(lower, rhs))
    # Pivots are chosen by their size, so the rows must be in one unit.
    scale = np.maximum(np.abs(diagonal), TINY) ** -0.5
    matrix *= scale
    matrix *= scale[:, None]
    matrix.flat[:: size + 1] = np.where(diagonal < 0, -1.0, 1.0)
    solve = (None if suits_scipy(size) else _mostly_definite(matrix)) or _by_lu(matrix)
    return lambda rhs: scale * solve(scale * rhs)


def _forward(lower: Array, rhs: Array) -> Array:
    return blas.dtrsv(lower.T, rhs, trans=1)


def _by_lu(matrix: Array) -> Callable[[Array], Array]:
    flops = len(matrix) ** 3 / 3
    lu, pivots, _ = interruptible(flops, lambda: lapack.dgetrf(matrix.T, overwrite_a=True))
    return lambda rhs: lapack.dgetrs(lu, pivots, rhs)[0]


def _mostly_definite(matrix: Array) -> Callable[[Array], Array] | None:
    """Cholesky's factor on the rows that need no pivoting, if that leaves few for LU."""
    negative = matrix.diagonal() < 0
    apart = negative | (np.abs(matrix[negative]) > _GROWTH).any(axis=0)
    first, last = np.flatnonzero(~apart), np.flatnonzero(apart)
    if not (len(first) and len(last) and suits_scipy(len(last))):
        return None
    if (lower := cholesky(matrix.take(first, 0).take(first, 1))) is None:
        return None
    edge = np.array([_forward(lower, row[first]) for row in matrix[last]])
    solve_last = _by_lu(matrix[last[:, None], last] - edge @ edge.T)

    def solve(rhs: Array) -> Array:
        solution, inner = np.empty(len(rhs)), _forward(lower, rhs[first])
        solution[last] = solve_last(rhs[last] - edge @ inner)
        solution[first] = blas.dtrsv(lower.T, inner - solution[last] @ edge)
        return solution

    return solve


def solve_definite(matrix: Array, rhs: Array) -> Array:
    """In one call, for the many small systems of an active-set method."""
    if 0 < len(rhs) ** 3 < LONG_CALL and suits_scipy(len(rhs)):
        _, solution, failed = lapack.dposv(matrix.T, rhs, True)
        if not failed:
            return solution
    return DenseFactor(matrix.copy(), 0.0).solve(rhs)


class BandFactor:
    """The Cholesky factor `L` of the core."""

    def __init__(self, structure: Structure, band: Array, added: Array) -> None:
        self._structure, self._width = structure, len(band) - 1
        if not self._width:
            self._inverse = np.maximum(band[0] + added, TINY) ** -0.5
            return
        # A huge diagonal would drop a row too, but leave subnormal numbers, which are very slow.
        self._kept = kept = added < np.inf
        band = band.copy("F")
        if not kept.all():
            padded = np.concatenate([kept, np.zeros(self._width, bool)])
            band *= np.ndarray(band.shape, bool, padded, strides=(1, 1)) & kept
        band[0] += np.where(kept, np.maximum(added, TINY), 1.0)
        self._factor = band_cholesky(band)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """`inv(L) @ rhs`, or its transpose's, for a vector or for columns."""
        if not self._width:
            return (self._inverse * rhs.T).T
        # LAPACK takes one column at a time. Small diagonal blocks are cheaper to invert outright.
        columns = rhs.size // len(rhs)
        small = min(_SMALL_BLOCK + 0.7 * columns, _LARGE_BLOCK)
        if self._structure.partition.widest_block <= small:
            return self._inverses[transposed] @ rhs
        if rhs.ndim == 2:
            return self._by_lapack(rhs, transposed) if columns else rhs
        return blas.dtbsv(self._width, self._factor, rhs * self._kept, lower=True, trans=transposed)

    def block_inverses(self) -> Array:
        """The core's inverse, with only the entries within each row's own block."""
        if not self._width:
            return self._inverse[:, None] ** 2
        columns = self._diagonals.take(self._structure.block_columns)
        return self.solve(columns, transposed=True)

    @cached_property
    def _diagonals(self) -> Array:
        """`inv(L)`: entry `(k, i)` is that of row `i`, `k` places to the left of the diagonal."""
        factor, widest = self._factor, self._structure.partition.widest_block
        # The last row stays zero, for the places outside a block.
        diagonals = np.zeros((widest + 1, factor.shape[1]))
        diagonals[0] = self._kept / factor[0]
        ratios = [-factor[j, :-j] * diagonals[0, j:] for j in range(1, self._width + 1)]
        for k in range(1, widest):
            for j, ratio in enumerate(ratios[:k], 1):
                diagonals[k, j:] += ratio * diagonals[k - j, :-j]
        return diagonals

    @cached_property
    def _inverses(self) -> list[Any]:
        """`inv(L)` and its transpose, as sparse matrices."""
        patterns = self._structure.block_inverse
        entries = self._diagonals.take(patterns[0].data)
        return [with_data(pattern, entries) for pattern in patterns]

    def _by_lapack(self, columns: Array, transposed: bool) -> Array:
        columns = np.multiply(columns, self._kept[:, None], order="F", dtype=float)
        return interruptible(
            10 * columns.size * (10 + self._width),
            lambda: lapack.dtbtrs(self._factor, columns, "L", "NT"[transposed], overwrite_b=True)[
                0
            ],
        )
