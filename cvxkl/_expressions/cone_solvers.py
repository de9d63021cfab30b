"""Which of CVXPY's solvers can take an entropy."""

import warnings
from functools import cache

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


def is_known_solver(name: str) -> bool:
    return name in cp.settings.SOLVERS or getattr(cp, name, None) == name
