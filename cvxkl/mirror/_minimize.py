"""The public entry point: run the descent until the gap is small."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cvxkl._display.table import Table, Tabular
from cvxkl._model.arrays import Array
from cvxkl.mirror._descent import iterate
from cvxkl.mirror._link import Link
from cvxkl.mirror._numbers import is_finite_number
from cvxkl.mirror._objective import Objective
from cvxkl.mirror._rules import DEFAULT_RULE


@dataclass(frozen=True, eq=False, repr=False)
class MirrorResult(Tabular):
    """The outcome of `minimize`.

    Attributes
    ----------
    x, value
        The last iterate and the objective there.
    gap
        Its Frank-Wolfe gap, in the units of the objective. For a convex objective with an exact
        gradient, `value` is at most this far above the minimum.
    gaps
        The gap of `x0` and of each iterate: ``iterations + 1`` numbers.
    iterations
        The number of steps taken.
    converged
        Whether the gap fell to ``tol * gaps[0]``, or to the rounding error of the gradient.
    message
        Why the run ended.
    """

    x: Array
    value: float
    gap: float
    gaps: Array
    iterations: int
    converged: bool
    message: str

    def _tables(self) -> list[Table]:
        largest = [i for i in np.argsort(-self.x, kind="stable")[:3] if self.x[i] > 0]
        columns = ("converged", "iterations", "value", "gap", "gap at x0", "nonzero weights")
        row = self.converged, self.iterations, self.value, self.gap, self.gaps[0]
        notes = [
            f"Ended because {self.message}.",
            "Largest weights: " + ", ".join(f"x[{i}] = {self.x[i]:.4g}" for i in largest),
        ]
        rows = [(*row, np.count_nonzero(self.x))]
        return [Table("Mirror descent", columns, rows, notes, formats={"value": ".10g"})]


def minimize(
    fun: Objective,
    x0: ArrayLike,
    *,
    rule: str = DEFAULT_RULE,
    link: Link | None = None,
    step: float | None = None,
    tol: float = 1e-8,
    max_iters: int = 10_000,
) -> MirrorResult:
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
    MirrorResult
        The weights, their value and their gap. Check its `converged`: a run that ends short of
        `tol` raises nothing.

    Raises
    ------
    ValueError
        If an argument is out of range, the link does not suit the rule, or `fun` returns a value
        or gradient that is not finite.

    Examples
    --------
    The point of the simplex nearest to a target, with an exact zero:

    >>> import numpy as np
    >>> from cvxkl import mirror
    >>> target = np.array([0.7, 0.5, -0.4])
    >>> def distance(x):
    ...     return (x - target) @ (x - target), 2 * (x - target)
    >>> result = mirror.minimize(distance, np.full(3, 1 / 3))
    >>> result.converged, result.x.round(6).tolist()
    (True, [0.6, 0.4, 0.0])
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
    return MirrorResult(
        point.x, point.value, point.gap, np.array(gaps), iterations, converged, message
    )
