"""Solves of a problem's variants: by cvxkl's own algorithms, or else by a conic solver."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.diagnosing.twin import Sides, Twin
from cvxkl._analysis.probing import solve_quietly
from cvxkl._canon.write_back import preserved
from cvxkl._display.status_line import StatusLine
from cvxkl._errors import NotRecognizedError, OutOfTimeError
from cvxkl._expressions.evaluation import new_problem
from cvxkl._expressions.nodes import is_integer
from cvxkl._model.arrays import Array
from cvxkl._solve.options import parse
from cvxkl._solve.pipeline import plan

# With integers, any solution shows feasibility, however far it is from the best.
_ANY_SOLUTION: dict[str, Any] = {"fallback": False, "mip_gap": 1e9}
_NATIVE = {**_ANY_SOLUTION, "max_iters": 300}
# A linear integer solver proves infeasibility far sooner than a long search of ours.
_FEW_NODES = {**_ANY_SOLUTION, "max_iters": 10}
# For the least amount, whose objective is linear.
_LEAST = {**_NATIVE, "algorithm": "interior"}
# SciPy's solver takes linear and integer programs.
_CONIC: list[dict[str, Any]] = [{"algorithm": "conic"}, {"algorithm": "conic", "solver": "SCIPY"}]


@dataclass
class Finding:
    """A feasible point, or the weight of each row in a proof that there is none, or neither."""

    x: Array | None = None
    support: Array | None = None

    @property
    def feasible(self) -> bool:
        return self.x is not None

    @property
    def infeasible(self) -> bool:
        return self.support is not None


class Trials:
    def __init__(self, twin: Twin) -> None:
        self.twin = twin
        # What the status line says that the solves are for.
        self.purpose = "testing feasibility"
        self._count, self._deadline = 0, np.inf
        self._line: StatusLine | None = None
        self._native = True
        self._integer = any(map(is_integer, twin.layout.variables))

    @contextmanager
    def running(self, name: str, deadline: float = np.inf) -> Iterator[None]:
        """Show progress inside, and raise OutOfTimeError for a solve after the deadline."""
        self._deadline, self._line = deadline, (line := StatusLine(name))
        try:
            yield
        finally:
            line.wipe()
            self._deadline, self._line = np.inf, None

    def attempt(self, sides: Sides, objective: Any = None, briefly: bool = False) -> Finding:
        """Without an `objective`, each solver gets the one that it copes with best.

        With integers, a solve may take any time at all. `briefly` then allows only a few nodes.
        """
        variant = self.twin.variant(sides)
        ours = objective or variant.divergence
        routes = [(ours, _NATIVE), *((objective or cp.Minimize(0), each) for each in _CONIC)]
        if self._integer:
            routes = [(ours, _FEW_NODES), *([] if briefly else [*routes[1:], routes[0]])]
        for goal, options in (route for route in routes if route[0] is not None):
            problem = new_problem(goal, variant.constraints)
            status, self._native = self._status(problem, options), options not in _CONIC
            if status == "infeasible":
                return Finding(support=variant.support())
            if status == "optimal":
                return Finding(x=self._point(problem))
        return Finding()

    def settle(self, sides: Sides) -> Finding:
        """Like `attempt`, but it raises if no solver can tell."""
        for objective in (None, self.twin.objective):
            trial = self.attempt(sides, objective)
            if trial.feasible or trial.infeasible:
                return trial
        raise cp.SolverError(
            "No solver could tell whether this problem is feasible. It may lie on the very "
            "edge, or need a solver that is not installed: try it with a limit loosened."
        )

    def least(self, sides: Sides, scale: Array, unit: float) -> tuple[float, Array, bool] | None:
        """The least `t` with which the rows hold if widened by `t * scale`, and a point there.

        `unit` is the order of `t`. The flag says whether our own check passed that point. None
        means that no solver found one.
        """
        problem = self.twin.elastic(sides, scale, unit)
        # One conic solve costs more than a whole bisection by our own algorithms. So does a search
        # over integers, since `t` ties together rows that were each about one name.
        convex, conic = not problem.is_mixed_integer(), not self._native
        for options in [_LEAST] * convex + _CONIC * conic:
            status = self._status(problem, options)
            if status == "optimal":
                return unit * float(problem.value), self._point(problem), options is _LEAST
            if status == "infeasible":
                break
        return None

    def solves(self, sides: Sides) -> bool:
        """Whether the problem solves with these sides, in the user's own spelling and objective."""
        problem = self.twin.restated(sides)
        options = _ANY_SOLUTION if _is_native(problem) else _CONIC[0]
        with preserved(problem):
            return self._status(problem, options) == "optimal"

    def _point(self, problem: cp.Problem) -> Array:
        values = {variable.id: np.zeros(variable.size) for variable in self.twin.layout.variables}
        return self.twin.layout.join(values | problem.solution.primal_vars)

    def _status(self, problem: cp.Problem, options: dict[str, Any]) -> str | None:
        left = self._deadline - time.perf_counter()
        if left <= 0:
            raise OutOfTimeError
        self._count += 1
        if self._line:
            self._line.show(f"solve {self._count}, {self.purpose}")
        try:
            solve_quietly(problem, parse(**options, time_limit=left if left < np.inf else None))
        except cp.SolverError:
            return None
        if problem.status == "user_limit" and time.perf_counter() >= self._deadline:
            raise OutOfTimeError
        return problem.status


def _is_native(problem: cp.Problem) -> bool:
    try:
        plan(problem, parse())
    except NotRecognizedError:
        return False
    return True
