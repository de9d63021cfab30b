"""The package's exceptions and warnings."""

import inspect
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cvxpy as cp


class NotRecognizedError(cp.SolverError):
    """The problem is not one that cvxkl, or the algorithm asked for, can take."""


class UnforeseenError(NotRecognizedError):
    """The problem is declined because of a bug in cvxkl. The user has been warned already."""


class OutOfTimeError(Exception):
    """Ends a search of many solves at its deadline. It never reaches the user."""


class FallbackWarning(UserWarning):
    """The problem went to a conic solver. The message says why."""


def warn(warning: Warning) -> None:
    """Issue a warning at the caller's own line, outside cvxkl and CVXPY."""
    frame, level = inspect.currentframe(), 1
    ours = "cvxkl", "cvxpy", "contextlib"
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def unforeseen(error: Exception) -> UnforeseenError:
    """Ask for a bug report, and return the error with which to decline the problem."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    reason = (
        f"cvxkl met an unexpected error on this problem: {error!r}, "
        f"at line {place.lineno} of {Path(place.filename).name}"
    )
    request = f"Please report this bug, with the model and CVXPY's version ({cp.__version__})."
    warn(FallbackWarning(f"{reason}. It leaves the problem to CVXPY's own solvers. {request}"))
    return UnforeseenError(reason)


@contextmanager
def declining_on_bugs() -> Iterator[None]:
    """Other errors pass, since a user's signal handler may raise one to stop a long solve."""
    try:
        yield
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise unforeseen(error) from error
