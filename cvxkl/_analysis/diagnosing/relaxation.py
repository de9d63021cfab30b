"""The smallest move of a constraint's limits that makes a problem feasible.

The move is rounded outwards, so the problem is feasible with the number that is printed.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from cvxkl._analysis.diagnosing.conflict import Conflict
from cvxkl._analysis.diagnosing.trials import Trials
from cvxkl._analysis.diagnosing.twin import ZERO_PRIOR, Sides
from cvxkl._analysis.diagnosing.widening import Bracket, Widening
from cvxkl._model.arrays import Array

# More rows than this cannot be listed, so all the rows of a constraint move together.
LISTED_ROWS = 6
# How often the rows of a further conflict are added, before all rows are.
_MOST_TRIES = 4
_DIGITS = 4


@dataclass
class Relaxation:
    statement: int
    rows: Array
    # The most that any of the rows moves; infinite if they have to go altogether.
    amount: float
    # For every row of the statement.
    limit: Array
    sides: Sides
    # The search that found it, until it has been confirmed.
    search: "_Rounding | None" = None

    def confirm(self) -> None:
        """Solve the user's own problem with it, and round further out if that fails.

        So close to the edge, that is the dearest solve, so it waits until the numbers are used.
        """
        if self.search and (found := self.search.tested(self.amount, solving=True)):
            self.amount, self.limit, self.sides = found.amount, found.limit, found.sides
        self.search = None


def loosen(
    trials: Trials, sides: Sides, statement: int, rows: Array, movable: Array
) -> Relaxation | None:
    """Loosen one statement, at these rows if that is enough. None if nothing is enough.

    `movable` is a mask over the rows of all statements.
    """
    twin = trials.twin
    s, span = twin.statements[statement], twin.rows(statement)
    every = np.flatnonzero((twin.sides.active & movable)[span])
    if not len(rows := np.intersect1d(rows, every)):
        return None
    shared = s.sense != "==" and not np.ptp(s.limit[every])
    for tries in count():
        together = s.origin != ZERO_PRIOR and (shared or len(rows) > LISTED_ROWS)
        if together or tries > _MOST_TRIES:
            rows = every
        lifted = sides.lifted(rows + span.start)
        trial = trials.attempt(lifted)
        if trial.x is not None:
            break
        if trial.support is None or len(rows) == len(every):
            return None
        further = Conflict(trials, lifted, trial.support).pruned()
        more = np.intersect1d(further.rows(statement), every)
        if not len(more):
            return None
        rows = np.union1d(rows, more)
    assert trial.x is not None
    if s.level is None or s.origin == ZERO_PRIOR:
        return Relaxation(statement, rows, np.inf, s.limit, lifted)
    return _Rounding(trials, sides, statement, rows).run(trial.x)


def loosen_jointly(trials: Trials, first: Conflict, movable: Array) -> list[Relaxation]:
    """Lift the constraints of each conflict, then bring each back as far as the others allow.

    Rows outside the mask `movable` move only in a conflict that has no others.
    """
    twin = trials.twin
    sides, conflict, lifted = twin.sides, first, []
    while True:
        stated = [i for i in conflict.members if twin.statements[i].is_constraint]
        if not stated:
            return []
        willing = [i for i in stated if movable[twin.rows(i)][conflict.rows(i)].any()]
        for chosen in willing or stated:
            mask = (twin.owners == chosen) & sides.active & (movable | (not willing))
            lifted.append((bool(willing), chosen, conflict.rows(chosen), mask))
            sides = sides.lifted(mask)
        trial = trials.attempt(sides)
        if trial.support is None:
            break
        conflict = Conflict(trials, sides, trial.support).pruned()
    found = []
    # What comes back first moves least. What was written last is likeliest to be the experiment.
    for _, statement, rows, mask in sorted(lifted, key=lambda entry: entry[:2]):
        sides = sides.moved(mask, twin.sides.low[mask], twin.sides.high[mask])
        if not trials.attempt(sides).feasible:
            relaxation = loosen(trials, sides, statement, rows, mask)
            if relaxation is None:
                return []
            found.append(relaxation)
            sides = relaxation.sides
    return found


class _Rounding:
    """Finds the least move of some rows of one statement, among round numbers."""

    def __init__(self, trials: Trials, sides: Sides, statement: int, rows: Array) -> None:
        self.trials, self.sides, self.index, self.rows = trials, sides, statement, rows
        self.twin = twin = trials.twin
        self.statement = twin.statements[statement]
        self.limit = self.statement.limit[rows]
        self.places = rows + twin.rows(statement).start
        self.widening = Widening(trials, sides, np.bincount(self.places, None, len(sides.low)))
        self.decimals = 0
        self.sign = -1.0 if self.statement.sense == ">=" else 1.0

    def run(self, x: Array) -> Relaxation | None:
        """`x` satisfies everything but the rows."""
        bracket = self.widening.bracket(x)
        if bracket is None:
            return None
        amount = self._bisect(bracket)
        if bracket.checked and (self.statement.sense != "==" or len(self.rows) > LISTED_ROWS):
            return self._settle(amount, self._moved(amount, bracket.x))
        if found := self.tested(amount, solving=False):
            return found
        # A conic solver's least amount was too little, by more than its stated accuracy.
        wide = self.widening.wide_bracket(x)
        if wide is None:
            return None
        return self.tested(self._bisect(replace(wide, short=bracket.short)), solving=False)

    def _bisect(self, bracket: Bracket) -> float:
        """The least round amount that is enough. Sets `decimals`."""
        short, enough = bracket.short, bracket.enough
        for _ in range(16):
            if short >= enough / 10 or not self.widening.attempt(enough / 10).feasible:
                break
            enough /= 10
        short = max(short, enough / 10)
        self.decimals = decimals = _DIGITS - 1 - math.floor(math.log10(short))
        # If the rows share their limit, it is the new limit that should be round.
        shared = self.statement.sense != "==" and not np.ptp(self.limit)
        start, step = self.sign * float(self.limit[0]) * shared, 10.0**-decimals
        low, high = math.floor((start + short) / step), math.ceil((start + enough) / step - 1e-4)
        while high - low > 1:
            middle = (low + high) // 2
            feasible = self.widening.attempt(round(middle * step, decimals) - start).feasible
            low, high = (low, middle) if feasible else (middle, high)
        return round(high * step, decimals) - start

    def tested(self, amount: float, solving: bool) -> Relaxation | None:
        """The first candidate that is feasible; or that solves, with the user's own objective."""
        for steps in (0, 1, 10, 100):
            for candidate in self._candidates(amount + steps * 10.0**-self.decimals):
                sides = candidate.sides
                if self.trials.solves(sides) if solving else self.trials.attempt(sides).feasible:
                    return candidate
        return None

    def _moved(self, amount: float, x: Array) -> Array:
        if self.statement.sense == "==":
            return self.twin.activity(self.index, x)[self.rows]
        limit = self.limit + self.sign * amount
        return limit if np.ptp(limit) else np.round(limit, self.decimals)

    def _candidates(self, amount: float) -> Iterator[Relaxation]:
        """New limits for the rows, the roundest first."""
        if self.statement.sense != "==":
            yield self._settle(amount, self._moved(amount, np.zeros(0)))
            return
        # Targets move to where a solution has them. Other equalities may pin that to the digit.
        x = self.widening.attempt(amount).x
        if x is None:
            return
        activity, decimals = self._moved(amount, x), self.decimals
        if len(activity) <= LISTED_ROWS:
            away, kept = np.sign(activity - self.limit), np.isclose(activity, self.limit, 1e-10, 0)
            nearest = [np.round(activity, decimals + more) for more in (0, 2, 4, 6)]
            for rounded in (away * _ceil(away * activity, decimals), *nearest):
                yield self._settle(amount, np.where(kept, self.limit, rounded + 0.0))
        yield self._settle(amount, activity)

    def _settle(self, amount: float, moved: Array) -> Relaxation:
        limit, sense = self.statement.limit.copy(), self.statement.sense
        limit[self.rows] = moved
        low, high = -np.inf if sense == "<=" else moved, np.inf if sense == ">=" else moved
        sides = self.sides.moved(self.places, low, high)
        return Relaxation(self.index, self.rows, float(f"{amount:.12g}"), limit, sides, self)


def _ceil(values: Array, decimals: int) -> Array:
    """Round up, but not for the sake of a rounding error."""
    return np.round(np.ceil(values * 10.0**decimals - 1e-4) * 10.0**-decimals, decimals)
