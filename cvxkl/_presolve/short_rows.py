"""Find the rows with two or three entries. The results last as long as the rows do."""

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array
from cvxkl._model.rows import Rows

_SMALL_BLOCK = 1 << 17


def as_sparse(rows: Rows) -> sp.csc_array:
    if "sparse" not in rows.memo:
        rows.memo["sparse"] = rows.to_sparse()
    return rows.memo["sparse"]


def short_rows(rows: Rows, length: int, fewest: float) -> tuple[Array, Array, Array] | None:
    """The linear rows with `length` entries, their columns and values; None if they are few."""
    key = "short", length
    if key not in rows.memo:
        lengths = _lengths(rows)
        lengths[rows.nonlinear] = 0
        found = np.flatnonzero(lengths == length)
        if len(found) < fewest:
            return None
        listed = sp.csr_array(as_sparse(rows)[found])
        listed.eliminate_zeros()
        whole = np.diff(listed.indptr) == length
        entries = listed.indptr[:-1][whole, None] + np.arange(length)
        rows.memo[key] = found[whole], listed.indices[entries], listed.data[entries]
    return rows.memo[key]


def _lengths(rows: Rows) -> Array:
    """The entries in each row. A large dense block is taken to have no zeros."""
    lengths = np.zeros(rows.shape[0], int)
    for block in rows.blocks:
        if not block.dense:
            lengths[block.rows] += np.bincount(block.matrix.indices, minlength=len(block.rows))
        elif block.matrix.size <= _SMALL_BLOCK:
            lengths[block.rows] += np.count_nonzero(block.matrix, axis=1)
        else:
            lengths[block.rows] += block.matrix.shape[1]
    return lengths
