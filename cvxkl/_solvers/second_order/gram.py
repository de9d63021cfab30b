"""The dense product `J C J'`, formed from panels of columns that fit in cache."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array
from cvxkl._model.rows import chunks, take_columns
from cvxkl._model.split import split_of
from cvxkl._solvers.second_order.linearisation import Linearisation

# OpenBLAS has a faster kernel for products of up to this many multiplications.
_SMALL_PRODUCT = 1_000_000
_FEW_ROWS = 44


def gram(lin: Linearisation, dtype: Any = float) -> Array:
    split, m, weights = split_of(lin.model.rows), lin.model.m, lin.inverse_curvature
    heavy, light, sparse = split.heavy_rows, split.light_rows, split.light
    corner, cross = np.zeros((len(heavy), len(heavy))), np.zeros((len(light), len(heavy)))
    # Each slice of a sparse matrix has its overhead, so mixed rows take long runs.
    runs = chunks(slice(0, lin.model.n), 1 if len(light) else len(heavy))
    for run in runs if len(heavy) else ():
        root = np.sqrt(weights[run])
        scaled = panel(lin, run, dtype)
        scaled *= root.astype(dtype, copy=False)
        corner += _square(scaled)
        if len(light):
            cross += scale_columns(take_columns(sparse, run), root) @ scaled.T
    matrix = corner
    if len(light):
        matrix = np.empty((m, m))
        matrix[np.ix_(light, light)] = (scale_columns(sparse, weights) @ sparse.T).toarray()
        matrix[np.ix_(heavy, heavy)] = corner
        matrix[np.ix_(light, heavy)] = cross
        matrix[np.ix_(heavy, light)] = cross.T
    for column in lin.outer_columns():
        matrix += np.outer(column, column)
    return matrix


def panel(lin: Linearisation, columns: slice, dtype: Any = float) -> Array:
    """The heavy rows of `J` on a run of columns."""
    split = split_of(lin.model.rows)
    rows = split.panel(columns, dtype)
    if lin.gradients is not None:
        rows[split.position[lin.model.nonlinear]] += lin.gradients[:, columns]
    return rows


def scale_columns(matrix: Any, weights: Array) -> Any:
    data = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
    return sp.csc_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _square(rows: Array) -> Array:
    """`rows @ rows.T`. On few rows, a stack of small general products beats the symmetric one."""
    height, width = rows.shape
    tile = 2048 if 2048 * height**2 <= _SMALL_PRODUCT else 512
    if not 1 < height <= _FEW_ROWS or width < tile:
        return rows @ rows.T
    whole = width - width % tile
    tiles, square = rows[:, :whole].reshape(height, -1, tile), np.empty((height, height))
    # Leaving out the first row is what keeps NumPy from seeing a symmetric product.
    square[1:] = np.matmul(tiles[1:].transpose(1, 0, 2), tiles.transpose(1, 2, 0)).sum(axis=0)
    square[0] = np.append(np.einsum("ij,ij", tiles[0], tiles[0]), square[1:, 0])
    return square + rows[:, whole:] @ rows[:, whole:].T if whole < width else square
