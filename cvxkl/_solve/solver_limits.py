"""`time_limit` and `max_iters` in the words and units of each of CVXPY's solvers."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from cvxkl._errors import warn
from cvxkl._solvers.driver import StoppingCriteria

# Several solvers read a time limit of zero as none.
_SHORTEST = 1e-3
_LARGEST_INT = 2**31 - 1


class _Names(NamedTuple):
    """A solver's settings. It may have one limit on iterations for each of its methods."""

    time: str | None
    iterations: tuple[str, ...]
    # The keyword whose dictionary holds the settings, if they are not keywords themselves.
    inside: str | None = None
    from_seconds: Callable[[float], float] = float


def _milliseconds(seconds: float) -> int:
    return min(math.ceil(1000 * seconds), _LARGEST_INT)


_SOLVERS = {
    "CBC": _Names("maximumSeconds", ("maxNumIteration",)),
    "CLARABEL": _Names("time_limit", ("max_iter",)),
    "COPT": _Names("TimeLimit", ("BarIterLimit",)),
    "COSMO": _Names("time_limit", ("max_iter",)),
    "CPLEX": _Names(
        "timelimit", ("simplex.limits.iterations", "barrier.limits.iteration"), "cplex_params"
    ),
    "CUCLARABEL": _Names(None, ()),
    "CUOPT": _Names("time_limit", ("iteration_limit",)),
    "CVXOPT": _Names(None, ("max_iters",)),
    "DAQP": _Names(None, ("iter_limit",)),
    "DIFFCP": _Names("time_limit_secs", ("max_iters",)),
    "ECOS": _Names(None, ("max_iters",)),
    "ECOS_BB": _Names(None, ("mi_max_iters",)),
    "GLOP": _Names("time_limit_sec", ()),
    "GLPK": _Names("tm_lim", ("it_lim",), "glpk", _milliseconds),
    "GLPK_MI": _Names("tm_lim", (), None, _milliseconds),
    "GUROBI": _Names("TimeLimit", ("IterationLimit", "BarIterLimit")),
    "HIGHS": _Names(
        "time_limit", ("simplex_iteration_limit", "ipm_iteration_limit", "qp_iteration_limit")
    ),
    "IPOPT": _Names("max_wall_time", ("max_iter",)),
    "KNITRO": _Names("maxtime", ("maxit",)),
    "MOREAU": _Names("time_limit", ("max_iter",)),
    "MOSEK": _Names(
        "MSK_DPAR_OPTIMIZER_MAX_TIME",
        ("MSK_IPAR_INTPNT_MAX_ITERATIONS", "MSK_IPAR_SIM_MAX_ITERATIONS"),
        "mosek_params",
    ),
    "MPAX": _Names(None, ("iteration_limit",)),
    "NAG": _Names("Time Limit", ("SOCP Iteration Limit", "LPIPM Iteration Limit"), "nag_params"),
    "OSQP": _Names("time_limit", ("max_iter",)),
    "PDCS": _Names("time_limit_secs", ()),
    "PDLP": _Names("time_limit_sec", ()),
    "PIQP": _Names(None, ("max_iter",)),
    "PROXQP": _Names(None, ("max_iter",)),
    "QOCO": _Names(None, ("max_iters",)),
    "QPALM": _Names("time_limit", ("max_iter",)),
    "SCIP": _Names("limits/time", (), "scip_params"),
    "SCIPY": _Names("time_limit", ("maxiter",), "scipy_options"),
    "SCS": _Names("time_limit_secs", ("max_iters",)),
    "SDPA": _Names(None, ("maxIteration",)),
    "UNO": _Names("time_limit", ("max_iterations",)),
    "XPRESS": _Names("maxtime", ("lpiterlimit", "bariterlimit"), None, math.ceil),
    # CVXPY's bisection for `qcp=True`, which passes nothing on to its solver.
    "BISECTION": _Names(None, ("max_iters",)),
}
# Any other solver gets them as plain `solve` would pass them.
_AS_GIVEN = _Names("time_limit", ("max_iters",))


def name_of(solver: Any) -> str:
    return solver if isinstance(solver, str) else solver.name()


def _names(solver: Any) -> _Names:
    # A user's own solver may be a subclass of one of CVXPY's.
    kinds = [name_of(solver).upper(), *(kind.__name__ for kind in type(solver).__mro__)]
    return next((_SOLVERS[kind] for kind in kinds if kind in _SOLVERS), _AS_GIVEN)


def has_time_limit(solver: Any) -> bool:
    return _names(solver).time is not None


def with_limits(solver: Any, settings: dict[str, Any], left: StoppingCriteria) -> dict[str, Any]:
    """A copy of `settings` with the limits added. One given in the solver's own words is kept."""
    names = _names(solver)
    limits: dict[str, Any] = {}
    if left.time_limit is not None:
        if names.time:
            limits[names.time] = names.from_seconds(max(left.time_limit, _SHORTEST))
        else:
            _warn_of_no_setting(solver, "time_limit")
    if left.max_iters is not None:
        limits |= dict.fromkeys(names.iterations, min(left.max_iters, _LARGEST_INT))
        if not names.iterations:
            _warn_of_no_setting(solver, "max_iters")
    # CVXPY's interfaces edit the dictionaries that they are given.
    settings = {k: copy.copy(v) if isinstance(v, dict) else v for k, v in settings.items()}
    if names.inside and limits:
        limits = {key: value for key, value in limits.items() if key not in settings}
        return settings | {names.inside: limits | settings.get(names.inside, {})}
    return limits | settings


def _warn_of_no_setting(solver: Any, option: str) -> None:
    name = name_of(solver).replace("BISECTION", "The bisection of `qcp=True`")
    warn(UserWarning(f"{name} has no setting for `{option}`, and runs without that limit."))
