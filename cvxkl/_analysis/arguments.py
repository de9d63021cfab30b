"""The check on the argument that every analysis takes."""

from typing import Any

import cvxpy as cp


def require_problem(problem: Any, function: str) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(
            f"cvxkl.{function} takes a cvxpy.Problem; got {type(problem).__name__}. "
            "Pass the problem itself, not the value that `solve` returned."
        )
    variables = problem.variables()
    if not variables or any(variable.is_complex() for variable in variables):
        raise ValueError(f"cvxkl.{function} needs a problem with Variables, all of them real.")
