"""Shrinking an infeasible set of rows until none can be spared.

This is a deletion filter. Each proof of infeasibility shows which rows it did without, so those
are tried first and all at once; the others go in batches that grow while they succeed.
"""

import numpy as np

from cvxkl._analysis.diagnosing.trials import Trials
from cvxkl._analysis.twin import Sides
from cvxkl._model.arrays import Array

# The work allowed for single rows, a few seconds' worth. Whole constraints have no limit.
_ROW_WORK = 2e7
_MOST_MISSES = 12


class Conflict:
    """`sides` stays infeasible throughout. `minimal` is False if some trial settled nothing."""

    def __init__(self, trials: Trials, sides: Sides, support: Array) -> None:
        self._trials, self.sides, self._support = trials, sides, support
        self.twin = twin = trials.twin
        self.minimal = self.rows_minimal = True
        self._work_left = np.inf
        # The user's constraints are minimal given all that the Variables and priors imply.
        self._stated = np.array([s.is_constraint for s in twin.statements], bool)[twin.owners]
        for chosen in (self._stated, ~self._stated):
            self.minimal &= self._prune(twin.owners, chosen)

    @property
    def members(self) -> list[int]:
        return np.unique(self.twin.owners[self.sides.active]).tolist()

    def rows(self, statement: int) -> Array:
        """The rows that are left of a constraint; of anything else, those in the last proof."""
        span = self.twin.rows(statement)
        active = self.sides.active[span]
        used = active & (self._stated[span] | (self._support[span] > 0))
        return np.flatnonzero(used if used.any() else active)

    def narrow_to_rows(self) -> None:
        twin = self.twin
        several = (np.diff(twin.starts) > 1)[twin.owners] & self._stated
        for chosen in (twin.columns < 0, twin.columns >= 0):
            # A few dozen rows, such as factors and sectors, are worth trying at any size.
            few = np.count_nonzero(chosen & several & self.sides.active) <= 50
            self._work_left = np.inf if few else _ROW_WORK
            self.rows_minimal &= self._prune(np.arange(len(chosen)), chosen & several)

    def _prune(self, units: Array, chosen: Array) -> bool:
        """Drop what can be dropped of the chosen rows, a unit at a time. True if that is sure."""
        pending = np.unique(units[chosen & self.sides.active])
        batch, fresh, sure = 1, True, True
        while len(pending) and self._work_left > 0:
            idle = 0
            if fresh:
                weights = np.bincount(units, self._support)[pending]
                pending = pending[np.argsort(weights, kind="stable")]
                idle, fresh = int(np.count_nonzero(weights == 0)), False
            dropped = pending[: idle or batch]
            sides = self.sides.lifted(np.isin(units, dropped))
            trial = self._trials.attempt(sides)
            self._work_left -= min(trial.work, _ROW_WORK / 10)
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
                if len(pending) * trial.work > 10 * self._work_left:
                    break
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
            self._work_left -= 500 + len(x) / 10
            if lower[other] <= moved[other] <= upper[other] and self._hold(general, moved):
                needed.append(int(units[row]))
                misses = 0
            else:
                misses += 1
            if misses >= _MOST_MISSES or self._work_left <= 0:
                break
        return needed

    def _hold(self, statements: list[int], x: Array) -> bool:
        for statement in statements:
            rows, activity = self.twin.rows(statement), self.twin.activity(statement, x)
            excess = np.maximum(activity - self.sides.high[rows], self.sides.low[rows] - activity)
            if not (excess <= 2e-9 * np.abs(activity)).all():
                return False
        return True
