"""`solve(validate=True)`: the answer just written back, beside a second opinion."""

from dataclasses import replace
from typing import Any

from cvxkl._analysis.comparing.answers import run_solver, solver_name, stored_answer
from cvxkl._analysis.comparing.compare import (
    NO_INTEGER_SOLVER,
    Comparison,
    applicable,
    conic_solvers,
)
from cvxkl._errors import warn
from cvxkl._solve.options import CONIC_ONLY, Options, parse


def validate(problem: Any, options: Options) -> None:
    """Keep the comparison in `extra_stats["validation"]`, and warn unless the two agree."""
    if problem.solver_stats is None:  # as after the bisection of `qcp=True`
        warn(UserWarning("Validation was not possible: CVXPY kept no record of the solve."))
        return
    answer = stored_answer(problem, options)
    if problem.is_mixed_integer() and options.solver is None and answer.native:
        if not (others := conic_solvers(problem)):
            warn(UserWarning(f"Validation was not possible. {NO_INTEGER_SOLVER}"))
            return
        options = replace(options, solver=others[0])
    second = run_solver(problem, _second_opinion(problem, options, answer.solver))
    comparison = Comparison(problem, [answer, second], options.stopping.time_limit, [])
    stats = problem.solver_stats
    extra = stats.extra_stats
    if not isinstance(extra, dict):
        extra = {} if extra is None else {"solver": extra}
    stats.extra_stats = {**extra, "validation": comparison}
    if not comparison.agree:
        outcome = "failed" if comparison._answered > 1 or comparison.wrong else "was not possible"
        warn(UserWarning(f"Validation {outcome}. {comparison}"))


def _second_opinion(problem: Any, options: Options, first: str) -> Options:
    """The conic solver; or, if the answer is already its own, some other solver."""
    limit = options.stopping.time_limit
    # `max_iters` counts the first solver's iterations, which say nothing of the second's.
    stopping = parse(time_limit=limit).stopping
    solver = options.solver or "CLARABEL"
    conic = replace(options, algorithm="conic", solver=solver, verbose=False, stopping=stopping)
    if solver_name(conic) != first:
        return conic
    modes = {mode: True for mode in CONIC_ONLY[:3] if options.passed_on.get(mode)}
    if not modes and applicable(problem)[0]:
        return parse(fallback=False, time_limit=limit)
    other = next((name for name in conic_solvers(problem) if name != first), first)
    return parse("conic", solver=other, time_limit=limit, **modes)
