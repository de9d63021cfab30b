"""KL-bounded steps on a differentiable objective, within guardrails."""

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxkl._analysis.arguments import require_problem
from cvxkl._expressions.gradient import Differentiated
from cvxkl._solve.options import is_number, parse
from cvxkl._trust_region.descent import Descent
from cvxkl._trust_region.guardrails import Guardrails
from cvxkl._trust_region.run import TrustRegionRun
from cvxkl._trust_region.start import checked_start, distribution


def trust_region(
    problem: cp.Problem,
    start: ArrayLike,
    radius: float,
    *,
    tol: float = 1e-8,
    max_iters: int = 10_000,
) -> TrustRegionRun:
    """Improve a distribution in steps that each move it by at most `radius` in KL.

    A step is the exponential tilt along the centred gradient that keeps the constraints, and is
    accepted only if the objective improves.

    Parameters
    ----------
    problem
        Its objective is any differentiable expression of one Variable, DCP or not. Its
        constraints are the guardrails, and must be ones that cvxkl recognises.
    start
        Nonnegative values for that Variable, within the guardrails. Steps keep their total.
    radius
        The most that `kl(new, old)` may be in one step.
    tol
        The run ends when the gain that the gradient still offers is this small, relatively.
    max_iters
        The run ends after this many steps.

    Returns
    -------
    TrustRegionRun
        An iterator of `TrustRegionStep`, computed as you iterate. Once it is exhausted, its
        `converged` and `message` say why, and the problem holds the end point.

    Raises
    ------
    ValueError
        If `start` breaks a guardrail, or has a zero where the objective needs mass.
    NotRecognizedError
        If a constraint cannot serve as a guardrail.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvxkl
    >>> p = cp.Variable(3, nonneg=True)
    >>> problem = cp.Problem(cp.Maximize(p @ [1, 2, 3]), [cp.sum(p) == 1, p <= 0.6])
    >>> run = cvxkl.trust_region(problem, [0.5, 0.3, 0.2], radius=0.1)
    >>> round(next(run).kl, 6)
    0.1
    >>> last = list(run)[-1]
    >>> run.converged, problem.status, last.x.round(4).tolist()
    (True, 'optimal', [0.0, 0.4, 0.6])
    """
    require_problem(problem, "trust_region")
    if not (is_number(radius) and 0 < radius < np.inf):
        raise ValueError(f"`radius` must be a positive number, such as 0.01; got {radius!r}.")
    stopping = parse(tol=tol, max_iters=max_iters).stopping
    variable = distribution(problem)
    with np.errstate(all="ignore"):
        x = checked_start(start, variable)
        objective = Differentiated(problem.objective.expr)
        guardrails = Guardrails(problem, variable, x)
        return TrustRegionRun(problem, Descent(objective, guardrails, float(radius), stopping))
