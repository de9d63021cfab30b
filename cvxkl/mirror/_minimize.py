"""The public entry point: run the descent until the gap is small."""

import numpy as np
from numpy.typing import ArrayLike

from cvxkl.mirror._descent import iterate
from cvxkl.mirror._link import Link
from cvxkl.mirror._numbers import is_finite_number
from cvxkl.mirror._point import Objective
from cvxkl.mirror._result import Result
from cvxkl.mirror._rules import DEFAULT_RULE


def minimize(
    fun: Objective,
    x0: ArrayLike,
    *,
    rule: str = DEFAULT_RULE,
    link: Link | None = None,
    step: float | None = None,
    tol: float = 1e-8,
    max_iters: int = 10_000,
) -> Result:
    """Minimise a differentiable function over ``x >= 0, sum(x) == 1`` by mirror descent.

    Parameters
    ----------
    fun
        Maps a vector of weights to ``(value, gradient)``. It may be matrix-free or noisy.
    x0
        The start, on the simplex. It is not modified.
    rule
        ``"dmd"``, ``"geg"``, ``"eg"``, ``"mmd"`` or ``"dual-mmd"``.
    link
        ``Tsallis(0.25)`` if left out, except that ``"eg"`` always has ``Natural()``.
    step
        A fixed step. If left out, a step is found at each iteration, for any scale of `fun`.
    tol
        Stop once the Frank-Wolfe gap is this fraction of the gap of `x0`.
    max_iters
        Stop after this many steps, with ``converged`` false.

    Returns
    -------
    A result with `x`, `value`, `gap`, `gaps`, `iterations`, `converged` and `message`.

    Raises
    ------
    ValueError
        If an argument is out of range, the link does not suit the rule, or `fun` returns a value
        or gradient that is not finite.
    """
    if not (is_finite_number(tol) and tol >= 0):
        raise ValueError(f"tol must be a nonnegative number, such as 1e-8, not {tol!r}.")
    if not (is_finite_number(max_iters) and max_iters >= 0 and max_iters == int(max_iters)):
        raise ValueError(f"max_iters must be a nonnegative whole number, not {max_iters!r}.")

    gaps: list[float] = []
    for point in iterate(fun, x0, rule=rule, link=link, step=step):
        gaps.append(point.gap)
        if point.gap <= tol * gaps[0]:
            converged, message = True, f"the gap is within {tol:g} of that of x0"
            break
        if point.is_stationary:
            converged, message = True, "the gap is down to the rounding error of the gradient"
            break
        if len(gaps) > max_iters:
            converged, message = False, "max_iters was reached; raise it, or loosen tol"
            break
    else:
        advice = "check the gradient, or loosen tol" if step is None else "try step=None"
        converged, message = False, f"no step makes progress; {advice}"
    iterations = len(gaps) - 1
    return Result(point.x, point.value, point.gap, np.array(gaps), iterations, converged, message)
