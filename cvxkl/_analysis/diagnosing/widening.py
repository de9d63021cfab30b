"""How far some rows must widen for a problem to be feasible."""

from dataclasses import dataclass

import numpy as np

from cvxkl._analysis.diagnosing.trials import Finding, Trials
from cvxkl._analysis.diagnosing.twin import Sides
from cvxkl._model.arrays import Array

# How far off a solver's least amount may be, relative to what the rows add up.
_ACCURACY = 1e-7


@dataclass
class Bracket:
    """The least amount lies between `short` and `enough`. `x` is feasible with the latter."""

    short: float
    enough: float
    x: Array
    # False if that rests on a conic solver's word.
    checked: bool = True


@dataclass
class Widening:
    """At an amount `t`, each row gives way by `t * scale` on both sides."""

    trials: Trials
    base: Sides
    scale: Array

    def sides(self, amount: float) -> Sides:
        rows = self.scale > 0
        give = amount * self.scale[rows]
        return self.base.moved(rows, self.base.low[rows] - give, self.base.high[rows] + give)

    def attempt(self, amount: float) -> Finding:
        return self.trials.attempt(self.sides(amount))

    def bracket(self, x: Array) -> Bracket | None:
        """One solve narrows the amount down. `x` satisfies all rows but those that widen."""
        needed, size = self._needed_at(x)
        found = self.trials.least(self.base, self.scale, needed or size)
        if found is None:
            return self.wide_bracket(x)
        (amount, point, checked), error = found, _ACCURACY * max(size, needed)
        return Bracket(max(amount - error, 0.0), max(amount, 0.0) + error, point, checked)

    def wide_bracket(self, x: Array) -> Bracket | None:
        """By tests of feasibility alone. None if a level is infinite at every feasible point."""
        needed, size = self._needed_at(x)
        for factor in (2, 2e2, 2e4, 2e6):
            trial = self.attempt(amount := factor * (needed or size))
            if trial.x is not None:
                return Bracket(0.0, amount, trial.x)
        return None

    def _needed_at(self, x: Array) -> tuple[float, float]:
        """The amount with which `x` is feasible, and in its units the size of the worst row."""
        twin, rows = self.trials.twin, np.flatnonzero(self.scale)
        activity = np.zeros(len(self.scale))
        for statement in np.unique(twin.owners[rows]):
            activity[twin.rows(statement)] = twin.activity(statement, x)
        level, scale = np.nan_to_num(activity[rows], posinf=0.0, neginf=0.0), self.scale[rows]
        excess = np.maximum(level - self.base.high[rows], self.base.low[rows] - level) / scale
        worst = int(np.argmax(excess))
        return max(float(excess[worst]), 0.0), float(abs(level[worst]) / scale[worst]) or 1.0
