"""The iterator that a user holds: it hands out the steps, and writes the end point back."""

import time
from collections import deque
from dataclasses import replace
from typing import Any, Self

import numpy as np

from cvxkl._canon.write_back import set_value, store
from cvxkl._display.table import Table, Tabular
from cvxkl._solvers.driver import Outcome
from cvxkl._trust_region.descent import Descent, Reason, Termination
from cvxkl._trust_region.step import COLUMNS, FORMATS, TrustRegionStep


class TrustRegionRun(Tabular):
    """An iterator of accepted steps. It prints as the audit table of those handed out so far.

    Pickling computes the steps that remain. The copy hands them out, and writes to no Problem.

    Attributes
    ----------
    converged
        Whether the run has ended at a stationary point.
    message
        Why the run ended, or that it has not.
    """

    converged: bool
    message: str

    def __init__(self, problem: Any, descent: Descent) -> None:
        self.converged, self.message = False, "not finished: iterate to take more steps"
        # The problem is let go once the end point is written back.
        self._problem, self._descent = problem, descent
        self._ahead: deque[TrustRegionStep] = deque()
        self._ending: Termination | None = None
        self._rows: list[list[float | None]] = []
        self._seconds, self._keeps_free_mass = 0.0, not descent.guardrails.fix_the_mass
        value = descent.guardrails.sense * descent.point.value
        self._title = f"KL-bounded steps of radius {descent.radius:g}, from the value {value:.10g}"
        if not descent.guardrails.start.all():
            # Only the end shows whether a zero needs mass, and the error must come before any step.
            self._look_ahead(np.inf)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> TrustRegionStep:
        self._look_ahead(1)
        if self._ending and not self._ahead:
            self._finish(self._ending)
            raise StopIteration
        step = self._ahead.popleft()
        self._rows.append([len(self._rows) + 1, *step._row()])
        if self._problem is not None:
            set_value(self._descent.guardrails.variable, step.x.copy())
        return step

    def __getstate__(self) -> dict[str, Any]:
        self._look_ahead(np.inf)
        return vars(self) | {"_problem": None, "_descent": None}

    def _look_ahead(self, count: float) -> None:
        began = time.perf_counter()
        while self._ending is None and len(self._ahead) < count:
            with np.errstate(all="ignore"):
                found = self._descent.advance()
            if isinstance(found, Termination):
                self._ending = found
            else:
                self._ahead.append(found)
        self._seconds += time.perf_counter() - began

    def _finish(self, ending: Termination) -> None:
        self.message = ending.reason.value
        self.converged = ending.reason in (Reason.STATIONARY, Reason.ROUNDING)
        if self.converged and self._keeps_free_mass:
            self.message += ", at the start's total mass, which the problem itself leaves free"
        if self._problem is not None:
            self._write_back(ending)
            self._problem = None

    def _write_back(self, ending: Termination) -> None:
        guardrails, point = self._descent.guardrails, self._descent.point
        x = point.tilt.x.copy()
        x[guardrails.columns] = point.weights
        set_value(guardrails.variable, point.weights.reshape(guardrails.shape))
        status = "optimal_inaccurate" if self.converged else "user_limit"
        if ending.reason is Reason.STATIONARY and self._is_optimum():
            status = "optimal"
        y = guardrails.multipliers(ending.judged.prices, point.mean)
        verdict = replace(ending.judged.verdict, objective=point.value)
        steps, seconds = len(self._rows), self._seconds
        outcome = Outcome("trust_region", status, steps, x, y, verdict, seconds=seconds)
        store(self._problem, guardrails.canon, outcome, 0.0)

    def _is_optimum(self) -> bool:
        """Whether a stationary point is the optimum of the problem as it is written."""
        objective, guardrails = self._problem.objective, self._descent.guardrails
        # Steps keep the mass and the signs, whether or not the problem asks for that.
        weights = self._descent.point.weights
        vanishing = weights < 1e-3 * weights.mean()
        if not guardrails.fix_the_mass or (vanishing & ~guardrails.floored).any():
            return False
        if not (self._descent.objective.exact and objective.is_dcp()):
            return False
        with np.errstate(all="ignore"):
            return all(np.all(condition.violation() <= 0) for condition in objective.expr.domain)

    def _tables(self) -> list[Table]:
        notes = [f"{len(self._rows):,} steps; {self.message}."]
        return [Table(self._title, ("step", *COLUMNS), self._rows, notes, formats=FORMATS)]
