"""KL-bounded steps on a differentiable objective, within guardrails."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.arguments import require_problem
from cvxkl._expressions.gradient import Differentiated
from cvxkl._solve.options import is_number, parse
from cvxkl._trust_region.descent import Descent
from cvxkl._trust_region.guardrails import Guardrails
from cvxkl._trust_region.start import checked_start, distribution
from cvxkl._trust_region.trail import Trail


def trust_region(
    problem: cp.Problem, start: Any, radius: float, *, tol: float = 1e-8, max_iters: int = 10_000
) -> Trail:
    """Improve a distribution in steps that each move it by at most `radius` in KL.

    A step is the exponential tilt along the centred gradient that keeps the constraints, and is
    accepted only if the objective improves. The result is an iterator of accepted steps, each
    with `x`, `value`, `kl`, `step_size`, `predicted_gain`, `actual_gain` and `rejections`. Once
    it is exhausted, its `converged` and `message` say why, and the problem holds the end point.

    Parameters
    ----------
    problem
        Its objective is any differentiable expression of one Variable, DCP or not. Its
        constraints are the guardrails, and must be ones that cvxkl recognises.
    start
        Nonnegative values for that Variable, within the guardrails. Steps keep their total.
    radius
        The limit on `kl(new, old)` for each step.
    tol
        The run ends when the gain that the gradient still offers is this small, relatively.
    max_iters
        The run ends after this many steps.

    Raises
    ------
    ValueError
        If `start` breaks a guardrail, or has a zero where the objective needs mass.
    NotRecognizedError
        If a constraint cannot serve as a guardrail.
    """
    require_problem(problem, "trust_region")
    if not (is_number(radius) and 0 < radius < np.inf):
        raise ValueError(f"`radius` must be a positive number, such as 0.01; got {radius!r}.")
    limits = parse(tol=tol, max_iters=max_iters).stopping
    variable = distribution(problem)
    with np.errstate(all="ignore"):
        x = checked_start(start, variable)
        objective = Differentiated(problem.objective.expr)
        guardrails = Guardrails(problem, variable, x)
        return Trail(problem, Descent(objective, guardrails, float(radius), limits))
