"""Solves that an analysis makes for its own sake, of which the user should see nothing."""

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxkl._solve.options import Options
from cvxkl._solve.pipeline import solve_with


def solve_quietly(problem: cp.Problem, options: Options) -> None:
    """Overwrites the Variables: if they are the user's, call it under `preserved`."""
    if options.algorithm == "conic":
        # An analysis wants the answer of the solver that it asked, not of one that stepped in.
        options = replace(options, fallback=False)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        solve_with(problem, options)
