"""A solved Problem looks as it does after one of CVXPY's own solvers."""

import cvxpy as cp
import numpy as np
import pytest

import cvxkl
from support import (
    assert_matches_clarabel,
    snapshot,
    solve_and_polish,
    solve_natively,
    solve_tightly,
)

PRIOR = np.array([0.4, 0.3, 0.2, 0.1])
SCORES = np.array([1.0, -0.5, 2.0, 0.3])
MATRIX = np.array([SCORES, [0.2, 1.0, -1.0, 0.5]])


def simple():
    w = cp.Variable(4)
    return w, cp.Problem(cp.Minimize(cvxkl.kl(w, PRIOR)), [cp.sum(w) == 1, SCORES @ w == 0.9])


FORMS = {
    "reflected": lambda w: 0.9 == SCORES @ w,  # noqa: SIM300
    "constant on the left": lambda w: cp.Constant(0.9) == SCORES @ w,
    "parameter on the left": lambda w: cp.Parameter(value=0.9) == SCORES @ w,
    "zero": lambda w: cp.Zero(0.9 - SCORES @ w),
    "nonneg": lambda w: cp.NonNeg(MATRIX @ w - 0.35),
    "nonpos": lambda w: cp.NonPos(0.35 - MATRIX @ w),
    "scaled caps": lambda w: 3 * w <= 1.05,
    "negated caps": lambda w: -2 * w >= -0.7,
    "scaled rows": lambda w: -(MATRIX @ w) / 7 <= -0.05,
    "length one": lambda w: MATRIX[:1] @ w >= 0.9,
    "one by one": lambda w: cp.reshape(SCORES @ w, (1, 1), order="F") >= 0.9,
    "matrix": lambda w: cp.reshape(w, (2, 2), order="F") <= np.array([[0.35, 0.15], [1, 1]]),
    "broadcast": lambda w: w[0] <= np.array([0.5, 0.3]),
    "both sides": lambda w: w[:2] <= w[2:] + 0.1,
    "band": lambda w: cp.abs(MATRIX @ w - 0.3) <= 0.2,
    "norm": lambda w: cp.norm(w - 0.25) <= 0.1,
    "sum of squares": lambda w: cp.sum_squares(w - 0.25) <= 0.01,
    "sum of square": lambda w: cp.sum(cp.square(w - 0.25)) <= 0.01,
    "quadratic form": lambda w: 2 * cp.quad_form(w, np.eye(4) + 0.1) + w[0] <= 1.05,
    "largest": lambda w: cp.max(w) <= 0.35,
    "smallest": lambda w: cp.min(w) >= 0.15,
}


@pytest.mark.filterwarnings(r"ignore:\s*Explicitly invoking")
@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("form", FORMS)
def test_duals_have_cvxpys_sign_shape_and_type(form, sense):
    w = cp.Variable(4)
    objective = cp.Minimize(cvxkl.kl(w, PRIOR)) if sense > 0 else cp.Maximize(-cvxkl.kl(w, PRIOR))
    constraint = FORMS[form](w)
    problem = cp.Problem(objective, [cp.sum(w) == 1, constraint])
    solve_tightly(problem)
    is_array = isinstance(constraint.dual_value, np.ndarray)
    assert_matches_clarabel(problem)
    assert np.abs(constraint.dual_value).max() > 1e-3
    assert isinstance(constraint.dual_value, np.ndarray if is_array else float)


@pytest.mark.parametrize(
    "cone",
    [
        lambda w: cp.SOC(cp.Constant(0.1), w - 0.25),
        lambda w: cp.SOC(w[3], 2 * (MATRIX @ w) - 0.7),
        lambda w: cp.SOC(np.array([0.07, 0.09]), cp.reshape(w, (2, 2), order="F") - 0.25),
        lambda w: cp.SOC(w[2:] / 3, cp.reshape(w, (2, 2), order="F") - 0.25, axis=1),
    ],
)
def test_cone_duals_are_a_pair(cone):
    w = cp.Variable(4)
    constraint = cone(w)
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, PRIOR)), [cp.sum(w) == 1, constraint])
    expected, theirs = solve_and_polish(problem), constraint.dual_value
    assert solve_natively(problem) == pytest.approx(expected, rel=1e-6)
    for mine, other in zip(constraint.dual_value, theirs, strict=True):
        assert mine.shape == other.shape
        np.testing.assert_allclose(mine, other, atol=1e-4)


@pytest.mark.parametrize(("atom", "dual"), [(cp.rel_entr, -1.0), (cp.kl_div, 0.0)])
def test_the_budgets_dual_depends_on_the_atom(atom, dual):
    w = cp.Variable(4)
    budget = cp.sum(w) == 1
    solve_natively(cp.Problem(cp.Minimize(cp.sum(atom(w, PRIOR))), [budget]))
    assert budget.dual_value == pytest.approx(dual, abs=1e-8)


def test_a_constraint_listed_twice_reports_half():
    _, problem = simple()
    solve_natively(problem)
    target = problem.constraints[1]
    whole = target.dual_value
    solve_natively(cp.Problem(problem.objective, [*problem.constraints, target]))
    assert target.dual_value == pytest.approx(whole / 2)


def test_value_status_and_statistics():
    w, problem = simple()
    value = problem.solve(method="cvxkl", algorithm="newton")
    assert type(value) is np.float64
    assert value == problem.value == problem.solution.opt_val
    assert value == pytest.approx(problem.objective.value, rel=1e-12)
    assert problem.status == problem.solution.status == "optimal"
    np.testing.assert_array_equal(problem.solution.primal_vars[w.id], w.value)
    stats = problem.solver_stats
    assert stats.solver_name == "CVXKL_NEWTON"
    assert min(stats.num_iters, stats.solve_time, stats.setup_time, problem.compilation_time) > 0
    assert max(stats.extra_stats[key] for key in ("primal_residual", "gap")) <= 1e-9


def test_the_value_is_the_objective_at_the_answer_under_soft_targets():
    w = cp.Variable(4)
    cost = cvxkl.kl(w, PRIOR) + cp.norm1(MATRIX @ w - 0.4) + cp.norm(MATRIX @ w)
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1])
    assert solve_natively(problem) == problem.objective.value


@pytest.mark.parametrize("sense", [1, -1])
def test_an_infeasible_problem_has_an_infinite_value_and_no_weights(sense):
    w, feasible = simple()
    solve_natively(feasible)
    objective = feasible.objective if sense > 0 else -feasible.objective
    problem = cp.Problem(objective, [cp.sum(w) == 1, SCORES @ w == 3])
    assert solve_natively(problem, status="infeasible") == sense * np.inf
    assert w.value is None
    budget, target = (constraint.dual_value for constraint in problem.constraints)
    assert (budget + target * SCORES).min() >= -1e-12 and budget + 3 * target < 0


@pytest.mark.parametrize("literal", [True, False])
def test_literal_constraints_count(literal):
    _, problem = simple()
    problem = cp.Problem(problem.objective, [*problem.constraints, literal])
    solve_natively(problem, status="optimal" if literal else "infeasible")


def test_a_limit_on_iterations_warns_and_still_sets_values():
    w, problem = simple()
    with pytest.warns(UserWarning, match="^Solution may be inaccurate"):
        solve_natively(problem, status="user_limit", algorithm="newton", max_iters=1)
    assert problem.value == pytest.approx(problem.objective.value)
    assert w.value is not None and problem.constraints[1].dual_value is not None


def test_results_are_not_overwritten_by_a_later_solve():
    w, target = cp.Variable(4), cp.Parameter(2, value=[0.9, 0.1])
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, PRIOR)), [cp.sum(w) == 1, MATRIX @ w == target])
    solve_natively(problem)
    held, copies = [w.value, problem.constraints[1].dual_value], snapshot(problem)
    target.value = [0.8, 0.0]
    solve_natively(problem)
    np.testing.assert_array_equal(held[0], copies[0][0])
    np.testing.assert_array_equal(held[1], copies[1][1])


def test_cvxpys_backward_does_not_return_an_earlier_gradient():
    _, problem = simple()
    problem._solver_cache["DIFFCP"] = {}
    solve_natively(problem)
    with pytest.raises(ValueError, match="requires_grad"):
        problem.backward()


def test_verbose_prints_the_route_and_the_iterations(capsys):
    _, problem = simple()
    solve_natively(problem, algorithm="newton")
    assert not capsys.readouterr().out
    solve_natively(problem, algorithm="newton", verbose=True, warm_start=False)
    lines = capsys.readouterr().out.splitlines()
    assert "4 variables and 2 rows" in lines[0] and "because" in lines[1]
    assert lines[2].split()[:3] == ["newton", "iteration", "objective"] and "optimal" in lines[-1]
    figures = np.array([line.split() for line in lines[3:-1]], float)
    assert list(figures[:, 0]) == list(range(problem.solver_stats.num_iters + 1))
    assert figures[-1, 1] == pytest.approx(problem.value, rel=1e-6)
    assert figures[0, 2:].max() > 1e-3 and figures[-1, 2:].max() <= 1e-9


def test_cvxpys_own_keywords_are_accepted():
    _, problem = simple()
    problem.solve("CLARABEL", False, False, method="cvxkl", ignore_dpp=True, tol_feas=1e-7)
    assert problem.solver_stats.solver_name.startswith("CVXKL_")
    problem.solve(method="cvxkl", solver_path=["CLARABEL"])
    assert problem.solver_stats.solver_name.startswith("CVXKL_")


def test_dpp_is_needed_only_if_it_is_enforced():
    w, prior = cp.Variable(4), cp.Parameter(4, pos=True, value=PRIOR)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(w)) + cp.log(prior) @ w), [cp.sum(w) == 1])
    solve_natively(problem)
    np.testing.assert_allclose(w.value, PRIOR)
    with pytest.raises(cp.error.DPPError):
        problem.solve(method="cvxkl", enforce_dpp=True)


def test_the_users_index_array_may_change_after_the_model_is_written():
    w, names = cp.Variable(4), np.array([0, 1])
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, PRIOR)), [cp.sum(w) == 1, w[names] <= 0.2])
    names[:] = [2, 3]
    solve_natively(problem)
    np.testing.assert_array_equal(w.value[:2], 0.2)


def test_a_weight_that_underflows_leaves_cvxpys_objective_finite():
    """The last weight is about 1e-320, and its ratio to its prior rounds to zero."""
    w, prior = cp.Variable(3), np.full(3, 1e6)
    cost = cp.sum(cp.kl_div(w, prior)) + np.array([0.0, 0.0, 751.0]) @ w
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(w) == 2e6])
    assert solve_natively(problem) == pytest.approx(1e6)
    assert problem.objective.value == pytest.approx(1e6)
