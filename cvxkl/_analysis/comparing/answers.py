"""Running one solver on a problem, and keeping what it claims."""

import contextlib
import time
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.probing import solve_quietly
from cvxkl._canon.write_back import SOLVER_PREFIX, preserved
from cvxkl._errors import NotRecognizedError
from cvxkl._expressions.evaluation import new_problem
from cvxkl._solve.options import Options, parse
from cvxkl._solve.solver_limits import name_of

# The tolerance that each solver runs at under CVXPY.
_STATED, _USUAL = {"CLARABEL": 1e-8, "ECOS": 1e-8, "MOSEK": 1e-8, "SCS": 1e-5}, 1e-7
_TOLERANCES = (
    *("tol_gap_abs", "tol_gap_rel", "tol_feas"),  # Clarabel
    *("abstol", "reltol", "feastol"),  # ECOS
    *("eps", "eps_abs", "eps_rel"),  # SCS
)
_ECOS_ITERATIONS, _ECOS_TRIAL = 100, 2


@dataclass(eq=False)
class Answer:
    """`value` is the solver's own optimum, which a weight of -1e-11 does not make infinite."""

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
    def hedged(self) -> bool:
        return self.status.endswith("_inaccurate")

    @property
    def claim(self) -> str | None:
        """Optimal, infeasible or unbounded; None if the solver failed or met a limit."""
        status = self.status.removesuffix("_inaccurate")
        return status if status in ("optimal", "infeasible", "unbounded") else None


def solver_name(options: Options) -> str:
    if options.algorithm != "conic":
        return options.algorithm
    return name_of(options.solver or "CLARABEL")


def stored_answer(problem: Any, options: Options) -> Answer:
    """What the last solve, made with these options, left on the problem."""
    stats, solution = problem.solver_stats, problem.solution
    native = stats.solver_name.startswith(SOLVER_PREFIX)
    name = stats.solver_name.removeprefix(SOLVER_PREFIX).lower() if native else stats.solver_name
    asked = [options.passed_on.get(key, 0.0) for key in _TOLERANCES]
    accuracy = options.stopping.tol if native else max(_STATED.get(name, _USUAL), *asked)
    if problem.is_mixed_integer():
        # The judgement allows a hundred times the accuracy.
        accuracy = max(accuracy, options.mip_gap / 100)
    solved = problem.status in cp.settings.SOLUTION_PRESENT and bool(solution.primal_vars)
    return Answer(
        name,
        problem.status,
        native,
        accuracy,
        float(np.ravel(solution.opt_val)[0]) if solution.opt_val is not None else np.nan,
        {variable.id: variable.value for variable in problem.variables()} if solved else {},
        dict(solution.dual_vars or {}) if solved else {},
        stats.num_iters,
        (problem.compilation_time or 0.0) + (stats.solve_time or 0.0),
    )


def run_solver(problem: Any, options: Options) -> Answer:
    """Solve a fresh Problem on the same expressions, cold. No failure of the solver escapes."""
    fresh = new_problem(problem.objective, problem.constraints)
    name, limit, began = solver_name(options), options.stopping.time_limit, time.perf_counter()
    cut_short = False
    try:
        with preserved(fresh):
            if name == "ECOS" and limit is not None and "max_iters" not in options.passed_on:
                most = _ecos_iterations(fresh, limit)
                options = replace(options, passed_on={**options.passed_on, "max_iters": most})
                # The trial leaves its compilation behind, which belongs in the time.
                began = time.perf_counter() - (fresh.compilation_time or 0.0)
                cut_short = most < _ECOS_ITERATIONS
            solve_quietly(fresh, options)
            answer = stored_answer(fresh, options)
    except NotRecognizedError as reason:
        answer = Answer(name, "declined", remark=str(reason).split(". Use ")[0].split(". With ")[0])
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # a panic in Clarabel is not an Exception
        late = cut_short or (limit is not None and time.perf_counter() - began >= limit)
        if late and isinstance(error, cp.SolverError):
            answer = Answer(name, "user_limit")  # CVXPY calls that a failure, for some solvers
        else:
            answer = Answer(name, "failed", remark=str(error).split(" Try ")[0] or repr(error))
    answer.seconds = time.perf_counter() - began
    return answer


def _ecos_iterations(problem: Any, seconds: float) -> int:
    """ECOS has no time limit, so time a few of its iterations and limit their number."""
    began = time.perf_counter()
    with contextlib.suppress(cp.SolverError):
        solve_quietly(problem, parse("conic", solver="ECOS", max_iters=_ECOS_TRIAL))
    spent = time.perf_counter() - began
    each = (spent - (problem.compilation_time or 0.0)) / (_ECOS_TRIAL + 1)
    return int(np.clip((seconds - spent) / max(each, 1e-9), 1, _ECOS_ITERATIONS))
