"""The package's exception and warnings."""

import inspect
import warnings

import cvxpy as cp


class NotRecognizedError(cp.SolverError):
    """The problem is not one that cvxkl, or the algorithm asked for, can take."""


class FallbackWarning(UserWarning):
    """The problem went to a conic solver. The message says why."""


def warn(warning: Warning) -> None:
    """Issue a warning at the caller's own line, outside cvxkl and CVXPY."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("cvxkl", "cvxpy"):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
