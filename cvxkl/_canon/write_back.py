"""Leave a Problem as one of CVXPY's own solvers would. All writes to its internals are here."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._canon.cache import Solved, memory
from cvxkl._canon.canonicalisation import Canonicalisation
from cvxkl._errors import warn
from cvxkl._expressions.evaluation import sense_of
from cvxkl._integer.search import IntegerOutcome
from cvxkl._solvers.driver import Outcome

SOLVER_PREFIX = "CVXKL_"
# Where a Solution keeps the duals of the convex problem that has the integers fixed.
FIXED_DUALS = "duals_with_integers_fixed"
_HUGE = 4_000_000
_UNFINISHED = ("user_limit", "optimal_inaccurate")


@dataclass
class _Solution:
    """Stands in for CVXPY's class, whose place CVXPY does not promise to keep."""

    status: str
    opt_val: Any
    primal_vars: dict[int, Any]
    dual_vars: dict[int, Any]
    attr: dict[str, Any]


Solution = getattr(sys.modules.get("cvxpy.reductions.solution"), "Solution", _Solution)
SolverStats = getattr(sys.modules[cp.Problem.__module__], "SolverStats", None)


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
        memory(problem).solved = Solved(
            canon, canon.model_at(outcome.x), x, outcome.y, values, stats
        )
    elif isinstance(outcome, IntegerOutcome) and outcome.status in _UNFINISHED:
        warn(UserWarning(_unfinished(outcome)))
    elif outcome.status in _UNFINISHED:
        remedy = "Raise `max_iters` or `time_limit`, or allow the fallback."
        if outcome.undecided:
            remedy = (
                "Large terms cancel, so rounding hides the error. Scale them down or drop them."
            )
        ending = f"{stats.solver_name} ended with status {outcome.status}"
        message = f"Solution may be inaccurate. {ending}. {remedy}"
        warn(UserWarning(message))
    return problem.value


def write_back_nothing(problem: Any, algorithm: str, seconds: float) -> Any:
    """The time has run out before there was any point."""
    attributes = _attributes(seconds, 0.0, 0, {})
    solution = Solution("user_limit", sense_of(problem) * np.inf, {}, {}, attributes)
    _store(problem, solution, SOLVER_PREFIX + algorithm.upper())
    ending = "The time ran out before a first point was found. Raise `time_limit`."
    warn(UserWarning(f"Solution may be inaccurate. {ending}"))
    return problem.value


def _unfinished(outcome: IntegerOutcome) -> str:
    if outcome.verdict and not outcome.verdict.decided:
        return "Solution may be inaccurate. A big M rounds away the limit beside it. Lower M."
    found = "no solution was found"
    if outcome.verdict:
        found = f"the best solution is within {outcome.progress.gap:.2g} of the bound"
    more = "`time_limit`, `max_iters` or `mip_gap`"
    return (
        f"Solution may be inaccurate. After {outcome.iterations:,} nodes, {found}. "
        f"Raise {more if outcome.status == 'user_limit' else '`mip_gap` or `tol`'}."
    )


def store(
    problem: Any, canon: Canonicalisation, outcome: Outcome, setup_time: float, copy: bool = True
) -> None:
    """Set status, value, variables, duals and statistics."""
    name = SOLVER_PREFIX + outcome.algorithm.upper()
    if outcome.status == "solver_error":
        raise cp.SolverError(
            f"Solver '{name}' stalled before reaching the tolerance, with no proof of "
            "infeasibility. Allow the fallback, loosen `tol`, or solve with verbose=True."
        )
    with np.errstate(all="ignore"):
        value, primal, duals = _answer(canon, outcome, copy)
    extra: dict[str, Any] = {}
    if primal and (verdict := outcome.verdict):
        extra = {
            "primal_residual": verdict.primal,
            "dual_residual": verdict.dual,
            "gap": verdict.gap,
        }
    if isinstance(outcome, IntegerOutcome):
        found = outcome.progress
        extra |= {"gap": found.gap, "bound": canon.sense * found.bound, "nodes": found.nodes}
    attributes = _attributes(setup_time, outcome.seconds, outcome.iterations, extra)
    if isinstance(outcome, IntegerOutcome):
        # As in CVXPY, a problem with integers has no duals. A report still shows the prices.
        attributes[FIXED_DUALS], duals = duals, {}
    solution = Solution(outcome.status, value, primal, duals, attributes)
    _store(problem, solution, name, restate=bool(primal and canon.indirect))


def _attributes(setup: float, solve: float, iterations: int, extra: Any) -> dict[str, Any]:
    keys = "setup_time", "solve_time", "num_iters", "solver_specific_stats"
    return dict(zip(keys, (setup, solve, iterations, extra)))


def _store(problem: Any, solution: Any, solver: str, restate: bool = False) -> None:
    if not _unpack_quickly(problem, solution, solver, restate):
        unpack(problem, solution, solver, solution.attr["solve_time"])
    problem._compilation_time = solution.attr["setup_time"]
    # Or else CVXPY's `backward` would silently differentiate an earlier solve.
    forget_solver(problem, "DIFFCP")


def _answer(
    canon: Canonicalisation, outcome: Outcome, copy: bool
) -> tuple[Any, dict[int, Any], dict[int, Any]]:
    """The objective's value, and the values of the Variables and of the duals by their ids."""
    if outcome.status == "unbounded":
        return -canon.sense * np.inf, {}, {}
    if isinstance(outcome, IntegerOutcome) and outcome.verdict is None:
        return None if outcome.status == "infeasible_or_unbounded" else canon.sense * np.inf, {}, {}
    if proof := outcome.certificate:
        sides = proof.lower_multipliers, proof.upper_multipliers
        return canon.sense * np.inf, {}, canon.duals(proof.y, proof.activity, *sides)
    verdict = outcome.verdict
    assert verdict is not None
    bounds = verdict.bound_multipliers
    duals = canon.duals(outcome.y, verdict.activity, bounds, bounds)
    value = np.float64(canon.sense * verdict.objective)
    return value, canon.values(outcome.x, copy), duals


def unpack(problem: Any, solution: Any, solver: str, seconds: float) -> None:
    """Store a Solution through CVXPY's public method, which warns and raises as `solve` does."""
    chain = SimpleNamespace(invert=lambda *_: solution, solver=SimpleNamespace(name=lambda: solver))
    problem.unpack_results(solution, chain, None)
    # CVXPY evaluates the objective afresh, and a weight of -1e-10 makes an entropy infinite.
    if solution.status in ("optimal", "optimal_inaccurate") and not np.isfinite(problem.value):
        problem._value = solution.opt_val
    problem._solve_time = seconds


def _unpack_quickly(problem: Any, solution: Any, solver: str, restate: bool) -> bool:
    """`unpack` without evaluating the objective, which costs more than a Newton step.

    That takes private attributes. False means that this CVXPY has other names for them.
    """
    private = ("_value", "_status", "_solution", "_solver_stats")
    if SolverStats is None or not all(hasattr(problem, name) for name in private):
        return False
    primal, duals = solution.primal_vars, solution.dual_vars
    for variable in problem.variables():
        variable.save_value(primal.get(variable.id))
    for constraint in problem.constraints:
        if duals:
            constraint.save_dual_value(duals[constraint.id])
        else:
            for dual in constraint.dual_variables:
                dual.save_value(None)
    problem._value = _restated(problem, solution.opt_val) if restate else solution.opt_val
    problem._status, problem._solution = solution.status, solution
    problem._solver_stats = SolverStats.from_dict(solution.attr, solver)
    problem._solve_time = solution.attr["solve_time"]
    return True


def forget_solver(problem: Any, solver: str) -> None:
    """Drop what CVXPY keeps of a solver's last run on the problem."""
    getattr(problem, "_solver_cache", {}).pop(solver, None)


def _restated(problem: Any, checked: Any) -> Any:
    """The objective at the user's variables, which equal our own only to the tolerance."""
    with np.errstate(all="ignore"):
        value = np.float64(problem.objective.value)
    return value if np.isfinite(value) else checked


def preserved(problem: Any) -> AbstractContextManager[None]:
    """Put back the values of the problem's variables and duals, whatever happens inside."""
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    return borrowed(*problem.variables(), *duals)


@contextmanager
def borrowed(*leaves: Any) -> Iterator[None]:
    """Put back the values of Variables or Parameters, whatever happens inside."""
    states = [vars(leaf).copy() for leaf in leaves]
    try:
        yield
    finally:
        for leaf, state in zip(leaves, states):
            vars(leaf).update(state)


def set_value(variable: Any, value: Any) -> None:
    """Assign without CVXPY's validation, which refuses a conic solver's -1e-9."""
    variable.save_value(value)
