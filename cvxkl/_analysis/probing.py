"""Solves that an analysis makes for its own sake, of which the user should see nothing."""

import warnings

import cvxpy as cp
import numpy as np

from cvxkl._canon.write_back import set_value
from cvxkl._solve.options import Options
from cvxkl._solve.pipeline import solve_with


def solve_quietly(problem: cp.Problem, options: Options) -> None:
    """Overwrites the Variables: if they are the user's, call it under `preserved`."""
    # CVXPY's compilation reads old values, and fails on them under a fractional `sum_largest`.
    for variable in problem.variables():
        set_value(variable, None)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        solve_with(problem, options)
