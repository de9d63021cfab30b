"""Which of CVXPY's solvers can take an entropy, or integers."""

import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import cvxpy as cp


def exponential_cone_solvers(installed: tuple[str, ...]) -> list[str]:
    """Leaves out the wrappers of other solvers, for derivatives and for integers."""
    return [name for name in installed if name not in ("DIFFCP", "ECOS_BB") and _compiles(name)]


@cache
def _compiles(name: str) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            cp.Problem(cp.Maximize(cp.entr(cp.Variable()))).get_problem_data(name)
    except cp.SolverError:
        return False
    return True


def mixed_integer_solvers(problem: cp.Problem, solvers: tuple[Any, ...]) -> list[Any]:
    """Those that take this problem. CVXPY advises against ECOS_BB, which can be wrong."""
    found = []
    for name in (name for name in solvers if name != "ECOS_BB"):
        with suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
            cp.Problem(problem.objective, problem.constraints).get_problem_data(name)
            found.append(name)
    return found


def is_known_solver(name: str) -> bool:
    return name in cp.settings.SOLVERS or getattr(cp, name, None) == name
