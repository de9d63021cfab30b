"""Storing the linear rows: each piece in the form that suits it, and no large one copied."""

from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise, starmap
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxkl._canon.forms.pieces import Dense, Entries, Piece, Sparse, join
from cvxkl._expressions import operations as op
from cvxkl._expressions.tape import Value, record
from cvxkl._model.arrays import Array, Index, as_indices, as_slice, count, is_scalar
from cvxkl._model.rows import Block
from cvxkl._model.slots import Slot

_STACKED = 1 << 17

# Notes that a value fills a slot of the model, and returns the value.
Note = Callable[[Slot, Value], Value]


def lay_out(shape: tuple[int, int], pieces: list[tuple[int, Piece]], note: Note) -> list[Value]:
    """The blocks that hold the pieces, each of which comes with its first row."""
    m, n = shape
    if m <= 200 and m * n <= _STACKED:
        # One dense product is cheaper than the calls for several.
        return [_stacked(np.arange(m), slice(0, n), pieces, note)] if m else []
    blocks, light = [], []
    thin: dict[tuple[int, int], list[tuple[int, Dense]]] = defaultdict(list)
    for first, piece in pieces:
        if isinstance(piece, Sparse) and piece.stored > 1e5:
            rows = first + np.arange(piece.base.shape[0])
            blocks.append(Block(rows, piece.columns, piece.matrix))
        elif not isinstance(piece, Dense) or count(piece.columns) <= 0.05 * min(n, 20 * m + 1e4):
            light.append((first, piece.entries()))
        elif not isinstance(piece.columns, slice):
            thin[int(piece.columns.min()), int(piece.columns.max()) + 1].append((first, piece))
        elif len(piece.rows) > 3:
            blocks.append(_stacked(piece.rows + first, piece.columns, [(first, piece)], note))
        else:
            thin[piece.columns.start, piece.columns.stop].append((first, piece))
    for span, group in thin.items():
        rows = np.unique(np.concatenate([first + piece.rows for first, piece in group]))
        blocks.append(_stacked(rows, slice(*span), list(group), note))
    return [*blocks, _sparse(shape, _as_factors(light, n), note)] if light else blocks


def _entries(first: int, piece: Piece) -> Entries:
    listed = piece.entries()
    return Entries(None, listed.rows + first, listed.columns, listed.values)


def _as_factors(light: list[tuple[int, Entries]], n: int) -> list[Entries]:
    """Join each run of group sums that holds every column once, and list it in column order."""
    joined: list[Entries] = []
    run: list[tuple[int, Entries]] = []
    stored = 0
    for first, piece in light:
        run.append((first, piece))
        stored += piece.stored
        if stored >= n:
            factor = _factor(run, n) if stored == n and len(run) > 1 else None
            joined += [factor] if factor else starmap(_entries, run)
            run, stored = [], 0
    return [*joined, *starmap(_entries, run)]


def _factor(run: list[tuple[int, Entries]], n: int) -> Entries | None:
    value = run[0][1].values
    if not (isinstance(value, float) and all(is_scalar(piece.values, value) for _, piece in run)):
        return None
    rows = np.full(n, -1, np.int32)
    for first, piece in run:
        rows[piece.columns] = piece.rows + first
    return Entries(None, rows, np.arange(n), value) if rows.min() >= 0 else None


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
    matrix = op.scatter((len(rows), count(columns)), items)
    return record(Block, rows, columns, note(Slot("block", rows=rows, columns=columns), matrix))


def _sparse(shape: tuple[int, int], light: list[Entries], note: Note) -> Value:
    (m, n), listed = shape, join(list(light))
    values = op.broadcast(listed.values, (listed.stored,))
    note(Slot("entries", rows=listed.rows, columns=listed.columns), values)
    margins = _are_margins(light, n)

    def block(values: Array) -> Block:
        if margins:
            # Every column has one entry from each, in order, so there is nothing to sort.
            data, rows = (v.reshape(len(light), n).T.ravel() for v in (values, listed.rows))
            starts = np.arange(0, len(data) + 1, len(light), dtype=np.int32)
            matrix = sp.csc_array((data.copy(), rows.astype(np.int32), starts), shape=shape)
        else:
            matrix = sp.csc_array((values, (listed.rows, listed.columns)), shape=shape)
        return Block(np.arange(m), slice(0, n), matrix)

    return record(block, values)


def _are_margins(light: list[Entries], n: int) -> bool:
    """Whether each lists every column in order, in rows after those of the one before."""
    return (
        n * len(light) < 2**31
        and all(one.stored == n and isinstance(as_slice(one.columns), slice) for one in light)
        and all(a.rows.max() < b.rows.min() for a, b in pairwise(light))
    )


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
