"""Storing the linear rows: each piece in the form that suits it, and no large one copied."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._canon.building.builder import ModelBuilder
from cvxkl._canon.building.products import SCENARIOS, gather
from cvxkl._canon.forms import netting
from cvxkl._canon.forms.pieces import Dense, Entries, Piece, Sparse, join
from cvxkl._clock import keep_time
from cvxkl._expressions import operations as op
from cvxkl._expressions.tape import Value, record
from cvxkl._model.arrays import Array, Index, as_indices, as_slice, count
from cvxkl._model.rows import Block, is_small
from cvxkl._model.slots import Slot

# Up to this many entries, a copy is cheaper than the calls for a product of its own.
_STACKED = 1 << 17
# Narrow matrices stay dense from this many rows and columns, if they lie in few enough places.
_MANY_ROWS, _MOST_TALL = 16, 64

# Notes that a value fills a slot of the model, and returns the value.
Note = Callable[[Slot, Value], Value]


def lay_out(builder: ModelBuilder, pieces: list[tuple[int, Piece]], note: Note) -> list[Value]:
    """The blocks that hold the pieces, each of which comes with its first row."""
    m, n = shape = builder.m, builder.n
    if is_small(m, n):
        return [_stacked(np.arange(m), slice(0, n), pieces, note)] if m else []
    factored, pieces = gather(builder, pieces)
    blocks: list[Value] = [*factored]
    narrow = _narrow([piece for _, piece in pieces if isinstance(piece, Dense)], m, n)
    light: list[Piece] = []
    thin: dict[tuple[int, int], list[tuple[int, Dense]]] = defaultdict(list)
    for first, piece in pieces:
        keep_time()
        if isinstance(piece, Sparse) and piece.stored > 1e5:
            rows = first + np.arange(piece.base.shape[0])
            blocks.append(Block(rows, piece.columns, piece.matrix))
        elif not isinstance(piece, Dense) or piece in narrow:
            light.append(_entries(first, piece))
        elif not isinstance(piece.columns, slice):
            thin[int(piece.columns.min()), int(piece.columns.max()) + 1].append((first, piece))
        elif len(piece.rows) > 3 and piece.stored > _STACKED:
            blocks.append(_stacked(piece.rows + first, piece.columns, [(first, piece)], note))
        else:
            thin[piece.columns.start, piece.columns.stop].append((first, piece))
    for span, group in thin.items():
        rows = np.unique(np.concatenate([first + piece.rows for first, piece in group]))
        blocks.append(_stacked(rows, slice(*span), list(group), note))
    return [*blocks, _sparse(shape, light, note)] if light else blocks


def _narrow(pieces: list[Dense], m: int, n: int) -> set[Dense]:
    """The matrices on so few of the columns that they are better kept as sparse entries."""
    narrow = {piece for piece in pieces if count(piece.columns) <= 0.05 * min(n, 20 * m + 1e4)}
    # A sparse product pairs up each column's entries, which is slow on a matrix of scenarios.
    tall = {
        piece: (piece.columns.start, piece.columns.stop)
        for piece in narrow
        if isinstance(piece.columns, slice)
        and len(piece.rows) >= np.clip(count(piece.columns) / 8, _MANY_ROWS, SCENARIOS)
        and count(piece.columns) >= _MANY_ROWS
    }
    return narrow - set(tall) if len(set(tall.values())) <= _MOST_TALL else narrow


def _entries(first: int, piece: Piece) -> Entries:
    listed = piece.entries()
    return Entries(None, listed.rows + first, listed.columns, listed.values)


def _stacked(rows: Array, columns: slice, pieces: list[tuple[int, Piece]], note: Note) -> Value:
    back = slice(-columns.start, 0)
    items = [
        (pair_up(rows.searchsorted(one.rows + first), compose(back, one.columns), True), one.matrix)
        for first, one in pieces
        if isinstance(one, Dense)
    ]
    light: list[Piece] = [_entries(first, p) for first, p in pieces if not isinstance(p, Dense)]
    if light:
        listed = join(light)
        items.append(
            ((rows.searchsorted(listed.rows), compose(back, listed.columns)), listed.values)
        )
    runs = [p.rows for _, p in pieces if isinstance(p, Dense) and isinstance(p.columns, slice)]
    apart = len(runs) == len(pieces) and sum(map(len, runs)) <= len(rows)
    matrix = (op.scatter if apart else netting.scatter)((len(rows), count(columns)), items)
    return record(Block, rows, columns, note(Slot("block", rows=rows, columns=columns), matrix))


def _sparse(shape: tuple[int, int], light: list[Piece], note: Note) -> Value:
    (m, n), listed = shape, join(light)
    values = op.broadcast(listed.values, (listed.stored,))
    note(Slot("entries", rows=listed.rows, columns=listed.columns), values)
    # SciPy keeps the type of index that it is given, and products are faster with a short one.
    index = np.int32 if max(m, n, listed.stored) < 2**31 else np.int64
    places = listed.rows.astype(index), listed.columns.astype(index)

    def block(values: Array) -> Block:
        matrix = sp.csc_array((values, places), shape=shape)
        if matrix.nnz < len(values):
            gross = sp.csc_array((np.abs(values), places), shape=shape)
            matrix.data = netting.cleaned(matrix.data, gross.data)
        return Block(np.arange(m), slice(0, n), matrix)

    return record(block, values)


def compose(outer: Index, inner: Index) -> Index:
    """`outer[inner]`."""
    if not isinstance(outer, slice):
        return outer[inner]
    if isinstance(inner, slice):
        return slice(outer.start + inner.start, outer.start + inner.stop)
    return inner + outer.start


def pair_up(rows: Array, columns: Index, outer: bool) -> tuple[Any, Any]:
    """An index for every pairing of rows and columns, or for matched pairs."""
    if not outer:
        return rows, as_indices(columns)
    return (as_slice(rows), columns) if isinstance(columns, slice) else (rows[:, None], columns)
