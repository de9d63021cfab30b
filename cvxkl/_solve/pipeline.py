"""The pipeline: recognise, route, solve, check, write back."""

import time
from typing import Any

import cvxpy as cp

from cvxkl._canon.bad_data import raise_for_bad_data
from cvxkl._canon.cache import confirm_finite, memory, recognise, require_dpp
from cvxkl._canon.canonicalisation import Canonicalisation
from cvxkl._canon.write_back import write_back
from cvxkl._errors import FallbackWarning, NotRecognizedError, warn
from cvxkl._solve.fallback import solve_conic
from cvxkl._solve.options import CONIC_ONLY, Options
from cvxkl._solvers.driver import Outcome, run
from cvxkl._solvers.protocol import Iterate, Start
from cvxkl._solvers.routing import Route, route


def solve_with(problem: cp.Problem, options: Options) -> Any:
    began = time.perf_counter()
    if options.algorithm == "conic":
        raise_for_bad_data(problem, certain=False)
        return solve_conic(problem, options)
    try:
        canon, chosen = plan(problem, options)
    except NotRecognizedError as reason:
        return _refuse_or_fall_back(problem, options, reason)
    setup_time = time.perf_counter() - began
    if options.verbose:
        print(f"cvxkl: {chosen.algorithms[0].name}, because {chosen.reason}")
    start = warm_start(problem, canon) if options.warm_start else None
    log = _print_iterate if options.verbose else None
    outcome = run(canon.model, chosen.algorithms, options.stopping, start, log)
    return conclude(problem, options, canon, outcome, setup_time)


def plan(problem: cp.Problem, options: Options) -> tuple[Canonicalisation, Route]:
    """Recognise the problem and choose its algorithms, or raise NotRecognizedError."""
    for mode in CONIC_ONLY:
        if options.passed_on.get(mode):
            raise NotRecognizedError(f"cvxkl leaves `{mode}=True` to CVXPY's own solvers")
    if options.passed_on.get("enforce_dpp"):
        require_dpp(problem)
    canon = recognise(problem)
    chosen = route(canon.model, options.algorithm)
    if not chosen.algorithms or (chosen.conic_first and options.fallback):
        confirm_finite(problem, canon.model)
        who = "cvxkl" if options.algorithm == "auto" else f"The algorithm '{options.algorithm}'"
        raise NotRecognizedError(f"{who} does not take this problem: {chosen.reason}")
    return canon, chosen


def _refuse_or_fall_back(problem: cp.Problem, options: Options, reason: NotRecognizedError) -> Any:
    if options.algorithm != "auto":
        raise NotRecognizedError(f"{reason}. Use algorithm='auto'.") from None
    if not options.fallback:
        raise NotRecognizedError(f"{reason}. With fallback=True a conic solver takes it.") from None
    return _fall_back(problem, options, str(reason), 0.0)


def warm_start(problem: cp.Problem, canon: Canonicalisation) -> Start | None:
    last = memory(problem).solved
    fits = last is not None and last.model.rows.shape == canon.model.rows.shape
    return Start(last.x, last.y) if last and fits else None


def conclude(
    problem: cp.Problem,
    options: Options,
    canon: Canonicalisation,
    outcome: Outcome,
    setup_time: float,
) -> Any:
    """Write an outcome back, or fall back if it settles nothing."""
    if options.verbose:
        print(f"cvxkl: {outcome.status}, {outcome.iterations} iterations, {outcome.seconds:.3g} s")
    if not outcome.settled:
        confirm_finite(problem, canon.model)
        if options.fallback and not outcome.out_of_time:
            reason = (
                f"cvxkl's {outcome.algorithm} did not converge in {outcome.iterations} iterations"
            )
            if outcome.handed_over:
                reason += f", nor did {' or '.join(outcome.handed_over)}"
            return _fall_back(problem, options, reason, setup_time + outcome.seconds)
    return write_back(problem, canon, outcome, setup_time)


def _fall_back(problem: cp.Problem, options: Options, reason: str, spent: float) -> Any:
    name = options.solver if isinstance(options.solver, str) else options.solver.name()
    message = f"{reason}. Falling back to {name}."
    if options.verbose:
        print(message)
    warn(FallbackWarning(message))
    return solve_conic(problem, options, spent)


def _print_iterate(algorithm: str, step: int, iterate: Iterate) -> None:
    if step == 0:
        print(f"{'algorithm':>10} {'iteration':>10} {'residual':>10}")
    if step <= 50 or step % 100 == 0 or iterate.ready:
        print(f"{algorithm:>10} {step:>10} {iterate.residual:>10.2e}")
