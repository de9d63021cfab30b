"""The product `J D J'`, in the blocks that a structure lays out."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array, Index, count
from cvxkl._model.rows import take_columns, with_data
from cvxkl._solvers.linear_system.linearisation import Linearisation
from cvxkl._solvers.linear_system.structure import Structure

# OpenBLAS has a faster kernel for products of up to this many multiplications, on few rows.
_SMALL_PRODUCT, _FEW_ROWS = 1_000_000, 44
# Zero columns are skipped in runs of this many rows, if that leaves at most this share of the work.
_RUN, _WORTH_GATHERING = 192, 0.3
_ALL = slice(None)

# Some of the panel's rows, a run of columns, and the entries there.
_Piece = tuple[Index, slice, Any]


def gram(
    structure: Structure, lin: Linearisation, weights: Array, spare: int = 0, dtype: Any = float
) -> tuple[Array, Array]:
    """`J diag(weights) J'`: the core's band, and the border's columns with `spare` empty ones."""
    m, size, sparse = structure.height, len(structure.core), structure.sparse_height
    width, depth = m - size + spare, structure.partition.bandwidth + 1
    flat = structure.products(width) @ weights if sparse else np.zeros(m * width)
    band = flat[: size * depth].reshape(size, depth).T
    columns = flat[size * depth :].reshape(m, width)
    first, last = sparse - size, m - size
    if sparse and first < last:
        roots = np.sqrt(weights)[structure.short.column]
        short = with_data(structure.short_matrix, structure.short.value * roots)
    for rows, run, scaled in _scaled_panels(structure, lin, weights, dtype) if first < last else ():
        pairs = rows if isinstance(rows, slice) else np.ix_(rows, rows)
        columns[sparse:, first:last][pairs] += _square(scaled)
        if sparse:
            across = (short if count(run) == len(weights) else take_columns(short, run)) @ scaled.T
            across = across.toarray() if sp.issparse(across) else across
            columns[:sparse, first:last][:, rows] += across
    corner = columns[size:, :last]
    if first:
        corner[:, :first] += np.triu(corner[:first], 1).T
    if lin.coupling is not None:
        places = structure.position[structure.nonlinear] - size
        corner[places[:, None], places] += lin.coupling
    return band, columns


def _scaled_panels(
    structure: Structure, lin: Linearisation, weights: Array, dtype: Any
) -> Iterator[_Piece]:
    """The panel in pieces, times the roots of the weights. The last may be sparse."""
    width, tiled = structure.partition.panel
    yield from _tiles(structure, lin, weights) if tiled else _runs(structure, lin, weights, dtype)
    if width < len(weights):
        tail, run = structure.tail, slice(width, len(weights))
        if lin.gradients is not None:
            row, column = (lin.gradients[:, run] != 0).nonzero()
            at = structure.in_panel[structure.nonlinear[row]], column
            tail = tail + sp.csc_array((lin.gradients[row, width + column], at), tail.shape)
        roots = np.sqrt(weights[run]).repeat(np.diff(tail.indptr))
        yield _ALL, run, with_data(tail, tail.data * roots)


def _runs(structure: Structure, lin: Linearisation, weights: Array, dtype: Any) -> Iterator[_Piece]:
    for run in structure.panel_runs:
        root = np.sqrt(weights[run])
        if structure.keeps_panel and dtype is float:
            scaled = structure.kept_panel[:, run] * root
        else:
            scaled = structure.panel(run, dtype)
            scaled *= root.astype(dtype, copy=False)
        if lin.gradients is not None:
            scaled[structure.nonlinear_in_panel] += lin.gradients[:, run] * root
        yield _ALL, run, scaled


def _tiles(structure: Structure, lin: Linearisation, weights: Array) -> Iterator[_Piece]:
    for tile in structure.tiles:
        scaled = tile.matrix * (root := np.sqrt(weights[tile.columns]))
        if lin.gradients is not None:
            scaled[len(scaled) - len(lin.gradients) :] += lin.gradients[:, tile.columns] * root
        yield tile.rows, tile.columns, scaled


def cross_product(matrix: Array) -> Array:
    """`matrix.T @ matrix`. A period's or an account's rows leave the others' columns at zero."""
    height, width = matrix.shape
    if min(height, width) < 3 * _RUN:
        return matrix.T @ matrix
    runs = [matrix[start : start + _RUN] for start in range(0, height, _RUN)]
    used = [np.flatnonzero(run.any(axis=0)) for run in runs]
    if sum(len(columns) ** 2 for columns in used) > _WORTH_GATHERING * len(runs) * width**2:
        return matrix.T @ matrix
    total = np.zeros(width * width)
    for run, columns in zip(runs, used):
        piece = run[:, columns]
        total[columns[:, None] * width + columns] += piece.T @ piece
    return total.reshape(width, width)


def _square(rows: Any) -> Array:
    """`rows @ rows.T`. On few rows, a stack of small general products beats the symmetric one."""
    height, width = rows.shape
    if not isinstance(rows, np.ndarray):
        return (rows @ rows.T).toarray()
    tile = 2048 if 2048 * height**2 <= _SMALL_PRODUCT else 512
    if not 1 < height <= _FEW_ROWS or width < 4096 or not rows.flags.c_contiguous:
        return rows @ rows.T
    whole = width - width % tile
    tiles, square = rows[:, :whole].reshape(height, -1, tile), np.empty((height, height))
    # Leaving out the first row is what keeps NumPy from seeing a symmetric product.
    square[1:] = np.matmul(tiles[1:].transpose(1, 0, 2), tiles.transpose(1, 2, 0)).sum(axis=0)
    square[0] = np.append(np.einsum("ij,ij", tiles[0], tiles[0]), square[1:, 0])
    return square + rows[:, whole:] @ rows[:, whole:].T if whole < width else square
