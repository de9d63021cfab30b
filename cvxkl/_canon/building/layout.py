"""Which Variables to lay out in another order, so that each large matrix covers a run of columns.

A matrix on scattered columns is stored with zeros between them, and every product pays for those.
"""

from typing import Any

import numpy as np

from cvxkl._canon.building.builder import ModelBuilder
from cvxkl._canon.building.products import gather
from cvxkl._canon.forms.pieces import Dense
from cvxkl._model.arrays import Array

# So many zeros cost about as much as reading one constraint again.
_MOST_PADDING = 25_000
# Fewer rows on a group are as well kept as sparse entries.
_MANY_ROWS = 8


def better_orders(builder: ModelBuilder, variables: list[Any]) -> dict[int, Array]:
    """By a Variable's id: its entries, numbered row by row, in the order of their coordinates."""
    linear = [(g.rows.start, one) for g in builder.groups for one in g.pieces if one.source is None]
    if all(variable.ndim != 2 for variable in variables) and not _scattered(linear):
        return {}
    pieces, orders, start = _scattered(gather(builder, linear)[1]), {}, 0
    for variable in variables if pieces else ():
        own = [one for one in pieces if start <= one.columns[0] < start + variable.size]
        order = _by_column(variable, own)
        if order is None:
            order = _by_group(own, np.arange(start, start + variable.size), builder.constraints)
        if order is not None:
            orders[variable.id] = order
        start += variable.size
    return orders


def _scattered(pieces: list[tuple[int, Any]]) -> list[Any]:
    dense = (piece for _, piece in pieces if isinstance(piece, Dense) and piece.stored)
    return [piece for piece in dense if not isinstance(piece.columns, slice)]


def _by_column(table: Any, pieces: list[Any]) -> Array | None:
    """For matrices that act on single columns of a table, as on the periods of `W[:, t]`."""
    if table.ndim != 2:
        return None
    width = table.shape[1]
    strided = (piece for piece in pieces if np.gcd.reduce(np.diff(piece.columns)) == width)
    if (width - 1) * sum(piece.stored for piece in strided) <= _MOST_PADDING:
        return None
    return np.arange(table.size).reshape(table.shape).T.ravel()


def _by_group(pieces: list[Any], columns: Array, constraints: int) -> Array | None:
    """For matrices on groups that share no entry, such as a risk model for each sector."""
    tall = [piece for piece in pieces if len(piece.rows) >= _MANY_ROWS]
    groups, padding = np.full(len(columns), len(tall)), 0
    for number, piece in enumerate(sorted(tall, key=lambda piece: -len(piece.rows))):
        own = piece.columns - columns[0]
        if own.min() >= 0 and own.max() < len(columns) > len(own) and not np.ptp(groups[own]):
            groups[own] = min(number, groups[own[0]])
            padding += len(piece.rows) * (np.ptp(own) + 1) - piece.stored
    return np.argsort(groups, kind="stable") if padding > _MOST_PADDING * constraints else None
