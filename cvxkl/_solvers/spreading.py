"""Sizes for the coordinates that the objective gives none, from the rows that they are in."""

import numpy as np

from cvxkl._model.arrays import Array, as_slice
from cvxkl._model.model import Model
from cvxkl._model.rows import Rows

# Scales spread from the coordinates that have one along at most this many rows.
HOPS, _HEAD_START = 6, 2
# Two rows that imply sizes this many e-folds apart cannot both be meant.
_RESIDUE = 23.0
# An entry is faint below this share of the mean magnitude in its row, or in its column.
_FAINT = 1e-4


def spread_sizes(model: Model, start: Array, size: Array) -> tuple[Array, Array]:
    """Give a coordinate with no size the one at which it matches the rest of its rows."""
    rows, fixed = model.rows, model.lower == model.upper
    size = np.where(fixed, np.abs(start), size)
    reached = np.abs(np.clip(0.0, model.low, model.high))

    def row_sizes() -> tuple[Array, Array]:
        filled = rows.magnitudes(size) + _term_sizes(model, start, size)
        return filled, np.maximum(filled, reached)

    (filled, activity), columns = row_sizes(), np.flatnonzero((size == 0) & ~fixed)
    if len(columns):
        row, column, magnitude = _telling_entries(rows, columns)
        logs = np.log(magnitude * _sharers(row, column))
        for hop in range(HOPS):
            # A row's constant may be a small offset, so rows with more to go by have a head start.
            heeded = filled[row] > 0
            if hop >= _HEAD_START or size[columns][column[heeded]].all():
                heeded = activity[row] > 0
            implied = np.log(activity[row]) - logs
            known = _credible(column, implied, heeded)
            total = np.bincount(column, np.where(known, implied, 0.0), len(columns))
            found = np.exp(total / np.bincount(column, known, len(columns)))
            # A size that came from such a residue counts for nothing once a row knows better.
            size[columns] *= ~(size[columns] < np.exp(-_RESIDUE) * found)
            if not (unknown := size[columns] == 0).any():
                # Once more, now that the rows hold every coordinate's share, its own among them.
                size[columns] = np.where(found > 0, 0.7 * found, size[columns])
                break
            found = np.where(unknown & (found > 0), found, 0.0)
            if not found.any():
                found = _landmarks(model, start)[columns] * unknown
            size[columns] += found if found.any() else unknown
            filled, activity = row_sizes()
    return np.where(size > 0, size, 1.0), np.where(activity > 0, activity, 1.0)


def _telling_entries(rows: Rows, columns: Array) -> tuple[Array, Array, Array]:
    """The magnitudes in these columns, but for those that are faint in both row and column.

    A choice of units makes a whole row or a whole column faint. A faint entry, such as a token cost
    in every scenario, just says that its coordinate does not matter in that row.
    """
    row, column, value = rows.restricted(as_slice(columns)).triplets()
    magnitude = np.abs(value)
    faint = magnitude < _FAINT * (np.bincount(column, magnitude) / np.bincount(column))[column]
    if not faint.any():
        return row, column, magnitude
    totals, counts = (rows.magnitudes(np.ones(rows.shape[1]), power=power) for power in (1, 0))
    kept = ~faint | (magnitude >= _FAINT * (totals / counts)[row])
    return row[kept], column[kept], magnitude[kept]


def _sharers(row: Array, column: Array) -> Array:
    """For each entry of the coordinates with no size: among how many of them its row is shared.

    One that has a row to itself, as `net == long - short` does, takes no share from the others.
    """
    counts = np.bincount(row)[row]
    defined = np.bincount(column, counts == 1)[column] > 0
    return np.where(defined, counts, np.bincount(row, ~defined)[row])


def _credible(column: Array, logs: Array, known: Array) -> Array:
    """Leave out a size far below another row's, which is what rounding left of `1 - sum(held)`."""
    if not known.any() or np.ptp(logs[known]) < _RESIDUE:
        return known
    largest = np.full(column.max() + 1, -np.inf)
    np.maximum.at(largest, column[known], logs[known])
    return known & (logs > largest[column] - _RESIDUE)


def _term_sizes(model: Model, start: Array, size: Array) -> Array:
    """How much the terms of each row change when the coordinates move by their sizes."""
    sizes = np.zeros(model.m)
    for part in model.parts:
        for term in (term for term in part.terms if len(term.rows)):
            step = size[part.columns]
            if not term.kinked:
                step = step * np.abs(
                    term.slope(term.distance(start[part.columns]) + term.side * step)
                )
            sizes[term.rows] += term.totals(step)
    return sizes


def _landmarks(model: Model, start: Array) -> Array:
    """For coordinates that no row gives a size: the nearest mark but zero.

    Marks are bounds, centres, minimisers, and where a power reaches its limit.
    """
    nearest = np.full(model.n, np.inf)
    for part in model.parts:
        own = part.columns
        marks = [part.lower, part.upper, start[own], *(term.centre for term in part.terms)]
        for term in part.others + part.squares:
            for row, weight in zip(term.rows, term.row_weights):
                share = np.abs(model.high[row]) / (weight * np.count_nonzero(weight))
                logarithm = -model.high[row] / weight.sum()
                mark = share ** (1 / term.degree) if term.degree else np.exp(logarithm)
                marks.append(np.where(weight > 0, mark, 0.0))
        for mark in marks:
            nearest[own] = np.minimum(nearest[own], np.where(mark, np.abs(mark), np.inf))
    return np.where(nearest < np.inf, nearest, 0.0)
