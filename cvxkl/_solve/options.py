"""The options of `solve`, checked before anything is touched."""

import difflib
import numbers
from dataclasses import dataclass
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
    "warm_start",
    "verbose",
)
# With any of these set, CVXPY reads the problem by other rules, or needs its own solver.
CONIC_ONLY = ("gp", "qcp", "nlp", "requires_grad")
_CVXPY = (
    *CONIC_ONLY,
    "bibtex",
    "enforce_dpp",
    "ignore_dpp",
    "canon_backend",
    "solver_verbose",
    "use_quad_obj",
    "accept_unknown",
)


@dataclass(frozen=True)
class Options:
    algorithm: str
    fallback: bool
    solver: Any
    validate: bool
    stopping: StoppingCriteria
    warm_start: bool
    verbose: bool
    # For CVXPY and the conic solver.
    passed_on: dict[str, Any]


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
    **passed_on: Any,
) -> Options:
    names = ("auto", *ALGORITHMS, "conic")
    _require(
        "algorithm", algorithm, isinstance(algorithm, str) and algorithm in names, f"one of {names}"
    )
    flags = {
        "fallback": fallback,
        "validate": validate,
        "warm_start": warm_start,
        "verbose": verbose,
    }
    for name, flag in flags.items():
        _require(name, flag, isinstance(flag, int | np.bool_) and flag in (0, 1), "True or False")
    _require("tol", tol, is_number(tol) and 0 < tol < 1, "a number between 0 and 1")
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
    solver = _solver(solver)
    if solver == "CLARABEL":
        _refuse_unknown(passed_on)
    limits = StoppingCriteria(float(tol), None if max_iters is None else int(max_iters), time_limit)
    return Options(
        algorithm,
        bool(fallback),
        solver,
        bool(validate),
        limits,
        bool(warm_start),
        bool(verbose),
        passed_on,
    )


def is_number(value: Any) -> bool:
    return type(value) is float or (isinstance(value, numbers.Real) and not isinstance(value, bool))


def _require(name: str, value: Any, holds: Any, wanted: str) -> None:
    if not holds:
        raise ValueError(f"The option `{name}` must be {wanted}; got {value!r}.")


def _solver(solver: Any) -> Any:
    if solver is None:
        return "CLARABEL"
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
    return (*_OURS, *_CVXPY, *theirs)


def _refuse_unknown(options: dict[str, Any]) -> None:
    for name in options:
        if name not in _known():
            close = difflib.get_close_matches(name, _known(), n=1)
            hint = (
                f"Did you mean `{close[0]}`?" if close else f"cvxkl's own are {', '.join(_OURS)}."
            )
            raise TypeError(f"`{name}` is not an option of cvxkl, CVXPY or Clarabel. {hint}")
