"""The conic route: which of CVXPY's solvers gets a problem, and what follows if it fails."""

import time
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp

from cvxkl._canon.write_back import unpack
from cvxkl._clock import keep_time
from cvxkl._errors import FallbackWarning, warn
from cvxkl._expressions.cone_solvers import exponential_cone_solvers
from cvxkl._solve.attempts import Attempt, Compiled, without_old_values
from cvxkl._solve.log import Log
from cvxkl._solve.options import OWN_PROCEDURES, Options, installed_solvers, unknown_option
from cvxkl._solve.solver_limits import has_time_limit, name_of, with_limits

# Clarabel stalls near the boundary of an exponential cone. Shorter steps keep it further inside.
_SAFER = ({"max_step_fraction": 0.9}, {"max_step_fraction": 0.7})
# Improving on an inaccurate answer may take this many times as long, or else this many seconds.
_PATIENCE, _LEAST_PATIENCE = 10, 5.0
_SETTLED = ("optimal", "infeasible", "unbounded", "infeasible_or_unbounded")


def require_known_options(problem: cp.Problem, options: Options) -> None:
    """With no solver named, an option that Clarabel lacks must be meant for CVXPY's choice."""
    unknown = options.unknown_to_clarabel
    if not unknown or options.solver is not None or _needs_cvxpys_procedure(problem, options):
        return
    if Compiled(problem, None, options).solver.name() == "CLARABEL":
        raise unknown_option(unknown[0])


def solve_conic(
    problem: cp.Problem, options: Options, began: float, reason: str | None = None
) -> Any:
    """Solve by CVXPY's solvers. The clock started at `began`; a `reason` goes into a warning."""
    if _needs_cvxpys_procedure(problem, options):
        return _leave_to_cvxpy(problem, options, began, reason)
    compiled = _first_choice(problem, options)
    _announce(reason, compiled.solver.name(), options)
    keep_time()
    attempts = [_attempt(compiled, options, began)]
    if options.fallback and attempts[0].solver == "CLARABEL":
        further = _rescue(problem, compiled, attempts, options, began)
        while not _is_final(attempts[-1], options, began) and (attempt := next(further, None)):
            attempts.append(attempt)
    best = min(attempts, key=_rank)
    if len(attempts) > 1:
        _tell(_story(attempts, best), options)
    if best.error:
        raise best.error
    unpack(problem, best.solution, best.solver, best.seconds)
    Log(options.verbose).say(f"cvxkl: {best.solver} ended {best.status}, value {problem.value}")
    return problem.value


def _first_choice(problem: cp.Problem, options: Options) -> Compiled:
    """The solver that the user named; or Clarabel if it can take the problem; or CVXPY's choice."""
    if options.solver is None and not options.unknown_to_clarabel:
        with suppress(cp.SolverError):
            return Compiled(problem, "CLARABEL", options)
    return Compiled(problem, options.solver, options)


def _attempt(compiled: Compiled, options: Options, began: float, **changes: Any) -> Attempt:
    left = options.stopping_after(time.perf_counter() - began)
    attempt = compiled.solve(with_limits(compiled.solver, changes | options.settings, left))
    attempt.changes = changes
    return attempt


def _rescue(
    problem: cp.Problem, compiled: Compiled, attempts: list[Attempt], options: Options, began: float
) -> Iterator[Attempt]:
    """What follows Clarabel's first attempt. Each is made only when it is asked for."""
    nonsymmetric = compiled.has_nonsymmetric_cones
    if nonsymmetric and "max_step_fraction" not in options.settings:
        for changes in _SAFER:
            yield _attempt(compiled, options, began, **changes)
    # Naming Clarabel, or one of its settings, is asking for Clarabel.
    if options.solver is not None or options.settings.keys() - {"use_quad_obj"}:
        return
    others = exponential_cone_solvers(installed_solvers()) if nonsymmetric else []
    # CVXPY's own choice comes first, and SCS, the least accurate, last.
    for solver in [None, *sorted(others, key=lambda name: name == "SCS")]:
        tried = {attempt.solver for attempt in attempts}
        if solver in tried:
            continue
        try:
            other = Compiled(problem, solver, options)
        except cp.SolverError:
            continue
        if other.solver.name() in tried:
            continue
        if has_time_limit(other.solver):
            yield _attempt(other, _with_patience(options, attempts, began), began)
        elif options.stopping.time_limit is None:
            yield _attempt(other, options, began)


def _with_patience(options: Options, attempts: list[Attempt], began: float) -> Options:
    """With a nearly accurate answer in hand, a first-order solver is not given hours."""
    if all(attempt.status != "optimal_inaccurate" for attempt in attempts):
        return options
    most = max(_PATIENCE * (time.perf_counter() - began), _LEAST_PATIENCE)
    limit = min(most, options.stopping.time_limit or most)
    return replace(options, stopping=replace(options.stopping, time_limit=limit))


def _is_final(attempt: Attempt, options: Options, began: float) -> bool:
    """Whether an attempt settled the problem, or ran into one of the user's own limits."""
    most = options.settings.get("max_iter", options.stopping.max_iters)
    taken = attempt.solution.attr.get("num_iters") if attempt.solution else None
    return (
        attempt.status in _SETTLED
        or (most is not None and taken is not None and taken >= most)
        or options.stopping_after(time.perf_counter() - began).time_limit == 0
    )


def _rank(attempt: Attempt) -> int:
    """Lower is better. Of two equals, the earlier attempt wins.

    A point that one solver has found is not given up for another's word that there is none.
    """
    ranks = {"optimal": 0, "optimal_inaccurate": 1, "user_limit": 4, "solver_error": 5}
    return ranks.get(attempt.status, 2 if attempt.status in _SETTLED else 3)


def _story(attempts: list[Attempt], best: Attempt) -> str:
    def title(attempt: Attempt) -> str:
        return attempt.solver + "".join(f" with {k}={v}" for k, v in attempt.changes.items())

    endings = [
        f"{title(a)} {'failed' if a.status == 'solver_error' else f'ended {a.status}'}"
        for a in attempts
    ]
    kept = "" if best.status == "solver_error" else f" The answer is that of {title(best)}."
    return f"{'; then '.join(endings)}.{kept}"


def _needs_cvxpys_procedure(problem: cp.Problem, options: Options) -> bool:
    asked = {key for key in (*OWN_PROCEDURES, "bibtex") if options.passed_on.get(key)}
    # CVXPY ignores `qcp` on a problem that is DCP, and prints citations only in its log.
    if "qcp" in asked and not options.passed_on.get("gp") and problem.is_dcp():
        asked.remove("qcp")
    return bool(asked if options.verbose else asked - {"bibtex"})


def _leave_to_cvxpy(problem: cp.Problem, options: Options, began: float, reason: str | None) -> Any:
    """Bisection, derivatives, nonlinear programs and paths of solvers: one call of `solve`."""
    solver, given = options.solver, options.passed_on
    left = options.stopping_after(time.perf_counter() - began)
    method = {}
    if given.get("solver_path"):
        # CVXPY calls cvxkl again for each solver, and the limits are translated then.
        limited, method = "cvxkl", {"method": "cvxkl", "algorithm": "conic", "fallback": False}
    elif given.get("nlp") or given.get("requires_grad"):
        # Libraries name Clarabel by default, and it can do neither.
        solver = None if solver == "CLARABEL" else solver
        limited = (solver or "IPOPT") if given.get("nlp") else "DIFFCP"
    else:
        solver = solver or (None if problem.is_mixed_integer() else "CLARABEL")
        limited = "BISECTION" if given.get("qcp") else solver or "cvxkl"
    _announce(reason, name_of(solver or "CVXPY's choice of solver"), options)
    keywords = with_limits(limited, given, left) | method | ({"solver": solver} if solver else {})
    # A nonlinear solver starts from the Variables' values.
    with nullcontext() if given.get("nlp") else without_old_values(problem):
        return problem.solve(warm_start=options.warm_start, verbose=options.verbose, **keywords)


def _announce(reason: str | None, solver: str, options: Options) -> None:
    if reason is not None:
        _tell(f"{reason}. Falling back to {solver}.", options)


def _tell(message: str, options: Options) -> None:
    Log(options.verbose).say(message)
    warn(FallbackWarning(message))
