"""Whether a variant of a problem is feasible: by Newton's method, or else by a conic solver."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._frontend.twin import Sides, Twin
from cvxkl._model.arrays import Array
from cvxkl._options import parse
from cvxkl._solve import solve_with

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


def attempt(twin: Twin, sides: Sides, *, own_objective: bool = False) -> Trial:
    """Feasibility does not depend on the objective, but whether a solver copes does."""
    variant = twin.variant(sides)
    if own_objective:
        native = conic = twin.objective
    else:
        native = None if variant.divergence is None else cp.Minimize(variant.divergence)
        conic = cp.Minimize(0)
    rows, work = np.count_nonzero(sides.active & (twin.columns < 0)), 0.0
    for problem in _solved(native, conic, variant.constraints):
        stats = problem.solver_stats
        step = (twin.layout.size + 20 * rows) * (1 if "CVXKL" in stats.solver_name else 30) + 2000
        work += step * (5 + (stats.num_iters or 0))
        if problem.status == "infeasible":
            return Trial(support=variant.support(), work=work)
        if problem.status == "optimal":
            values = {variable.id: np.zeros(variable.size) for variable in twin.layout.variables}
            return Trial(x=twin.layout.join(values | problem.solution.primal_vars), work=work)
    return Trial(work=np.inf)


def _solved(native: Any, conic: Any, constraints: list[Any]) -> Iterator[cp.Problem]:
    """The problem as each solver in turn leaves it. SciPy's takes linear and integer programs."""
    routes = [
        (native, parse("newton", fallback=False, max_iters=_MOST_STEPS)),
        (conic, parse("conic")),
        (conic, parse("conic", solver="SCIPY")),
    ]
    for objective, options in routes[native is None :]:
        problem = cp.Problem(objective, constraints)
        try:
            with warnings.catch_warnings(action="ignore"):
                solve_with(problem, options)
        except cp.SolverError:
            continue
        yield problem
