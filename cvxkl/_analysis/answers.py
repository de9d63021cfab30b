"""Running one solver on a problem, and keeping what it claims."""

import contextlib
import time
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._errors import NotRecognizedError
from cvxkl._frontend.write_back import preserved
from cvxkl._options import Options
from cvxkl._solve import solve_with

# The tolerance that each solver runs at under CVXPY, and the one behind an "inaccurate" status.
_STATED = {
    "CLARABEL": (1e-8, 1e-4),
    "ECOS": (1e-8, 1e-4),
    "MOSEK": (1e-8, 1e-5),
    "SCS": (1e-5, 1e-3),
}
_OTHERS = (1e-6, 1e-3)
_TOLERANCES = ("eps", "eps_abs", "eps_rel", "abstol", "reltol", "feastol")
_TOLERANCES += ("tol_gap_abs", "tol_gap_rel", "tol_feas")
_ECOS_ITERATIONS, _ECOS_PROBE = 100, 2


@dataclass(eq=False)
class Answer:
    """`value` is the optimum that the solver itself reports, which is never infinite by rounding."""

    solver: str
    status: str
    native: bool = False
    accuracy: float = 0.0
    value: float = np.nan
    values: dict[int, Any] = field(default_factory=dict)
    duals: dict[int, Any] = field(default_factory=dict)
    iterations: int | None = None
    seconds: float | None = None
    remark: str = ""

    @property
    def claim(self) -> str | None:
        """ "optimal", "infeasible" or "unbounded"; None if the solver makes no claim."""
        status = self.status.removesuffix("_inaccurate")
        return status if status in ("optimal", "infeasible", "unbounded") else None


def solver_name(options: Options) -> str:
    if options.algorithm != "conic":
        return options.algorithm
    return options.solver if isinstance(options.solver, str) else options.solver.name()


def stored_answer(problem: Any, options: Options) -> Answer:
    """What the last solve, made with these options, left on the problem."""
    stats, solution = problem.solver_stats, problem.solution
    native = stats.solver_name.startswith("CVXKL_")
    name = stats.solver_name.removeprefix("CVXKL_").lower() if native else stats.solver_name
    if native:
        accurate, inaccurate = options.limits.tol, 1e3 * options.limits.tol
    else:
        accurate, inaccurate = _STATED.get(name, _OTHERS)
        accurate = max([accurate, *(options.passed_on.get(key, 0.0) for key in _TOLERANCES)])
    solved = problem.status in cp.settings.SOLUTION_PRESENT
    return Answer(
        name,
        problem.status,
        native,
        max(accurate, inaccurate) if "inaccurate" in problem.status else accurate,
        float(np.ravel(solution.opt_val)[0]) if solution.opt_val is not None else np.nan,
        {variable.id: variable.value for variable in problem.variables()} if solved else {},
        dict(solution.dual_vars or {}) if solved else {},
        stats.num_iters,
        (problem.compilation_time or 0.0) + (stats.solve_time or 0.0),
    )


def run_solver(problem: Any, options: Options) -> Answer:
    """Solve a fresh Problem on the same expressions, cold. No failure of the solver escapes."""
    fresh = cp.Problem(problem.objective, problem.constraints)
    name, began = solver_name(options), time.perf_counter()
    try:
        with preserved(fresh), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            if name == "ECOS" and options.limits.time_limit is not None:
                options, began = _limit_ecos(fresh, options, options.limits.time_limit)
            solve_with(fresh, options)
            answer = stored_answer(fresh, options)
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # a panic in Clarabel is not an Exception
        declined = isinstance(error, NotRecognizedError)
        remark = str(error).replace(". Use algorithm='auto'.", "").split(". Try another")[0]
        answer = Answer(name, "declined" if declined else "failed", remark=remark or repr(error))
    answer.seconds = time.perf_counter() - began
    return answer


def _limit_ecos(problem: Any, options: Options, seconds: float) -> tuple[Options, float]:
    """ECOS has no time limit, so time two of its iterations and limit their number.

    Also returns when the solve would have begun without that trial: it keeps the compilation.
    """
    with contextlib.suppress(cp.SolverError):
        problem.solve(solver="ECOS", max_iters=_ECOS_PROBE)
    stats = problem.solver_stats
    each = (stats.solve_time if stats else 0.0) / (_ECOS_PROBE + 1)
    most = int(np.clip(seconds / max(each, 1e-9), 1, _ECOS_ITERATIONS))
    limited = replace(options, passed_on={"max_iters": most, **options.passed_on})
    return limited, time.perf_counter() - (problem.compilation_time or 0.0)
