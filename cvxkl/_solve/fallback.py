"""When a problem may go to the conic route, and the reason that the user is given."""

import time
from dataclasses import replace
from typing import Any

import cvxpy as cp

from cvxkl._errors import NotRecognizedError, UnforeseenError
from cvxkl._solve.conic import solve_conic
from cvxkl._solve.options import Options
from cvxkl._solvers.driver import Outcome


def after_declining(
    problem: cp.Problem, options: Options, began: float, reason: NotRecognizedError
) -> Any:
    """Fall back on a problem that cvxkl does not take, or raise if the options forbid that."""
    if options.algorithm != "auto":
        raise NotRecognizedError(f"{reason}. Use algorithm='auto'.") from reason.__cause__
    if not options.fallback:
        remedy = "With fallback=True a conic solver takes it."
        raise NotRecognizedError(f"{reason}. {remedy}") from reason.__cause__
    warned = isinstance(reason, UnforeseenError)
    return solve_conic(problem, options, began, None if warned else str(reason))


def after_stalling(
    problem: cp.Problem, options: Options, outcome: Outcome, setup_time: float
) -> Any:
    """Fall back on a problem that cvxkl's algorithms did not settle."""
    reason = f"cvxkl's {outcome.algorithm} did not converge in {outcome.iterations} iterations"
    if outcome.handed_over:
        reason += f", nor did {' or '.join(outcome.handed_over)}"
    # `max_iters` has been spent on those algorithms.
    options = replace(options, stopping=replace(options.stopping, max_iters=None))
    began = time.perf_counter() - setup_time - outcome.seconds
    return solve_conic(problem, options, began, reason)
