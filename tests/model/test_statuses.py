"""`optimal` and `infeasible` are proofs, and a limit is neither."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import softmax

import cvxkl
import stress
from benchmarks.stress_case import is_infeasible, is_optimal, lagrangian_bound
from benchmarks.stress_families import FAMILIES, generate, infeasible
from benchmarks.stress_run import verdict
from cvxkl._canon.cache import memory, recognise
from cvxkl._model.certificate import certify
from cvxkl._model.check import check
from cvxkl._solvers.rays import mended
from support import solve_natively

TOL = 1e-9


def seeds_of(family, count):
    return [FAMILIES.index(family) + len(FAMILIES) * number for number in range(count)]


def checked(model, x, y):
    with np.errstate(all="ignore"):
        return check(model, x, y, TOL)


def solved_tilt(n=50):
    rng = np.random.default_rng(0)
    b, X, w = softmax(rng.normal(size=n)), rng.normal(size=(n, 3)), cp.Variable(n)
    rows = [cp.sum(w) == 1, X.T @ (w - b) == 0.1, w <= 0.8 * b.max(), cp.norm1(w - b) <= 0.17]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, b)), rows)
    solve_natively(problem)
    return problem, memory(problem).solved


@pytest.mark.parametrize("n", [50, 200_000])
def test_the_check_refuses_every_kind_of_wrong_answer(n):
    _, solved = solved_tilt(n)
    model, x, y = solved.model, solved.x, solved.y
    assert checked(model, x, y).passes(TOL)
    assert checked(model, x * (1 - 1e-7), y).primal > TOL
    assert not checked(model, x, y * 1.01).passes(TOL)
    assert not checked(model, np.append(x[:-1], np.nan), y).passes(TOL)
    assert not checked(model, np.append(x[:-1], -1e-300), y).passes(TOL)


def test_the_check_refuses_a_feasible_point_that_is_not_the_best():
    w, b = cp.Variable(3), np.array([0.5, 0.3, 0.2])
    model = recognise(cp.Problem(cp.Minimize(cvxkl.kl(w, b)), [cp.sum(w) == 1])).model
    assert checked(model, b, np.array([-1.0])).passes(TOL)
    nearby = b + np.array([1e-4, -1e-4, 0])
    verdict = checked(model, nearby, np.array([-1.0]))
    assert verdict.primal <= TOL
    assert verdict.gap * (1 + verdict.objective) >= cvxkl.kl(nearby, b).value > TOL


def test_a_variable_at_zero_in_a_row_of_tiny_entries_is_not_left_there():
    w, z = cp.Variable(3), cp.Variable(2, bounds=[-1, 2])
    objective = cp.Minimize(cp.sum(cp.kl_div(w, 1.0)) + cp.sum(z))
    problem = cp.Problem(objective, [cp.sum(z) + 1e-17 * cp.sum(w) >= -5])
    assert solve_natively(problem) == pytest.approx(-2)


def test_no_direction_proves_a_feasible_model_infeasible():
    _, solved = solved_tilt()
    rays = np.random.default_rng(0).normal(size=(200, solved.model.m))
    with np.errstate(all="ignore"):
        assert not any(
            certify(solved.model, mended(solved.model, y), 0.0) for y in [solved.y, *rays]
        )


@pytest.mark.parametrize("seed", seeds_of(infeasible, 12))
def test_the_duals_of_an_infeasible_model_are_a_farkas_certificate(seed):
    case = generate(seed)
    problem = case.problem()
    assert solve_natively(problem, "infeasible") == np.inf
    assert problem.variables()[0].value is None
    bound, rounding = lagrangian_bound(case, None)
    assert bound > rounding


@pytest.mark.parametrize("limit", [{"max_iters": 1}, {"time_limit": 1e-9}])
@pytest.mark.parametrize("seed", seeds_of(infeasible, 2))
def test_a_limit_is_not_a_proof(seed, limit):
    with pytest.warns(UserWarning, match="Solution may be inaccurate"):
        solve_natively(generate(seed).problem(), "user_limit", **limit)


def test_a_quick_slice_of_the_stress_run(capsys):
    assert stress.main(["--quick"]) == 0
    ours = capsys.readouterr().out.splitlines()[-1].split()[1:5]
    assert ours == ["120", "0", "0", "0"]


@pytest.mark.parametrize("seed", [538, 689, 929, 956, 1014, 1750, 5776, 6964])
def test_models_on_which_plain_newton_zigzags(seed):
    assert verdict(seed).name == "right"


def test_the_stress_judge_catches_wrong_answers():
    case = generate(0)
    problem = case.problem()
    solve_natively(problem)
    w = problem.variables()[0].value
    assert is_optimal(case, w)
    assert not is_infeasible(case)
    assert not is_optimal(case, w * (1 + 1e-4))
    case.prior = case.prior[::-1]
    assert not is_optimal(case, w)


def test_an_answer_that_rounding_leaves_undecided_is_kept_and_called_inaccurate():
    w, prior = cp.Variable(3), np.array([0.5, 0.3, 0.2])
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, prior) + 1e12 * cp.sum(w)), [cp.sum(w) == 1])
    with pytest.warns(UserWarning, match="rounding"):
        problem.solve(method="cvxkl")
    assert problem.status == "optimal_inaccurate"
    assert problem.solver_stats.solver_name.startswith("CVXKL")
    np.testing.assert_allclose(w.value, prior, rtol=1e-3)


@pytest.mark.parametrize("size", [1.0, 1e-200, 1e200])
@pytest.mark.parametrize("limit", [0.1, -0.1])
def test_the_length_of_a_ray_has_no_bearing_on_what_it_proves(limit, size):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.norm1(x - [1, 2, 3]) <= limit])
    with np.errstate(all="ignore"):
        proof = certify(recognise(problem).model, [np.array([size])], 1e-9)
    assert (proof is not None) == (limit < 0)
