"""Sizes for the coordinates that the objective gives none, from the rows that they are in."""

import numpy as np

from cvxkl._model.arrays import Array, as_slice
from cvxkl._model.model import Model
from cvxkl._presolve.short_rows import LONGEST

# Sizes spread along at most this many rows, and along at most this many ties.
_HOPS, _TIES = 12, 6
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
        entries = _Entries(model, columns)
        for hop in range(_HOPS):
            if not (unknown := size[columns] == 0).any():
                # Once more, now that the rows hold every coordinate's share, its own among them.
                found = entries.shares(activity)
                size[columns] = np.where(found > 0, 0.7 * found, size[columns])
                break
            found = entries.passed_on(unknown, filled, activity)
            if not found.any():
                found = _landmarks(model, start)[columns] * unknown
            elif hop == _TIES - 1:
                # Further along, a rate of decay would compound. So the rest are like these last.
                tied = np.bincount(entries.column, entries.ties, len(columns)) > 0
                found[tied & unknown & (found == 0)] = np.exp(np.log(found[found > 0]).mean())
            size[columns] += found if found.any() else unknown
            filled, activity = row_sizes()
    return np.where(size > 0, size, 1.0), np.where(activity > 0, activity, 1.0)


class _Entries:
    """The entries in the columns to be sized. Each implies a size: its share of its row's."""

    def __init__(self, model: Model, columns: Array) -> None:
        self.row, self.column, value = model.rows.restricted(as_slice(columns)).triplets()
        magnitude, sharers = np.abs(value), _sharers(self.row, self.column)
        self.count = len(columns)
        self.strong = ~_faint(model, self.row, self.column, magnitude)
        self.shared = np.log(magnitude * sharers)
        # Shared out at each tie, a plan's sizes would fade away.
        self.ties = model.equality[self.row] & (sharers <= LONGEST)
        self.onward = np.log(magnitude, where=self.ties, out=self.shared.copy())

    def shares(self, activity: Array) -> Array:
        return self._means(activity, self.strong & (activity > 0)[self.row], self.shared)

    def passed_on(self, unknown: Array, filled: Array, activity: Array) -> Array:
        """Sizes for some of the `unknown` columns, from the best kind of entry that gives any.

        Ties are best: a long row may so far hold only a minor part, such as a fee. Next come the
        other rows that coordinates have `filled`. A row's constant may be a small offset, or the
        rounding of `1 - sum(held)`. Faint entries come last.
        """
        active = unknown[self.column] & (activity > 0)[self.row]
        strong = active & self.strong
        held = strong & (filled > 0)[self.row]
        best = next(filter(np.any, (held & self.ties, held, strong)), active)
        return self._means(activity, best, self.onward)

    def _means(self, activity: Array, heeded: Array, logs: Array) -> Array:
        """Geometric, for each column. Zero where no entry is heeded."""
        implied = np.where(heeded, np.log(activity)[self.row] - logs, 0.0)
        totals, counts = (np.bincount(self.column, each, self.count) for each in (implied, heeded))
        return np.where(counts > 0, np.exp(totals / counts), 0.0)


def _faint(model: Model, row: Array, column: Array, magnitude: Array) -> Array:
    """Which of these entries are faint in both their row and their column.

    A choice of units makes a whole row or a whole column faint. A faint entry, such as a token cost
    in every scenario, just says that its coordinate does not matter in that row.
    """
    faint = magnitude < _FAINT * (np.bincount(column, magnitude) / np.bincount(column))[column]
    if faint.any():
        totals, counts = (model.rows.magnitudes(np.ones(model.n), power=p)[row] for p in (1, 0))
        # In `w == held + trades / 1e6` the trades do matter, so they are compared with each other.
        own = np.bincount(row)[row]
        follows = model.equality[row] & (counts <= own + 1)
        mean = np.where(follows, np.bincount(row, magnitude)[row] / own, totals / counts)
        faint &= magnitude < _FAINT * mean
    return faint


def _sharers(row: Array, column: Array) -> Array:
    """For each entry of the coordinates with no size: among how many of them its row is shared.

    One that has a row to itself, as `net == long - short` does, takes no share from the others.
    """
    counts = np.bincount(row)[row]
    defined = np.bincount(column, counts == 1)[column] > 0
    return np.where(defined, counts, np.bincount(row, ~defined)[row])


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
