"""The two functions with which a model is written and solved."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.comparing import validation
from cvxkl._analysis.outlining.provenance import note_axes
from cvxkl._solve.options import parse
from cvxkl._solve.pipeline import solve_with


def kl(w: Any, b: Any) -> cp.Expression:
    """The KL divergence `sum(w * log(w / b))`, as a scalar CVXPY expression.

    Parameters
    ----------
    w : cvxpy.Expression
        The weights, usually a Variable.
    b : array_like or cvxpy.Expression
        The prior: a scalar, or of the shape of `w`. Lists, arrays, pandas objects (taken by
        position) and Parameters all work.

    Returns
    -------
    cvxpy.Expression
        `cp.sum(cp.rel_entr(w, b))`, which is convex.

    Raises
    ------
    ValueError
        For shapes that `cp.rel_entr` would broadcast.

    Examples
    --------
    >>> import cvxpy as cp, cvxkl
    >>> w = cp.Variable(2)
    >>> w.value = [1.0, 0.0]
    >>> print(f"{cvxkl.kl(w, [0.5, 0.5]).value:.4f}")  # log 2
    0.6931
    """
    w, b = (v if isinstance(v, cp.Expression) else _constant(v) for v in (w, b))
    if b.shape not in ((), w.shape):
        raise ValueError(
            f"kl(w, b) got shapes {w.shape} and {b.shape}. They must be equal, or b a scalar: "
            f"reshape b to {w.shape}."
        )
    return cp.sum(cp.rel_entr(w, b))


def _constant(data: Any) -> cp.Constant:
    # Through NumPy first, because CVXPY would transpose a nested list.
    constant = cp.Constant(np.asarray(data.toarray() if hasattr(data, "toarray") else data, float))
    note_axes(constant, data)
    return constant


def solve(
    problem: cp.Problem,
    solver: Any = None,
    warm_start: bool = True,
    verbose: bool = False,
    *,
    algorithm: str = "auto",
    fallback: bool = True,
    validate: bool = False,
    tol: float = 1e-9,
    max_iters: int | None = None,
    time_limit: float | None = None,
    mip_gap: float = 1e-4,
    **solver_options: Any,
) -> Any:
    """Solve a CVXPY problem and return its value; the same as `problem.solve(method="cvxkl")`.

    Parameters
    ----------
    problem : cvxpy.Problem
        Its status, value, Variables and duals are set as CVXPY's own solvers set them.
    solver : str or solver object, optional
        The solver of the fallback and of `validate`. By default that is Clarabel where it can
        take the problem, and CVXPY's own choice elsewhere.
    warm_start : bool
        Start from this problem's last optimum.
    verbose : bool
        Print the route and an iteration log.
    algorithm : str
        "auto", "newton", "interior", "ipf", "dykstra", "proxgrad", "mirror" or "conic".
    fallback : bool
        Hand what cvxkl cannot solve to `solver`, with a `FallbackWarning`. If False, raise
        `NotRecognizedError` for what is not recognised, and report the status of the rest.
    validate : bool
        Also solve by `solver`, keep the comparison in `solver_stats.extra_stats["validation"]`,
        and warn if the two disagree.
    tol : float
        The bound on the relative error of each row and each variable, and on the relative gap.
    max_iters : int, optional
        The most iterations for each algorithm; with integer Variables, the most nodes.
    time_limit : float, optional
        The most seconds for the whole call, a fallback included.
    mip_gap : float
        With integer Variables, `optimal` means that the value is within this relative gap of a
        proven bound.
    **solver_options
        Passed to CVXPY and to `solver`.

    Returns
    -------
    float
        The optimal value. It is infinite if the problem is infeasible or unbounded.

    Examples
    --------
    >>> import cvxpy as cp, cvxkl
    >>> w = cp.Variable(3)
    >>> objective = cp.Minimize(cvxkl.kl(w, [0.6, 0.3, 0.1]))
    >>> problem = cp.Problem(objective, [cp.sum(w) == 1, w <= 0.5])
    >>> print(f"{cvxkl.solve(problem):.4f}", problem.status, w.value.round(4))
    0.0204 optimal [0.5   0.375 0.125]
    """
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"cvxkl.solve takes a cvxpy.Problem, not a {type(problem).__name__}.")
    options = parse(
        algorithm,
        fallback,
        solver,
        validate,
        tol,
        max_iters,
        time_limit,
        warm_start,
        verbose,
        mip_gap,
        **solver_options,
    )
    value = solve_with(problem, options)
    if options.validate:
        validation.validate(problem, options)
    return value
