"""`cumsum`: a triangle of ones where the runs are short, and a recurrence where they are long."""

import cvxpy as cp
import numpy as np
import pytest

import cvxkl
from cvxkl._canon.cache import recognise
from cvxkl._model.check import check
from support import assert_kkt, solve_natively, solve_tightly


def dominated(n, power=1.3):
    """The distribution function stays under a convex curve, and so follows it."""
    p, curve = cp.Variable(n), (np.arange(1, n + 1) / n) ** power
    rules = [cp.sum(p) == 1, cp.cumsum(p)[:-1] <= curve[:-1]]
    return cp.Problem(cp.Minimize(cvxkl.kl(p, 1 / n)), rules), p, np.diff(curve, prepend=0)


@pytest.mark.parametrize("n", [30, 400, 20_000])
def test_a_distribution_function_follows_its_convex_cap(n):
    problem, p, expected = dominated(n)
    solve_natively(problem)
    np.testing.assert_allclose(p.value.cumsum(), expected.cumsum(), atol=1e-8)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("shape", [(12, 5), (200, 3), (3, 200), (1, 200)])
def test_running_sums_of_a_table_match_clarabel(shape, axis):
    rng = np.random.default_rng(0)
    prior, tilt = rng.uniform(0.5, 1.5, shape), rng.normal(size=shape)
    x, room = cp.Variable(shape), cp.Parameter(nonneg=True)
    rules = [cp.abs(cp.cumsum(x - prior, axis)) <= room]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(x, prior) + cp.multiply(tilt, x))), rules)
    for room.value in (0.5, 0.8):
        solve_natively(problem)
        value, found, dual = problem.value, x.value, rules[0].dual_value
        assert np.abs((found - prior).cumsum(axis)).max() <= room.value * (1 + 1e-8)
        solve_tightly(problem, ("optimal", "optimal_inaccurate"))
        assert value == pytest.approx(problem.value, rel=1e-6)
        np.testing.assert_allclose(dual, rules[0].dual_value, atol=2e-3)


def test_a_running_sum_of_convex_terms_is_a_limit():
    n = 160
    p, budget = cp.Variable(n), 0.002 * np.arange(1, n + 1)
    gain = np.random.default_rng(1).normal(size=n)
    rules = [cp.sum(p) == 1, cp.cumsum(cp.abs(p - 1 / n)) <= budget]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(p, 1 / n) - gain @ p), rules)
    solve_natively(problem)
    value = problem.value
    solve_tightly(problem, ("optimal", "optimal_inaccurate"))
    assert value == pytest.approx(problem.value, rel=1e-6)


@pytest.mark.parametrize("algorithm", ["auto", "newton", "interior", "ipf", "dykstra", "proxgrad"])
def test_every_algorithm_takes_a_long_running_sum(algorithm):
    n = 300
    p = cp.Variable(n)
    rules = [cp.sum(p) == 1, cp.sum(cp.cumsum(p)) == 0.4 * n]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(p, 1 / n)), rules)
    solve_natively(problem, algorithm=algorithm)
    assert_kkt(problem)


@np.errstate(all="ignore")
def test_the_check_adds_up_the_residuals_of_a_recurrence():
    n, tol = 1000, 1e-9
    p = cp.Variable(n)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(p, 1 / n))), [cp.cumsum(p) <= 2])
    model, weights, y = recognise(problem).model, np.full(n, 1 / n), np.zeros(n)
    sums = weights.cumsum()
    assert check(model, np.append(weights, sums), y, tol).passes(tol)
    # Each sum is within the tolerance of the one before it.
    drifting = np.append(weights, sums * (1 + 0.1 * tol * np.arange(n)))
    assert not check(model, drifting, y, tol).passes(tol)
