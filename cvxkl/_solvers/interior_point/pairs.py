"""The complementary pairs of the bounds, the kinks and the inequality rows, in one long vector."""

from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from cvxkl._model.arrays import Array, as_indices
from cvxkl._model.model import Model
from cvxkl._model.parts import Part
from cvxkl._model.terms import Kink


class Pairs:
    """Each pair is a slack and its multiplier, both positive.

    A bound's slack is `sign * (x - bound)`, and a row's is `side * (bound - activity)`. A kink has
    two, with `above - below = x - centre`. It adds `above` times its slope on the right to the
    objective and to the nonlinear rows, and `below` times minus its slope on the left.
    """

    def __init__(self, model: Model, movable: Array) -> None:
        self.movable = movable
        # What the kinks of the other coordinates add to the rows.
        self.fixed_activity = np.zeros(model.m)
        for part in () if movable.all() else model.parts:
            for term in (term for term in part.kinks if len(term.rows)):
                values = term.value(term.distance(model.lower[part.columns]))
                self.fixed_activity[term.rows] += term.totals(
                    np.where(movable[part.columns], 0.0, values)
                )
        floored, capped = (
            np.flatnonzero(movable & np.isfinite(b)) for b in (model.lower, model.upper)
        )
        self.bound_columns = np.append(floored, capped)
        self.signs = np.repeat([1.0, -1.0], [len(floored), len(capped)])
        self.bounds = np.append(model.lower[floored], model.upper[capped])

        sides = (model.low, model.high)
        low, high = (np.flatnonzero(~model.equality & np.isfinite(side)) for side in sides)
        self.rows = np.append(low, high)
        self.sides = np.repeat([-1.0, 1.0], [len(low), len(high)])
        self.row_bounds = np.append(model.low[low], model.high[high])

        kinks = [
            _kinks(model, part, group, movable)
            for part in model.parts
            for group in part.breakpoints
        ]
        none = np.arange(0), np.zeros(0), np.zeros((2, 1 + len(model.nonlinear), 0))
        self.kink_columns, self.centres, slopes = (
            np.concatenate(each, -1) for each in zip(none, *kinks)
        )
        # For `above` and for `below`: the weight in the objective, and in each nonlinear row.
        self.costs, self.row_weights = slopes[:, 0], slopes[:, 1:]
        self.both_weights = self.row_weights[0] + self.row_weights[1]
        self.kinks_in_rows = bool(self.both_weights.any())
        # For each nonlinear row, the run of kinks that it weighs.
        self.row_kinks: list[tuple[Any, ...]] = []
        for row, used in enumerate(self.both_weights != 0):
            if used.any():
                own = slice(int(used.argmax()), len(used) - int(used[::-1].argmax()))
                self.row_kinks.append(
                    (row, self.kink_columns[own], own, *self.row_weights[:, row, own])
                )
        self.columns = np.append(self.bound_columns, self.kink_columns)
        lengths = len(self.bounds), len(self.centres), len(self.centres), len(self.rows)
        self.of_bounds, self.above, self.below, self.of_rows = (
            slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))
        )
        self.size, self._shape = self.of_rows.stop, model.rows.shape

    def on_columns(self, of_bounds: Array, of_kinks: Array) -> Array:
        """Add up, for each coordinate, a value for each of its bounds and kinks."""
        return np.bincount(self.columns, np.concatenate([of_bounds, of_kinks]), self._shape[1])

    def on_rows(self, of_rows: Array) -> Array:
        return np.bincount(self.rows, of_rows, self._shape[0])


def _kinks(
    model: Model, part: Part, group: list[Kink], movable: Array
) -> tuple[Array, Array, Array]:
    """The columns, centres and slopes of kinks that share their centres, where they have weight."""
    slopes = np.zeros((2, 1 + len(model.nonlinear), part.size))
    for term in group:
        counted = np.isfinite(model.high[term.rows])
        places = 1 + model.nonlinear.searchsorted(term.rows[counted])
        for side, slope in zip(slopes, (term.right, -term.left)):
            if slope:
                side[0] += slope * term.cost
                side[places] += slope * term.row_weights[counted]
    used = slopes.any(axis=(0, 1)) & movable[part.columns]
    centres = np.broadcast_to(group[0].centre, part.size)
    return (
        as_indices(part.columns)[used],
        centres[used],
        slopes if used.all() else slopes[:, :, used],
    )
