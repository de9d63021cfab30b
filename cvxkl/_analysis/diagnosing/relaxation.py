"""The smallest move of a constraint's limits that makes a problem feasible.

It is found by bisection over round numbers, so that the number printed is one that was solved.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from cvxkl._analysis.diagnosing.conflict import Conflict
from cvxkl._analysis.diagnosing.trials import Trial, Trials
from cvxkl._analysis.twin import ZERO_PRIOR, Sides
from cvxkl._model.arrays import Array

# More rows than this cannot be listed, so all the limits of an inequality move together.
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


def relax(trials: Trials, sides: Sides, statement: int, rows: Array) -> Relaxation | None:
    """Loosen one statement, at these rows if that is enough. None if nothing is enough."""
    twin = trials.twin
    s, span = twin.statements[statement], twin.rows(statement)
    every = np.flatnonzero(twin.sides.active[span])
    loose = s.sense != "==" and s.origin != ZERO_PRIOR
    for tries in count():
        if tries > _MOST_TRIES or (
            loose and (len(rows) > LISTED_ROWS or not np.ptp(s.limit[every]))
        ):
            rows = every
        lifted = sides.lifted(rows + span.start)
        trial = trials.attempt(lifted)
        if trial.x is not None:
            break
        if trial.support is None or len(rows) == len(every):
            return None
        further = Conflict(trials, lifted, trial.support)
        if statement not in further.members:
            return None
        further.narrow_to_rows()
        rows = np.union1d(rows, further.rows(statement))
    assert trial.x is not None
    if s.level is None or s.origin == ZERO_PRIOR:
        return Relaxation(statement, rows, np.inf, s.limit, lifted)
    return _Search(trials, sides, statement, rows).run(trial.x)


def relax_jointly(trials: Trials, first: Conflict) -> list[Relaxation]:
    """Lift a constraint from each conflict, then bring each back as far as the others allow."""
    twin = trials.twin
    sides, conflict, lifted = twin.sides, first, []
    while True:
        stated = [i for i in conflict.members if twin.statements[i].is_constraint]
        if not stated:
            return []
        # The constraint written last is the likeliest to be the experiment.
        lifted.append((stated[-1], conflict.rows(stated[-1])))
        sides = sides.lifted(twin.rows(stated[-1]))
        trial = trials.attempt(sides)
        if trial.support is None:
            break
        conflict = Conflict(trials, sides, trial.support)
        conflict.narrow_to_rows()
    found = []
    for statement, rows in lifted:
        span = twin.rows(statement)
        sides = sides.moved(span, twin.sides.low[span], twin.sides.high[span])
        if not trials.attempt(sides).feasible:
            relaxation = relax(trials, sides, statement, rows)
            if relaxation is None:
                return []
            found.append(relaxation)
            sides = relaxation.sides
    return found


class _Search:
    def __init__(self, trials: Trials, sides: Sides, statement: int, rows: Array) -> None:
        self.trials, self.sides, self.index, self.rows = trials, sides, statement, rows
        self.twin = twin = trials.twin
        self.statement = twin.statements[statement]
        self.limit = self.statement.limit[rows]
        self.places = rows + twin.rows(statement).start

    def run(self, x: Array) -> Relaxation | None:
        """`x` satisfies everything but the rows."""
        enough = self._enough(x)
        if enough is None:
            return None
        amount, decimals = self._bisect(enough)
        # So close to the edge, the user's own objective may be harder than that of a trial.
        feasible, others = None, self.sides.active == self.twin.sides.active
        final = self.statement.is_constraint and others.all()
        for steps in (0, 1, 10, 100):
            for candidate in self._candidates(amount + steps * 10.0**-decimals, decimals):
                if final and self.trials.solves(candidate.sides):
                    return candidate
                if feasible is None and self.trials.attempt(candidate.sides).feasible:
                    feasible = candidate
            if feasible and not final:
                break
        return feasible

    def _bisect(self, enough: float) -> tuple[float, int]:
        """The least round amount that is enough, and its number of decimals."""
        for _ in range(16):
            if not self._attempt(enough / 10).feasible:
                break
            enough /= 10
        short = enough / 10
        while True:
            decimals = _DIGITS - 1 - math.floor(math.log10(short))
            hair = 1e-2 * 10.0**-decimals
            rounded = (self._round_up(a, decimals) for a in ((short + enough) / 2, short + hair))
            middle = next((a for a in rounded if short < a < enough - hair), None)
            if middle is None:
                return self._round_up(enough, decimals), decimals
            short, enough = (short, middle) if self._attempt(middle).feasible else (middle, enough)

    def _enough(self, x: Array) -> float | None:
        """An amount that is large enough, unless a level is infinite at every feasible point."""
        excess = self.statement.excess(self.twin.activity(self.index, x))[self.rows].max()
        guess = 2 * float(excess) if 0 < excess < np.inf else 1.0
        amounts = (guess * factor for factor in (1, 1e2, 1e4, 1e6))
        return next((amount for amount in amounts if self._attempt(amount).feasible), None)

    def _attempt(self, amount: float) -> Trial:
        low, high = self.sides.low[self.places] - amount, self.sides.high[self.places] + amount
        return self.trials.attempt(self.sides.moved(self.places, low, high))

    def _round_up(self, amount: float, decimals: int) -> float:
        """The next amount that is a round number, or that makes a shared limit one."""
        shared = self.statement.sense != "==" and (self.limit == self.limit[0]).all()
        start = self._sign * float(self.limit[0]) if shared else 0.0
        return float(_ceil(start + amount, decimals)) - start

    @property
    def _sign(self) -> float:
        return -1.0 if self.statement.sense == ">=" else 1.0

    def _candidates(self, amount: float, decimals: int) -> Iterator[Relaxation]:
        """New limits for the rows, the roundest first."""
        if self.statement.sense != "==":
            limit = self.limit + self._sign * amount
            yield self._settle(amount, limit if np.ptp(limit) else np.round(limit, decimals))
            return
        # Targets move to where a solution has them. Other equalities may pin that to the digit.
        x = self._attempt(amount).x
        if x is None:
            return
        activity = self.twin.activity(self.index, x)[self.rows]
        if len(activity) <= LISTED_ROWS:
            away, kept = (
                np.sign(activity - self.limit),
                np.isclose(activity, self.limit, 1e-10, 0.0),
            )
            nearest = [np.round(activity, decimals + more) for more in (0, 2, 4, 6)]
            for rounded in (away * _ceil(away * activity, decimals), *nearest):
                yield self._settle(amount, np.where(kept, self.limit, rounded + 0.0))
        yield self._settle(amount, activity)

    def _settle(self, amount: float, moved: Array) -> Relaxation:
        limit, sense = self.statement.limit.copy(), self.statement.sense
        limit[self.rows] = moved
        low, high = -np.inf if sense == "<=" else moved, np.inf if sense == ">=" else moved
        sides = self.sides.moved(self.places, low, high)
        return Relaxation(self.index, self.rows, float(f"{amount:.12g}"), limit, sides)


def _ceil(values: Array | float, decimals: int) -> Array:
    """Round up, but not for the sake of a rounding error."""
    return np.round(np.ceil(values * 10.0**decimals - 1e-4) * 10.0**-decimals, decimals)
