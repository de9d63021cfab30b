"""Oracles that owe nothing to cvxkl: tight Clarabel, and KKT conditions through CVXPY."""

import os
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import rel_entr

import cvxkl

TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11, "max_iter": 500}


def data_path(name):
    """A file of the reference data, or a skip."""
    folder = os.environ.get("CVXKL_DATA")
    if not folder or not (Path(folder) / name).exists():
        pytest.skip("set CVXKL_DATA to the folder of reference data")
    return Path(folder) / name


def solve_natively(problem, status="optimal", **options):
    """Solve, and assert that one of our own algorithms gave the expected status."""
    value = cvxkl.solve(problem, fallback=False, **options)
    assert problem.solver_stats.solver_name.startswith("CVXKL_")
    assert problem.status == status
    return value


def snapshot(problem):
    """Copies of the variables' values and of the duals."""
    values = [np.array(variable.value, float) for variable in problem.variables()]
    return values, [np.array(constraint.dual_value, float) for constraint in problem.constraints]


def solve_tightly(problem, enough=("optimal",)):
    """Solve by Clarabel at its tightest useful tolerance, and return the optimal value."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for step in (0.99, 0.8, 0.5):  # shorter steps get past its stalls on exponential cones
            try:
                problem.solve(solver="CLARABEL", warm_start=False, max_step_fraction=step, **TIGHT)
            except cp.SolverError:
                continue
            if problem.status in enough:
                break
    assert problem.solver_stats.solver_name == "CLARABEL"
    assert problem.status in ("optimal", "optimal_inaccurate")
    return problem.solution.opt_val


def _second_order(node, fixed):
    """The expression with each entropy in its Taylor form at the variables' present values.

    Entries that have all but vanished have no such form, and are held by constraints in `fixed`.
    """
    if node.is_constant() or not node.args:
        return node
    if not isinstance(node, cp.entr | cp.rel_entr | cp.kl_div):
        return node.copy([_second_order(arg, fixed) for arg in node.args])
    zeros = np.zeros(node.shape)
    x, prior = node.args[0] + zeros, zeros + (node.args[1].value if node.args[1:] else 1.0)
    at = np.where(prior > 0, np.maximum(x.value, 0.0), 0.0)
    free = at > 1e-10 * at.max()
    if not free.all():
        fixed.append(cp.multiply(~free, x - at) == 0)
    move, size = cp.multiply(free, x - at), np.where(free, at, 1.0)
    taylor = rel_entr(at, prior) + cp.multiply(np.log(size / np.where(free, prior, 1.0)) + 1, move)
    taylor += cp.square(cp.multiply((2 * size) ** -0.5, move))
    if isinstance(node, cp.kl_div):
        return taylor + prior - x
    return -taylor if isinstance(node, cp.entr) else taylor


def solve_and_polish(problem):
    """As `solve_tightly`, for tests that go on to compare weights or duals.

    On exponential cones, Clarabel's weights are off by up to the square root of its gap, and by
    an amount that depends on the CPU. A Newton step, in which it solves the objective's quadratic
    model under the same constraints, squares that error.
    """
    solve_tightly(problem, enough=("optimal", "optimal_inaccurate"))
    fixed = []
    objective = type(problem.objective)(_second_order(problem.objective.expr, fixed))
    for variable in problem.variables():  # with values, CVXPY fails on a fractional sum_largest
        variable.value = None
    return solve_tightly(cp.Problem(objective, problem.constraints + fixed))


def assert_matches_clarabel(problem, weights=1e-6, duals=1e-4, **options):
    """Solve both ways and compare. `duals=None` is for models whose duals are not unique."""
    expected = solve_and_polish(problem)
    theirs = snapshot(problem)
    value = solve_natively(problem, **options)
    assert value == pytest.approx(expected, rel=1e-6, abs=1e-8)
    for tolerance, ours, reference in zip((weights, duals), snapshot(problem), theirs):
        for mine, other in zip(ours, reference) if tolerance else ():
            assert mine.shape == other.shape
            scale = max(1.0, np.abs(other).max(initial=0.0))
            np.testing.assert_allclose(mine, other, rtol=0, atol=tolerance * scale)


def assert_kkt(problem, tol=1e-6):
    """Check the stored answer through CVXPY's own expressions.

    Stationarity is tested without gradients, so kinks need no care: Clarabel must be unable to
    lower the Lagrangian within a box around the answer.
    """
    sense = -1 if isinstance(problem.objective, cp.Maximize) else 1
    lagrangian = cp.sum(sense * problem.objective.expr)
    scale = max(1.0, abs(problem.value))
    assert problem.objective.value == pytest.approx(problem.value, rel=1e-9, abs=1e-10)
    for constraint in problem.constraints:
        kind = type(constraint).__name__
        expression = -constraint.expr if kind == "NonNeg" else constraint.expr
        dual = np.reshape(constraint.dual_value, constraint.shape)
        size = max(
            1.0,
            *(np.abs(np.nan_to_num(a.value, posinf=0, neginf=0)).max() for a in constraint.args),
        )
        assert np.max(constraint.violation()) <= tol * size, constraint
        if kind not in ("Equality", "Zero"):
            assert (dual >= 0).all(), constraint
            assert np.abs(dual * np.where(dual > 0, expression.value, 0)).sum() <= tol * scale, (
                constraint
            )
        if dual.any():
            lagrangian = lagrangian + cp.sum(cp.multiply(dual, expression))

    at_answer = float(lagrangian.value)
    answer = {variable: variable.value.copy() for variable in problem.variables()}
    reach = {v: max(np.abs(x).max(), 1e-3) for v, x in answer.items()}
    box = [side for v, x in answer.items() for side in (v <= x + reach[v], v >= x - reach[v])]
    # An atom's domain binds even if its constraint has no price.
    box += [edge for row in problem.constraints for edge in row.expr.domain if edge.is_dcp()]
    lowest = solve_tightly(cp.Problem(cp.Minimize(lagrangian), box))
    # Clarabel may report less than its point attains. That stands only if the point is off an edge.
    with np.errstate(all="ignore"):
        lowest = attained if np.isfinite(attained := float(lagrangian.value)) else lowest
    for variable, value in answer.items():
        variable.save_value(value)
    assert at_answer - lowest <= tol * scale
