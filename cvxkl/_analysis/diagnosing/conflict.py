"""Shrinking an infeasible set of rows until none can be spared.

This is a deletion filter. Each proof of infeasibility shows which rows it did without, so those
are tried first and all at once; the others go in batches that grow while they succeed.
"""

import numpy as np

from cvxkl._analysis.diagnosing.trials import Trials
from cvxkl._analysis.diagnosing.twin import Sides
from cvxkl._model.arrays import Array

# Single rows get as many trials as pass over this many coordinates in all, a second's worth.
# Whole constraints get as many as they need. Unlike seconds, such a count is reproducible.
_ROW_WORK = 1e5
# The fixed cost of a trial, in coordinates; and how many checks of a point cost as much as one.
_OVERHEAD, _CHECKS_PER_TRIAL = 400, 200
# Rows such as factors and sectors are worth this many trials at any size.
_FEWEST_TRIALS = 8
_MOST_MISSES = 12
# An interior-point method leaves a row that its proof does not need this share of the weight.
_IDLE = 1e-9


class Conflict:
    """`sides` stays infeasible throughout, so a search that is cut short leaves a conflict too."""

    def __init__(self, trials: Trials, sides: Sides, support: Array) -> None:
        self._trials, self.sides, self._support = trials, sides, support
        self.twin = twin = trials.twin
        # Whether it is certain that no constraint, and no row, can be spared.
        self.minimal = self.rows_minimal = False
        self._trials_left = np.inf
        self._stated = np.array([s.is_constraint for s in twin.statements], bool)[twin.owners]

    def pruned(self) -> "Conflict":
        twin, stated = self.twin, self._stated
        # The user's constraints are minimal given all that the Variables and priors imply.
        sure = [self._prune(twin.owners, chosen) for chosen in (stated, ~stated)]
        self.minimal = all(sure)
        several = (np.diff(twin.starts) > 1)[twin.owners] & stated
        for chosen in (twin.columns < 0, twin.columns >= 0):
            self._trials_left = max(_ROW_WORK / (_OVERHEAD + twin.layout.size), _FEWEST_TRIALS)
            sure.append(self._prune(np.arange(len(chosen)), chosen & several))
        self.rows_minimal = all(sure)
        return self

    @property
    def members(self) -> list[int]:
        return np.unique(self.twin.owners[self.sides.active]).tolist()

    def rows(self, statement: int) -> Array:
        """The rows that are left of a constraint; of anything else, those in the last proof."""
        span = self.twin.rows(statement)
        active = self.sides.active[span]
        used = active & (self._stated[span] | (self._support[span] > 0))
        return np.flatnonzero(used if used.any() else active)

    def _prune(self, units: Array, chosen: Array) -> bool:
        """Drop what can be dropped of the chosen rows, a unit at a time. True if that is sure."""
        pending = np.unique(units[chosen & self.sides.active])
        batch, fresh, sure = 1, True, True
        while len(pending) and self._trials_left > 0:
            idle = 0
            if fresh:
                weights = np.bincount(units, self._support)[pending]
                pending = pending[np.argsort(weights, kind="stable")]
                heaviest = weights.max(where=np.isfinite(weights), initial=0.0)
                idle, fresh = int(np.count_nonzero(weights <= _IDLE * heaviest)), False
            if not idle and len(pending) > 10 * self._trials_left:
                break
            dropped = pending[: idle or batch]
            sides = self.sides.lifted(np.isin(units, dropped))
            by_row = self._trials_left < np.inf
            trial = self._trials.attempt(sides, briefly=by_row)
            self._trials_left -= 1
            if by_row and not (trial.feasible or trial.infeasible):
                return False
            if trial.support is not None:
                self.sides, self._support, fresh = sides, trial.support, True
                pending, batch = pending[len(dropped) :], batch if idle else 2 * batch
            elif len(dropped) > 1:
                batch = len(dropped) // 2
            else:
                pending, sure = pending[1:], sure and trial.feasible
                if trial.x is not None and len(pending) > _MOST_MISSES:
                    needed = self._needed_alike(units, int(dropped[0]), pending, trial.x)
                    pending = pending[~np.isin(pending, needed)]
        return sure and not len(pending)

    def _needed_alike(self, units: Array, unit: int, pending: Array, x: Array) -> list[int]:
        """From a point that breaks only one bound, find points that break only another.

        Passing the excess from weight to weight shows, with no solve, that each of a thousand
        caps that sum to less than the budget is needed.
        """
        twin, active = self.twin, self.sides.active
        general = twin.general(self.sides)
        alone = active & (twin.columns >= 0)
        alone &= np.bincount(units, active)[units] == 1
        alone &= np.bincount(twin.columns + 1, active)[twin.columns + 1] <= 2
        if general is None or not (alone & (units == unit)).any():
            return []
        column = twin.columns[alone & (units == unit)][0]
        lower, upper = twin.box(self.sides)
        base = x.copy()
        base[column] = min(max(x[column], lower[column]), upper[column])
        excess = x[column] - base[column]
        # What would remain of each weight's box without the bound in question.
        least, most = twin.intervals(self.sides)
        facing = np.isfinite(most if excess > 0 else least)
        rivals = np.bincount(twin.columns + 1, active & facing)[twin.columns + 1] > 1
        rows = np.flatnonzero(alone & facing & ~rivals & np.isin(units, pending))
        lower, upper = twin.box(self.sides.lifted(rows))

        needed, misses = [], 0
        for row in rows[twin.columns[rows] != column]:
            other, moved = twin.columns[row], base.copy()
            moved[other] += excess
            self._trials_left -= 1 / _CHECKS_PER_TRIAL
            if lower[other] <= moved[other] <= upper[other] and self._hold(general, moved):
                needed.append(int(units[row]))
                misses = 0
            else:
                misses += 1
            if misses >= _MOST_MISSES or self._trials_left <= 0:
                break
        return needed

    def _hold(self, statements: list[int], x: Array) -> bool:
        for statement in statements:
            rows, activity = self.twin.rows(statement), self.twin.activity(statement, x)
            excess = np.maximum(activity - self.sides.high[rows], self.sides.low[rows] - activity)
            if not (excess <= 2e-9 * np.abs(activity)).all():
                return False
        return True
