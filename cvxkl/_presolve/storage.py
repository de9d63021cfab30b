"""Storing the rows of a reduced model, with the dense parts kept or given back."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._clock import keep_time
from cvxkl._model.arrays import Array, count
from cvxkl._model.rows import Block, Rows, dense_sum, is_small

_DENSE_SHARE = 0.1
# A smaller rectangle is as cheap entry by entry.
_FEWEST_ROWS, _FEWEST_COLUMNS = 16, 32


@dataclass
class Moves:
    """Each of the `replaced` coordinates gives way to a row of `rates` times one of `targets`.

    That holds in the rows of the mask `following`. In the others it just drops out.
    """

    replaced: Array
    targets: Array
    rates: Array
    following: Array


def rewritten(
    rows: Rows,
    moves: Moves,
    kept: Array,
    columns: Array,
    nonlinear: Array,
    factors: Array,
    added: tuple[Array, Array, Array] | None = None,
) -> Rows:
    """The `kept` rows on `columns`, after the moves and with triplets `added`, times `factors`.

    All is given in the old numbering. Large dense blocks stay dense.
    """
    m, n = shape = len(kept), len(columns)
    row_place, column_place = np.full(rows.shape[0], -1), np.full(rows.shape[1], -1)
    row_place[kept], column_place[columns] = np.arange(m), np.arange(n)
    move = np.full(rows.shape[1], -1)
    move[moves.replaced] = np.arange(len(moves.replaced))
    plain = (row_place >= 0) & (factors == 1)
    blocks, others, nonlinear = list[Block](), [], row_place[nonlinear]
    for block in rows.blocks:
        keep_time()
        start, own = int(column_place[block.columns.start]), (plain & moves.following)[block.rows]
        if block.dense and plain[block.rows].all() and (move[block.columns] < 0).all():
            blocks.append(replace(block, columns=slice(start, start + count(block.columns))))
        elif block.dense and np.count_nonzero(own) >= _FEWEST_ROWS and not is_small(*rows.shape):
            blocks += _moved(block.on_rows(own), _spread(moves, column_place, move)[block.columns])
            others.append(block.on_rows(~own))
        else:
            others.append(block)
    blocks = [replace(block, rows=row_place[block.rows]) for block in _added_up(blocks)]

    row, column, value = listed = rows.triplets(others)
    stay, moving = move[column] < 0, (move[column] >= 0) & moves.following[row]
    which = move[column[moving]]
    moved = row[moving].repeat(moves.rates.shape[1]), moves.targets[which].ravel()
    parts = (
        [each[stay] for each in listed],
        (*moved, (value[moving] * moves.rates[which].T).ravel("F")),
    )
    row, column, value = map(np.concatenate, zip(*parts, *[added] if added else []))
    row, column, value = row_place[row], column_place[column], value * factors[row]
    present = (row >= 0) & (column >= 0) & (value != 0)
    row, column, value = row[present], column[present], value[present]
    if is_small(m, n):
        matrix = Rows(shape, nonlinear, *blocks).to_dense()
        np.add.at(matrix.reshape(-1), row * n + column, value)
        return Rows.of(matrix, nonlinear)
    rest = sp.csc_array((value, (row, column)), shape)
    rest.eliminate_zeros()
    return Rows(shape, nonlinear, *blocks, *(stored(rest, nonlinear).blocks if rest.nnz else ()))


def _spread(moves: Moves, place: Array, move: Array) -> sp.csr_array:
    """The old coordinates as a map of the new ones."""
    stay, (which, term) = np.flatnonzero(move < 0), moves.rates.nonzero()
    old, new = np.append(stay, moves.replaced[which]), np.append(stay, moves.targets[which, term])
    rates = np.append(np.ones(len(stay)), moves.rates[which, term])
    return sp.csr_array((rates, (old, place[new])), (len(place), place.max() + 1))


def _moved(block: Block, spread: sp.csr_array) -> Iterator[Block]:
    """The block times `spread`, parted where the columns that it reaches are far apart."""
    used = np.unique(spread.indices)
    for run in np.split(used, np.flatnonzero(np.diff(used) > len(used) / 4) + 1):
        if len(run):
            columns = slice(int(run[0]), int(run[-1]) + 1)
            yield Block(block.rows, columns, block.matrix @ spread[:, columns], owned=True)


def _added_up(blocks: list[Block]) -> list[Block]:
    """Blocks that have come to overlap may cancel, which would hide how small their sum is."""
    done: list[Block] = []
    for block in sorted(blocks, key=lambda one: one.columns.start):
        for other in [one for one in done if one.columns.stop > block.columns.start]:
            width = max(other.columns.stop, block.columns.stop) - other.columns.start
            size = len(np.union1d(other.rows, block.rows)) * width
            if size < other.matrix.size + block.matrix.size:
                done.remove(other)
                block = dense_sum([other, block])
                break
        done.append(block)
    return done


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
