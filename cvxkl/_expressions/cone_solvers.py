"""Which of CVXPY's solvers can take an entropy."""

import cvxpy as cp
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC


def exponential_cone_solvers(installed: tuple[str, ...]) -> list[str]:
    """Leaves out the wrappers of other solvers, for derivatives and for integers."""
    return [
        name
        for name in installed
        if name in SOLVER_MAP_CONIC
        and name not in ("DIFFCP", "ECOS_BB")
        and cp.ExpCone in SOLVER_MAP_CONIC[name].SUPPORTED_CONSTRAINTS
    ]


def is_known_solver(name: str) -> bool:
    return name in cp.settings.SOLVERS or name in SOLVER_MAP_CONIC
