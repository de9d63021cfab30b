"""Find the rows with few entries. The results last as long as the rows do."""

import numpy as np
import scipy.sparse as sp

from cvxkl._model.arrays import Array
from cvxkl._model.rows import Rows

# The most entries in a short row.
LONGEST = 8
_SMALL_BLOCK = 1 << 17


def short_rows(
    rows: Rows, length: int, fewest: float, among: Array
) -> tuple[Array, Array, Array] | None:
    """Those `among` the linear rows that have `length` entries, with their columns and values.

    None if they are few.
    """
    found = np.flatnonzero((row_lengths(rows) == length) & among)
    if len(found) < fewest:
        return None
    found = found[np.diff(listed_rows(rows).indptr)[found] == length]
    return (found, *padded_entries(rows, found)) if len(found) else None


def padded_entries(rows: Rows, short: Array) -> tuple[Array, Array]:
    """The columns and the values of some short rows, in rising order, and then zeros."""
    listed = listed_rows(rows)
    starts, ends = listed.indptr[short, None], listed.indptr[short + 1, None]
    entries = starts + np.arange((ends - starts).max(initial=1))
    entries[entries >= ends] = listed.nnz
    return np.append(listed.indices, 0)[entries], np.append(listed.data, 0.0)[entries]


def row_lengths(rows: Rows) -> Array:
    return rows.cached(_lengths, rows)


def listed_rows(rows: Rows) -> sp.csr_array:
    return rows.cached(_by_row, rows)


def _by_row(rows: Rows) -> sp.csr_array:
    """The entries of the rows that are short. Large dense blocks are in none of those."""
    short = row_lengths(rows) <= LONGEST
    listed = rows.sparse_sum([block for block in rows.blocks if short[block.rows].any()]).tocsr()
    listed.eliminate_zeros()
    return listed


def _lengths(rows: Rows) -> Array:
    """The entries in each row. A product or a large dense block is taken to have no zeros."""
    lengths = np.zeros(rows.shape[0], int)
    for block in rows.blocks:
        if block.factored:
            lengths[block.rows] += rows.shape[1]
        elif not block.dense:
            lengths[block.rows] += np.bincount(block.matrix.indices, minlength=len(block.rows))
        elif block.matrix.size <= _SMALL_BLOCK:
            lengths[block.rows] += np.count_nonzero(block.matrix, axis=1)
        else:
            lengths[block.rows] += block.matrix.shape[1]
    lengths[rows.nonlinear] = LONGEST + 1
    return lengths
