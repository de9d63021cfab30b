"""Solving through one of CVXPY's conic solvers."""

from typing import Any

from cvxkl._solve.options import Options

# What each solver calls its limit on seconds.
TIME_LIMITS = {"CLARABEL": "time_limit", "SCS": "time_limit_secs"}


def solve_conic(problem: Any, options: Options, spent: float = 0.0) -> Any:
    """Solve by `options.solver`, within what is left of the time limit."""
    settings, limits = dict(options.passed_on), options.stopping
    name = options.solver if isinstance(options.solver, str) else None
    if limits.time_limit is not None and name in TIME_LIMITS:
        settings.setdefault(TIME_LIMITS[name], max(limits.time_limit - spent, 1e-3))
    if options.algorithm == "conic" and limits.max_iters is not None:
        settings.setdefault("max_iter" if name == "CLARABEL" else "max_iters", limits.max_iters)
    # These modes pick their own solver, unless the user named one.
    own_choice = name == "CLARABEL" and (settings.get("requires_grad") or settings.get("nlp"))
    return problem.solve(
        solver=None if own_choice else options.solver,
        verbose=options.verbose,
        # Clarabel's warm start only keeps the last call's settings, such as its time limit.
        warm_start=options.warm_start and name != "CLARABEL",
        **settings,
    )
