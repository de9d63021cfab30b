"""The options of `solve`, checked before anything is touched."""

import difflib
import numbers
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np

from cvxkl._solvers.driver import StoppingCriteria
from cvxkl._solvers.routing import ALGORITHMS

_OURS = (
    "algorithm",
    "fallback",
    "solver",
    "validate",
    "tol",
    "max_iters",
    "time_limit",
    "mip_gap",
    "warm_start",
    "verbose",
)
# With any of these set, CVXPY reads the problem by other rules, or needs its own solver.
CONIC_ONLY = ("gp", "qcp", "nlp", "requires_grad")
# With any of these set, CVXPY does more than compile the problem and call one solver once.
OWN_PROCEDURES = ("qcp", "nlp", "requires_grad", "solver_path")
# Keywords that CVXPY takes for itself. It hands any other to the solver.
CVXPY_KEYWORDS = (
    *CONIC_ONLY,
    "bibtex",
    "enforce_dpp",
    "ignore_dpp",
    "canon_backend",
    "solver_path",
    "solver_verbose",
)
# Settings that CVXPY's interface to Clarabel reads, though Clarabel does not.
_INTERFACE_SETTINGS = ("use_quad_obj", "accept_unknown")


@dataclass(frozen=True)
class Options:
    algorithm: str
    fallback: bool
    # A name in capitals, a solver object, or None to leave the choice to the fallback.
    solver: Any
    validate: bool
    stopping: StoppingCriteria
    warm_start: bool
    verbose: bool
    # For CVXPY and the conic solver.
    passed_on: dict[str, Any]
    mip_gap: float = 1e-4

    @property
    def settings(self) -> dict[str, Any]:
        """What is passed on to the solver itself."""
        return {key: value for key, value in self.passed_on.items() if key not in CVXPY_KEYWORDS}

    @property
    def unknown_to_clarabel(self) -> list[str]:
        return [name for name in self.passed_on if name not in _known()]

    def stopping_after(self, spent: float) -> StoppingCriteria:
        """The stopping criteria, with only the time that is left after `spent` seconds."""
        limit = self.stopping.time_limit
        if limit is None:
            return self.stopping
        return replace(self.stopping, time_limit=max(limit - spent, 0.0))


def parse(
    algorithm: Any = "auto",
    fallback: Any = True,
    solver: Any = None,
    validate: Any = False,
    tol: Any = 1e-9,
    max_iters: Any = None,
    time_limit: Any = None,
    warm_start: Any = True,
    verbose: Any = False,
    mip_gap: Any = 1e-4,
    **passed_on: Any,
) -> Options:
    names = ("auto", *ALGORITHMS, "conic")
    _require(
        "algorithm", algorithm, isinstance(algorithm, str) and algorithm in names, f"one of {names}"
    )
    flags = {
        "fallback": fallback,
        "validate": validate,
        # CVXPY takes None for False in its own two.
        "warm_start": False if warm_start is None else warm_start,
        "verbose": False if verbose is None else verbose,
    }
    for name, flag in flags.items():
        _require(name, flag, isinstance(flag, int | np.bool_) and flag in (0, 1), "True or False")
    _require("tol", tol, is_number(tol) and 0 < tol < 1, "a number between 0 and 1")
    _require(
        "mip_gap", mip_gap, is_number(mip_gap) and 0 <= mip_gap < np.inf, "a number, at least 0"
    )
    if max_iters is not None:
        whole = is_number(max_iters) and float(max_iters).is_integer()
        _require("max_iters", max_iters, whole and max_iters >= 0, "a whole number, at least 0")
    if time_limit is not None:
        _require(
            "time_limit",
            time_limit,
            is_number(time_limit) and time_limit >= 0,
            "seconds, at least 0",
        )
    stopping = StoppingCriteria(
        float(tol),
        None if max_iters is None else int(max_iters),
        None if time_limit in (None, np.inf) else float(time_limit),
    )
    options = Options(
        algorithm,
        bool(fallback),
        # The solvers of `nlp=True` have variants, whose names only CVXPY knows.
        solver if passed_on.get("nlp") else _solver(solver),
        bool(validate),
        stopping,
        bool(warm_start),
        bool(verbose),
        passed_on,
        float(mip_gap),
    )
    if options.solver in (None, "CLARABEL") and not any(map(passed_on.get, OWN_PROCEDURES)):
        for name in options.unknown_to_clarabel:
            # With no solver named, it may be a setting of the one that CVXPY picks.
            if options.solver or difflib.get_close_matches(name, _OURS, cutoff=0.8):
                raise unknown_option(name)
    return options


def is_number(value: Any) -> bool:
    return type(value) is float or (isinstance(value, numbers.Real) and not isinstance(value, bool))


def _require(name: str, value: Any, holds: Any, wanted: str) -> None:
    if not holds:
        raise ValueError(f"The option `{name}` must be {wanted}; got {value!r}.")


def _solver(solver: Any) -> Any:
    if solver is None:
        return None
    if not isinstance(solver, str):
        _require("solver", solver, hasattr(solver, "solve_via_data"), "a CVXPY solver or its name")
        return solver
    if solver.upper() != "CLARABEL" and solver.upper() not in installed_solvers():
        raise cp.SolverError(
            f"The solver {solver} is not installed. The option `solver` names the conic fallback, "
            f"one of {', '.join(installed_solvers())}; `algorithm` picks among cvxkl's own."
        )
    return solver.upper()


@cache
def installed_solvers() -> tuple[str, ...]:
    return tuple(cp.installed_solvers())


@cache
def _known() -> tuple[str, ...]:
    settings = clarabel.DefaultSettings()
    theirs = [
        name for name in dir(settings) if name[0] != "_" and not callable(getattr(settings, name))
    ]
    return (*_OURS, *CVXPY_KEYWORDS, *_INTERFACE_SETTINGS, *theirs)


def unknown_option(name: str) -> TypeError:
    close = difflib.get_close_matches(name, _known(), n=1)
    hint = f"Did you mean `{close[0]}`?" if close else f"cvxkl's own are {', '.join(_OURS)}."
    return TypeError(f"`{name}` is not an option of cvxkl, CVXPY or Clarabel. {hint}")
