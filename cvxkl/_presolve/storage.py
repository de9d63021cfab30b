"""Reductions work on one sparse matrix. This gives the result its dense parts back."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array
from cvxkl._model.rows import Block, Rows

_DENSE_SHARE = 0.1
# A smaller rectangle is as cheap entry by entry.
_FEWEST_ROWS, _FEWEST_COLUMNS = 16, 32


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
