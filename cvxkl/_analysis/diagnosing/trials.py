"""Whether a variant of a problem is feasible: by Newton's method, or else by a conic solver."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.probing import solve_quietly
from cvxkl._analysis.twin import Sides, Twin
from cvxkl._canon.cache import Solved, memory
from cvxkl._canon.write_back import preserved
from cvxkl._errors import NotRecognizedError
from cvxkl._expressions.evaluation import new_problem
from cvxkl._model.arrays import Array
from cvxkl._solve.options import Options, parse
from cvxkl._solve.pipeline import plan

_MOST_STEPS = 300


@dataclass
class Trial:
    """A feasible point, or the weight of each row in a proof that there is none, or neither."""

    x: Array | None = None
    support: Array | None = None
    # Roughly what it cost, in passes over one coordinate. Unlike seconds, it is reproducible.
    work: float = 0.0

    @property
    def feasible(self) -> bool:
        return self.x is not None

    @property
    def infeasible(self) -> bool:
        return self.support is not None


class Trials:
    def __init__(self, twin: Twin) -> None:
        self.twin = twin
        # The last native optimum, from which the next variant of the same shape starts.
        self._last: Solved | None = None

    def attempt(self, sides: Sides, objective: Any = None) -> Trial:
        """Without an `objective`, each solver gets the one that it copes with best."""
        twin, variant = self.twin, self.twin.variant(sides)
        native = objective or variant.divergence
        conic = objective or cp.Minimize(0)
        # SciPy's solver takes linear and integer programs.
        routes = [
            (native, parse("newton", fallback=False, max_iters=_MOST_STEPS)),
            (conic, parse("conic")),
            (conic, parse("conic", solver="SCIPY")),
        ]
        rows, work = np.count_nonzero(sides.active & (twin.columns < 0)), 0.0
        for goal, options in routes[native is None :]:
            problem = new_problem(goal, variant.constraints)
            memory(problem).solved = self._last
            status = _status(problem, options)
            steps = (problem.solver_stats.num_iters or 0) if status else 10
            weight = 30 if options.algorithm == "conic" else 1
            work += (5 + steps) * (2000 + weight * (twin.layout.size + 20 * rows))
            if status == "infeasible":
                return Trial(support=variant.support(), work=work)
            if status == "optimal":
                self._last = memory(problem).solved
                values = {v.id: np.zeros(v.size) for v in twin.layout.variables}
                return Trial(x=twin.layout.join(values | problem.solution.primal_vars), work=work)
        return Trial(work=work)

    def solves(self, sides: Sides) -> bool:
        """Whether the problem solves with these sides, in the user's own spelling and objective."""
        problem = self.twin.restated(sides)
        with preserved(problem):
            return _status(problem, parse(fallback=not _is_native(problem))) == "optimal"


def _is_native(problem: cp.Problem) -> bool:
    try:
        plan(problem, parse())
    except NotRecognizedError:
        return False
    return True


def _status(problem: cp.Problem, options: Options) -> str | None:
    try:
        solve_quietly(problem, options)
    except cp.SolverError:
        return None
    return problem.status
