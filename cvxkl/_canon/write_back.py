"""Leave a Problem as one of CVXPY's own solvers would. All writes to its internals are here."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from cvxkl._canon.cache import Solved, memory
from cvxkl._canon.canonicalisation import Canonicalisation
from cvxkl._errors import warn
from cvxkl._solvers.driver import Outcome

SOLVER_PREFIX = "CVXKL_"
_HUGE = 4_000_000


def write_back(problem: Any, canon: Canonicalisation, outcome: Outcome, setup_time: float) -> Any:
    """Store an outcome, remember an optimum or warn of its absence, and return the value."""
    # On a huge model a second copy of the weights costs more than finding them again from `y`.
    model = canon.model
    part, huge = model.entropic, model.n >= _HUGE
    shared = bool(huge and part and part.size == model.n and part.exponential)
    store(problem, canon, outcome, setup_time, copy=not shared)
    stats = problem.solver_stats
    if outcome.status == "optimal":
        values = [(parameter, node.value) for parameter, node in canon.parameters.values()]
        x = None if shared else outcome.x
        memory(problem).solved = Solved(canon, model, x, outcome.y, values, stats)
    elif outcome.status != "infeasible":
        message = (
            f"Solution may be inaccurate. {stats.solver_name} ended with status {outcome.status}. "
            "Raise `max_iters` or `time_limit`, or allow the fallback."
        )
        warn(UserWarning(message))
    return problem.value


def store(
    problem: Any, canon: Canonicalisation, outcome: Outcome, setup_time: float, copy: bool = True
) -> None:
    """Set status, value, variables, duals and statistics."""
    name = SOLVER_PREFIX + outcome.algorithm.upper()
    if outcome.status == "solver_error":
        raise cp.SolverError(
            f"Solver '{name}' stalled before reaching the tolerance, with no proof of "
            "infeasibility. Allow the fallback, which also detects an unbounded objective, "
            "loosen `tol`, or solve with verbose=True."
        )
    extra: dict[str, Any] = {}
    with np.errstate(all="ignore"):
        if proof := outcome.certificate:
            value, primal = canon.sense * np.inf, {}
            found = canon.multipliers(
                proof.y, proof.activity, proof.lower_multipliers, proof.upper_multipliers
            )
        else:
            verdict = outcome.verdict
            assert verdict is not None
            value, primal = (
                np.float64(canon.sense * verdict.objective),
                canon.values(outcome.x, copy),
            )
            found = canon.multipliers(
                outcome.y, verdict.activity, verdict.bound_multipliers, verdict.bound_multipliers
            )
            extra = {
                "primal_residual": verdict.primal,
                "dual_residual": verdict.dual,
                "gap": verdict.gap,
            }
        duals = canon.duals(found)
    attributes = {
        "solve_time": outcome.seconds,
        "setup_time": setup_time,
        "num_iters": outcome.iterations,
        "solver_specific_stats": extra,
    }
    stats = SolverStats.from_dict(attributes, name)

    # `Problem.unpack` would evaluate the objective again, which costs more than a Newton step.
    for variable in canon.variables:
        variable.save_value(primal.get(variable.id))
    for imposed in canon.imposed:
        imposed.constraint.save_dual_value(duals[imposed.constraint.id])
    problem._value = _restated(canon, value) if primal and canon.indirect else value
    problem._status = outcome.status
    problem._solution = Solution(outcome.status, value, primal, duals, attributes)
    problem._solver_stats = stats
    problem._compilation_time, problem._solve_time = setup_time, outcome.seconds
    # Or else CVXPY's `backward` would silently differentiate an earlier solve.
    problem._solver_cache.pop("DIFFCP", None)


def _restated(canon: Canonicalisation, checked: Any) -> Any:
    """The objective at the user's variables, which equal our own only to the tolerance."""
    with np.errstate(all="ignore"):
        value = np.float64(canon.objective.value)
    return value if np.isfinite(value) else checked


def preserved(problem: Any) -> AbstractContextManager[None]:
    """Put back the values of the problem's variables and duals, whatever happens inside."""
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    return borrowed(*problem.variables(), *duals)


@contextmanager
def borrowed(*leaves: Any) -> Iterator[None]:
    """Put back the values of Variables or Parameters, whatever happens inside."""
    values = [leaf._value for leaf in leaves]
    try:
        yield
    finally:
        for leaf, value in zip(leaves, values):
            leaf._value = value


def set_value(variable: Any, value: Any) -> None:
    """Assign without CVXPY's validation, which refuses a conic solver's -1e-9."""
    variable.save_value(value)
