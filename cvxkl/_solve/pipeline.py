"""The pipeline: recognise, route, solve, check, write back."""

import time
from typing import Any

import cvxpy as cp

from cvxkl._canon.bad_data import raise_for_bad_data
from cvxkl._canon.cache import confirm_finite, memory, recognise, require_dpp
from cvxkl._canon.canonicalisation import Canonicalisation
from cvxkl._canon.write_back import write_back, write_back_nothing
from cvxkl._clock import time_limited
from cvxkl._errors import NotRecognizedError, OutOfTimeError, declining_on_bugs
from cvxkl._expressions.cone_solvers import mixed_integer_solvers
from cvxkl._integer.search import NAME, branch_and_bound, integer_route
from cvxkl._solve.conic import require_known_options, solve_conic
from cvxkl._solve.fallback import after_declining, after_stalling
from cvxkl._solve.log import Log
from cvxkl._solve.options import CONIC_ONLY, Options, installed_solvers
from cvxkl._solvers.driver import Outcome, run
from cvxkl._solvers.job import Job, run_job
from cvxkl._solvers.protocol import Start
from cvxkl._solvers.routing import Route, route


def solve_with(problem: cp.Problem, options: Options) -> Any:
    began = time.perf_counter()
    try:
        with time_limited(options.stopping.time_limit):
            return _solve(problem, options, began)
    except OutOfTimeError:
        return write_back_nothing(problem, options.algorithm, time.perf_counter() - began)


def _solve(problem: cp.Problem, options: Options, began: float) -> Any:
    require_known_options(problem, options)
    if options.algorithm == "conic":
        raise_for_bad_data(problem, certain=False)
        return solve_conic(problem, options, began)
    try:
        canon, chosen = plan(problem, options)
        setup_time = time.perf_counter() - began
        log = Log(options.verbose, canon.sense)
        log.route(canon.model, chosen, NAME if len(canon.integers) else None)
        job = job_for(problem, options, canon, chosen, setup_time, log if options.verbose else None)
        with declining_on_bugs():
            outcome = run_job(job)
    except NotRecognizedError as reason:
        return after_declining(problem, options, began, reason)
    return conclude(problem, options, canon, outcome, setup_time)


def plan(problem: cp.Problem, options: Options) -> tuple[Canonicalisation, Route]:
    """Recognise the problem and choose its algorithms, or raise NotRecognizedError."""
    for mode in CONIC_ONLY:
        if options.passed_on.get(mode):
            raise NotRecognizedError(f"cvxkl leaves `{mode}=True` to CVXPY's own solvers")
    if options.passed_on.get("enforce_dpp"):
        require_dpp(problem)
    canon = recognise(problem, cheap_slacks=options.algorithm in ("auto", "interior"))
    choose = integer_route if len(canon.integers) else route
    with declining_on_bugs():
        chosen = choose(canon.model, options.algorithm)
    others_first = chosen.conic_first and options.fallback
    if others_first and len(canon.integers):
        others = installed_solvers() if options.solver is None else (options.solver,)
        others_first = bool(mixed_integer_solvers(problem, others))
    if not chosen.algorithms or others_first:
        confirm_finite(problem, canon.model)
        who = "cvxkl" if options.algorithm == "auto" else f"The algorithm '{options.algorithm}'"
        raise NotRecognizedError(f"{who} does not take this problem: {chosen.reason}")
    return canon, chosen


def job_for(
    problem: cp.Problem,
    options: Options,
    canon: Canonicalisation,
    chosen: Route,
    setup_time: float,
    log: Log | None = None,
) -> Job:
    given = canon.model, chosen.algorithms, options.stopping_after(setup_time)
    if len(canon.integers):
        # A start could change which of the solutions within the gap is found, so it takes none.
        return Job(branch_and_bound, *given, canon.integers, options.mip_gap, log and log.node)
    start = _warm_start(problem, canon) if options.warm_start else None
    return Job(run, *given, start, log and log.iterate, chosen.presolved)


def _warm_start(problem: cp.Problem, canon: Canonicalisation) -> Start | None:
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
    Log(options.verbose, canon.sense).outcome(outcome)
    if not outcome.settled:
        confirm_finite(problem, canon.model)
        # An unfinished search has a solution and a bound, which are worth more than a fresh start.
        stalled = outcome.status == "solver_error" or not len(canon.integers)
        # Where only rounding keeps the check from deciding, no other solver can do better.
        if options.fallback and stalled and not (outcome.out_of_time or outcome.undecided):
            return after_stalling(problem, options, outcome, setup_time)
    return write_back(problem, canon, outcome, setup_time)
