"""Storing the rows of a reduced model, with the dense parts kept or given back."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._clock import keep_time
from cvxkl._model.arrays import Array, count
from cvxkl._model.rows import Block, Rows, is_small

_DENSE_SHARE = 0.1
# A smaller rectangle is as cheap entry by entry.
_FEWEST_ROWS, _FEWEST_COLUMNS = 16, 32


def entries_in(rows: Rows, columns: Array) -> list[Array]:
    """The triplets in the columns of a mask."""
    keep_time()
    listed = rows.triplets([block for block in rows.blocks if columns[block.columns].any()])
    own = columns[listed[1]]
    return [each[own] for each in listed]


def rewritten(
    rows: Rows,
    replaced: Array,
    added: tuple[Array, Array, Array],
    kept: Array,
    columns: Array,
    nonlinear: Array,
    signs: Array,
) -> Rows:
    """The `kept` rows on `columns`, times `signs`, with triplets `added` for the `replaced` ones.

    All is given in the old numbering. Dense blocks on other columns stay as they are.
    """
    m, n = shape = len(kept), len(columns)
    row_place, column_place = np.full(rows.shape[0], -1), np.full(rows.shape[1], -1)
    row_place[kept], column_place[columns] = np.arange(m), np.arange(n)
    blocks, others, nonlinear = [], [], row_place[nonlinear]
    for block in rows.blocks:
        places, start = row_place[block.rows], int(column_place[block.columns.start])
        unchanged = (places >= 0).all() and (signs[block.rows] > 0).all()
        if block.dense and unchanged and not replaced[block.columns].any():
            run = slice(start, start + count(block.columns))
            blocks.append(Block(places, run, block.matrix, block.owned))
        else:
            others.append(block)
    keep_time()
    listed = rows.triplets(others)
    stay = ~replaced[listed[1]]
    row, column, value = (np.append(old[stay], new) for old, new in zip(listed, added))
    row, column, value = row_place[row], column_place[column], value * signs[row]
    row, column, value = (each[row >= 0] for each in (row, column, value))
    if is_small(m, n):
        matrix = Rows(shape, nonlinear, *blocks).to_dense()
        np.add.at(matrix.reshape(-1), row * n + column, value)
        return Rows.of(matrix, nonlinear)
    rest = sp.csc_array((value, (row, column)), shape)
    rest.eliminate_zeros()
    return Rows(shape, nonlinear, *blocks, *(stored(rest, nonlinear).blocks if rest.nnz else ()))


def stored(matrix: Any, nonlinear: Array) -> Rows:
    """Rows that fill the same run of columns, as scenarios do, become a dense block."""
    m, n = matrix.shape
    if matrix.nnz > _DENSE_SHARE * m * n:
        return Rows.of(matrix.toarray("C"), nonlinear)
    matrix = sp.csc_array(matrix)
    if np.count_nonzero(np.diff(matrix.indptr) >= _FEWEST_ROWS) < _FEWEST_COLUMNS:
        return Rows.of(matrix, nonlinear)
    listed = matrix.tocsr().tocoo()
    opens = np.flatnonzero(np.diff(listed.row * np.int64(n + 1) + listed.col, prepend=-2) != 1)
    lengths = np.diff(opens, append=listed.nnz)
    opens, lengths = opens[lengths >= _FEWEST_COLUMNS], lengths[lengths >= _FEWEST_COLUMNS]
    runs, kind, heights = np.unique(
        np.column_stack([listed.col[opens], lengths]),
        axis=0,
        return_inverse=True,
        return_counts=True,
    )
    blocks, left = [], np.ones(listed.nnz, bool)
    for tall in np.flatnonzero(heights >= _FEWEST_ROWS):
        (start, width), firsts = runs[tall], opens[kind.ravel() == tall]
        entries, rows = firsts[:, None] + np.arange(width), listed.row[firsts].astype(np.intp)
        blocks.append(Block(rows, slice(start, start + width), listed.data[entries], owned=True))
        left[entries] = False
    rest = sp.csc_array((listed.data[left], (listed.row[left], listed.col[left])), (m, n))
    return Rows((m, n), nonlinear, *blocks, Block(np.arange(m), slice(0, n), rest))
