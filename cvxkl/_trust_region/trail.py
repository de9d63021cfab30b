"""The iterator that a user holds: it hands out the steps, and writes the end point back."""

import time
from collections import deque
from dataclasses import replace
from typing import Any, Self

import numpy as np

from cvxkl._canon.write_back import set_value, store
from cvxkl._display.table import Table, Tabular
from cvxkl._model.arrays import Array
from cvxkl._solvers.driver import Outcome
from cvxkl._trust_region.descent import Descent, Ending, Reason
from cvxkl._trust_region.start import distribution
from cvxkl._trust_region.step import COLUMNS, FORMATS, Step


class Trail(Tabular):
    """An iterator of accepted steps. It prints as the audit table of those handed out so far.

    Attributes
    ----------
    converged
        Whether the run has ended at a stationary point.
    message
        Why the run ended, or that it has not.
    """

    def __init__(self, problem: Any, descent: Descent) -> None:
        self.converged, self.message = False, "not finished: iterate to take more steps"
        self._problem, self._descent, self._variable = problem, descent, distribution(problem)
        self._source = descent.steps()
        self._ahead: deque[Step] = deque()
        self._ending: Ending | None = None
        self._rows: list[list[float]] = []
        self._seconds, self._finished = 0.0, False
        # Only the end shows whether a zero needs mass, and the error must come before any step.
        while not descent.guardrails.start.all() and self._ending is None:
            self._look_ahead()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Step:
        if not self._ahead and self._ending is None:
            self._look_ahead()
        if not self._ahead:
            if self._ending and not self._finished:
                self._finish(self._ending)
            raise StopIteration
        step = self._ahead.popleft()
        self._rows.append([len(self._rows) + 1, *step._row()])
        set_value(self._variable, step.x.copy())
        return step

    def _look_ahead(self) -> None:
        began = time.perf_counter()
        try:
            with np.errstate(all="ignore"):
                self._ahead.append(next(self._source))
        except StopIteration as end:
            self._ending = end.value
        self._seconds += time.perf_counter() - began

    def _finish(self, ending: Ending) -> None:
        guardrails, point = self._descent.guardrails, ending.point
        self._finished, self.message = True, ending.reason.value
        self.converged = ending.reason in (Reason.STATIONARY, Reason.ROUNDING)
        if self.converged and not guardrails.fix_the_mass:
            self.message += ", at the start's total mass, which the problem itself leaves free"
        x = point.tilt.x.copy()
        x[guardrails.columns] = point.weights
        set_value(self._variable, point.weights.reshape(guardrails.shape))
        status = "optimal_inaccurate" if self.converged else "user_limit"
        if ending.reason is Reason.STATIONARY and self._is_optimum(point.weights):
            status = "optimal"
        verdict = replace(ending.verdict, objective=point.value)
        steps, seconds = len(self._rows), self._seconds
        outcome = Outcome(
            "trust_region", status, steps, x, ending.multipliers, verdict, seconds=seconds
        )
        store(self._problem, guardrails.canon, outcome, 0.0)

    def _is_optimum(self, weights: Array) -> bool:
        """Whether a stationary point is the optimum of the problem as it is written."""
        objective, guardrails = self._problem.objective, self._descent.guardrails
        # Steps keep the mass and the signs, whether or not the problem asks for that.
        vanishing = weights < 1e-3 * weights.mean()
        if not guardrails.fix_the_mass or (vanishing & ~guardrails.floored).any():
            return False
        if not (self._descent.objective.exact and objective.is_dcp()):
            return False
        with np.errstate(all="ignore"):
            return all(np.all(condition.violation() <= 0) for condition in objective.expr.domain)

    def _tables(self) -> list[Table]:
        start = self._descent.guardrails.sense * self._descent.first.value
        title = f"KL-bounded steps of radius {self._descent.radius:g}, from the value {start:.10g}"
        notes = [f"{len(self._rows):,} steps; {self.message}."]
        return [Table(title, ("step", *COLUMNS), self._rows, notes, formats=FORMATS)]
