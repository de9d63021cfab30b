"""The two functions with which a model is written and solved."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.comparing import validation
from cvxkl._analysis.provenance import note_axes
from cvxkl._solve.options import parse
from cvxkl._solve.pipeline import solve_with


def kl(w: Any, b: Any) -> cp.Expression:
    """The KL divergence `sum(w * log(w / b))`, as a scalar CVXPY expression.

    `b` is a scalar, or has the shape of `w`. Lists, arrays, pandas objects (taken by position)
    and Parameters all work. Shapes that `cp.rel_entr` would broadcast raise `ValueError`.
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
    **solver_options: Any,
) -> Any:
    """Solve a CVXPY problem and return its value; the same as `problem.solve(method="cvxkl")`.

    Parameters
    ----------
    solver
        The conic solver of the fallback and of `validate`. Clarabel by default.
    warm_start
        Start from this problem's last optimum.
    verbose
        Print the route and an iteration log.
    algorithm
        "auto", "newton", "ipf", "dykstra", "proxgrad", "mirror" or "conic".
    fallback
        Hand what cvxkl cannot solve to `solver`, with a `FallbackWarning`. If False, raise
        `NotRecognizedError` for what is not recognised, and report the status of the rest.
    validate
        Also solve by `solver`, keep the comparison in `solver_stats.extra_stats["validation"]`,
        and warn if the two disagree.
    tol
        The bound on scaled residuals and on the relative duality gap.
    max_iters, time_limit
        Limits on each algorithm's iterations, and on seconds.
    solver_options
        Passed to CVXPY and the conic solver.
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
        **solver_options,
    )
    value = solve_with(problem, options)
    if options.validate:
        validation.validate(problem, options)
    return value
