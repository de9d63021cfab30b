"""Sizes for the coordinates that the objective gives none, from the rows that they are in."""

import numpy as np

from cvxkl._model.arrays import ROUNDING, Array, as_slice
from cvxkl._model.model import Model

# Scales spread from the coordinates that have one along at most this many rows.
HOPS, _HEAD_START = 6, 2
# Two rows that imply sizes this many e-folds apart cannot both be meant.
_RESIDUE = 23.0
# Rows that imply a size this many e-folds above another side's hardly feel the coordinate.
_FAINT = 7.0


def spread_sizes(model: Model, start: Array, size: Array) -> tuple[Array, Array]:
    """Give a coordinate with no size the one at which it matches the rest of its rows."""
    fixed = model.lower == model.upper
    size = np.where(fixed, np.abs(start), size)
    constants = np.abs(np.clip(0.0, model.low, model.high))

    def filled() -> Array:
        return model.rows.magnitudes(size) + _term_sizes(model, start, size)

    held, columns = filled(), np.flatnonzero((size == 0) & ~fixed)
    if len(columns):
        entries = _Entries(model, columns, constants)
        for hop in range(HOPS):
            own = size[columns]
            found, ceiling = entries.implied_sizes(own, held, hop < _HEAD_START)
            # A size that came from faint entries or from a residue yields once a row knows better.
            if (swollen := own > np.exp(_FAINT) * ceiling).any():
                size[columns] = np.where(swollen, ceiling, own)
            elif (unknown := (own == 0) | (own < np.exp(-_RESIDUE) * found)).any():
                found = np.where(unknown & (found > 0), found, 0.0)
                if not found.any():
                    found = _landmarks(model, start)[columns] * unknown
                size[columns] = np.where(unknown, found if found.any() else 1.0, own)
            else:
                # Once more, now that the rows hold every coordinate's share, its own among them.
                size[columns] = np.where(found > 0, 0.7 * found, own)
                break
            held = filled()
    activity = np.maximum(held, constants)
    return np.where(size > 0, size, 1.0), np.where(activity > 0, activity, 1.0)


class _Entries:
    """The entries in the columns to be sized. Each implies a size: its share of its row's."""

    def __init__(self, model: Model, columns: Array, constants: Array) -> None:
        self.row, self.column, value = model.rows.restricted(as_slice(columns)).triplets()
        self.count, self.magnitude, self.constant = len(columns), np.abs(value), constants[self.row]
        self.logs = np.log(self.magnitude * _sharers(self.row, self.column))
        # A row holds a coordinate from below, from both sides or from above.
        capped = 1 * np.isfinite(model.high) - np.isfinite(model.low)
        self.side = 3 * self.column + 1 + capped[self.row] * np.where(value > 0, 1, -1)

    def implied_sizes(self, own: Array, filled: Array, early: bool) -> tuple[Array, Array]:
        """For each column, the mean size that its rows imply, and that of its tightest side.

        A token cost in every scenario implies a huge size. However many such rows there are, they
        must not outvote the one that defines the coordinate.
        """
        column, held = self.column, filled[self.row]
        others = held - self.magnitude * own[column]
        rests = np.log(np.maximum(others, self.constant)) - self.logs
        sides = _means(self.side, rests, others > ROUNDING * held, 3 * self.count)
        ceiling = np.fmin.reduce(sides.reshape(-1, 3), axis=1)

        activity = np.maximum(held, self.constant)
        # A row's constant may be a small offset, so rows with more to go by have a head start.
        heeded = (held if early and not own[column[held > 0]].all() else activity) > 0
        heeded &= ~(sides[self.side] > ceiling[column] + _FAINT)
        implied = np.log(activity) - self.logs
        found = _means(column, implied, _credible(column, implied, heeded), self.count)
        return np.exp(found), np.exp(ceiling)


def _means(groups: Array, values: Array, counted: Array, length: int) -> Array:
    totals = np.bincount(groups, np.where(counted, values, 0.0), length)
    return totals / np.bincount(groups, counted, length)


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
