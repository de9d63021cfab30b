"""Derivatives of a solution with respect to its Parameters."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxkl._analysis.arguments import (
    parameters_of,
    require_parameter,
    require_problem,
    require_unchanged,
)
from cvxkl._analysis.sensitivities.kinks import Results, differentiate, step_along, step_up
from cvxkl._analysis.sensitivities.solution_map import SolutionMap
from cvxkl._canon.cache import Solved, memory
from cvxkl._canon.write_back import SOLVER_PREFIX
from cvxkl._expressions.evaluation import dense
from cvxkl._model.arrays import Array

_SOLVE = 'Call problem.solve(method="cvxkl")'


def jacobian(problem: cp.Problem, of: cp.Variable | cp.Constraint, wrt: cp.Parameter) -> Array:
    """The derivative of a Variable, or of a constraint's dual, with respect to a Parameter.

    At a kink it warns, and gives the side on which `wrt` increases.

    Parameters
    ----------
    problem : cvxpy.Problem
        Solved to `optimal` by one of cvxkl's own algorithms.
    of : cvxpy.Variable or cvxpy.Constraint
        What responds. A constraint stands for its dual.
    wrt : cvxpy.Parameter
        What moves.

    Returns
    -------
    numpy.ndarray
        Dense, of shape `(of.size, wrt.size)`. Matrices are flattened by columns, as in CVXPY.

    Examples
    --------
    >>> import cvxpy as cp, cvxkl
    >>> w, cap = cp.Variable(3), cp.Parameter(value=0.5)
    >>> problem = cp.Problem(cp.Minimize(cvxkl.kl(w, [0.6, 0.3, 0.1])), [cp.sum(w) == 1, w <= cap])
    >>> value = problem.solve(method="cvxkl")
    >>> print(cvxkl.jacobian(problem, w, cap).ravel().round(4))
    [ 1.   -0.75 -0.25]
    """
    solved = _last_optimum(problem, "jacobian")
    canon, is_dual = solved.canon, isinstance(of, cp.Constraint)
    if not (is_dual or isinstance(of, cp.Variable)):
        raise TypeError(f"`of` must be a Variable or a constraint; got {type(of).__name__}.")
    if not any(of.id == own.id for own in (canon.constraints if is_dual else canon.variables)):
        raise ValueError("`of` is not in this problem. Pass one of its Variables or constraints.")
    require_parameter(problem, wrt, "wrt")
    with np.errstate(all="ignore"):
        return differentiate(
            problem,
            solved,
            lambda at: {wrt.id: at.jacobian(of, wrt)},
            step_up(canon, [wrt]),
            (f"{wrt.name()} increases", f"{wrt.name()} decreases"),
            of if is_dual else None,
        )[wrt.id]


def backward(problem: cp.Problem) -> None:
    """Set each Parameter's `.gradient` from the Variables', as `Problem.backward` does.

    A Variable whose `.gradient` is None counts as all ones. At a kink it warns, and gives the
    side on which the Parameters increase.

    Parameters
    ----------
    problem : cvxpy.Problem
        Solved to `optimal` by one of cvxkl's own algorithms.

    Returns
    -------
    None
        The results are in the Parameters.

    Examples
    --------
    >>> import cvxpy as cp, cvxkl
    >>> w, cap = cp.Variable(3), cp.Parameter(value=0.5)
    >>> problem = cp.Problem(cp.Minimize(cvxkl.kl(w, [0.6, 0.3, 0.1])), [cp.sum(w) == 1, w <= cap])
    >>> value = problem.solve(method="cvxkl")
    >>> w.gradient = [0.0, 1.0, 0.0]
    >>> cvxkl.backward(problem)
    >>> print(f"{cap.gradient:.4f}")
    -0.7500
    """
    solved = _last_optimum(problem, "backward")
    canon, parameters = solved.canon, parameters_of(problem, solved.canon)
    seeds = {v.id: _given(v, "gradient", 1.0).ravel() for v in canon.variables}

    def gradients(at: SolutionMap) -> Results:
        seed = np.zeros(at.canon.model.n)
        for key, values in seeds.items():
            seed[at.canon.columns[key]] = values
        found = at.vjp(seed)
        return {p.id: found.get(p.id, 0.0) + np.zeros(p.shape) for p in parameters}

    sides = ("the Parameters increase", "the Parameters decrease")
    with np.errstate(all="ignore"):
        results = differentiate(problem, solved, gradients, step_up(canon, parameters), sides)
    for parameter in parameters:
        parameter.gradient = results[parameter.id]


def derivative(problem: cp.Problem) -> None:
    """Set each Variable's `.delta` from the Parameters', as `Problem.derivative` does.

    A Parameter whose `.delta` is None stays put. At a kink it warns, and gives the side that the
    deltas point to.

    Parameters
    ----------
    problem : cvxpy.Problem
        Its last solve must have ended `optimal`, without the fallback.

    Returns
    -------
    None
        The results are in the Variables.

    Examples
    --------
    >>> import cvxpy as cp, cvxkl
    >>> w, total = cp.Variable(2), cp.Parameter(value=1.0)
    >>> problem = cp.Problem(cp.Minimize(cvxkl.kl(w, [0.75, 0.25])), [cp.sum(w) == total])
    >>> value = cvxkl.solve(problem)
    >>> total.delta = 0.04
    >>> cvxkl.derivative(problem)
    >>> print(w.delta.round(4))
    [0.03 0.01]
    """
    solved = _last_optimum(problem, "derivative")
    canon = solved.canon
    given = {key: _given(p, "delta", 0.0) for key, (p, _) in canon.parameters.items()}
    deltas = {key: delta for key, delta in given.items() if delta.any()}

    def changes(at: SolutionMap) -> Results:
        return at.canon.values(at.jvp(deltas))

    sides = ("the Parameters move by their deltas", "the Parameters move against their deltas")
    with np.errstate(all="ignore"):
        results = differentiate(problem, solved, changes, step_along(canon, deltas), sides)
    for variable in canon.variables:
        variable.delta = results[variable.id]


def _last_optimum(problem: cp.Problem, function: str) -> Solved:
    """The optimum that the problem now holds, with its reading at the same Parameter values."""
    require_problem(problem, function)
    solved, stats = memory(problem).solved, problem.solver_stats
    if problem.status is None or stats is None:
        raise ValueError(f"The problem has not been solved. {_SOLVE} first.")
    if not str(stats.solver_name).startswith(SOLVER_PREFIX):
        raise ValueError(
            f"The last solve was by {stats.solver_name}, as a fallback or by choice, and "
            f"sensitivities need one of cvxkl's own algorithms. {_SOLVE}; if that falls back, "
            "cvxkl.explain(problem) says why."
        )
    if problem.status != "optimal":
        raise ValueError(
            f"The problem's status is {problem.status}, and only an optimal solution has "
            "derivatives. Solve it to optimality first."
        )
    if solved is None or solved.stats is not stats:
        raise ValueError(f"This copy of the problem has not been solved itself. {_SOLVE} first.")
    require_unchanged(solved)
    with np.errstate(all="ignore"):
        if solved.parameters and not solved.canon.refresh(problem):
            raise ValueError(f"The problem's data have changed since the solve. {_SOLVE} again.")
    return solved


def _given(leaf: Any, attribute: str, default: float) -> Array:
    value = getattr(leaf, attribute, None)
    array = dense(default if value is None else value).astype(float, copy=False)
    if array.ndim and np.squeeze(array).shape != tuple(n for n in leaf.shape if n != 1):
        raise ValueError(
            f"{leaf.name()}.{attribute} has shape {array.shape}. Give it the shape {leaf.shape}."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{leaf.name()}.{attribute} holds NaN or an infinity. Make it finite.")
    return array.reshape(leaf.shape) if array.ndim else np.full(leaf.shape, array)
