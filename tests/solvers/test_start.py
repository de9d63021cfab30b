"""A cold start from which Newton's method needs no other algorithm's help."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import rel_entr, softmax

import cvxkl
from support import solve_natively


@pytest.mark.parametrize("non_members", [0, 50])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("radius", [0.01, 0.3])
def test_newton_finds_the_least_mean_in_a_kl_ball(radius, unit, non_members):
    rng = np.random.default_rng(0)
    prior, cost = rng.dirichlet(np.ones(300)), rng.normal(size=300)
    prior[:non_members] = 0.0
    prior /= prior.sum()

    def tilt(steepness):
        tilted = prior * softmax(-steepness * cost)
        return tilted / tilted.sum()

    exact = tilt(brentq(lambda t: rel_entr(tilt(t), prior).sum() - radius, 0, 10))
    w = cp.Variable(300)
    problem = cp.Problem(
        cp.Minimize(unit * cost @ w), [cp.sum(w) == 1, cvxkl.kl(w, prior) <= radius]
    )
    solve_natively(problem)
    assert problem.solver_stats.solver_name == "CVXKL_NEWTON"
    np.testing.assert_allclose(w.value, exact, rtol=1e-6)


def test_several_budgets_need_no_step():
    rng = np.random.default_rng(0)
    prior, alpha, totals = rng.dirichlet(np.ones(50)), rng.normal(size=(3, 50)), [1.3, 0.3, 2.0]
    w = cp.Variable((3, 50))
    cost = sum((t + 1) * cvxkl.kl(w[t], prior) - alpha[t] @ w[t] for t in range(3))
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(w, axis=1) == totals])
    solve_natively(problem, algorithm="newton")
    assert problem.solver_stats.num_iters == 0
    tilted = softmax(np.log(prior) + alpha / np.c_[1:4], axis=1)
    np.testing.assert_allclose(w.value, tilted * np.c_[totals], rtol=1e-9)


def test_a_warm_start_lets_go_of_a_variance_limit_that_no_longer_binds():
    """The factor exposures owe their curvature to that limit's multiplier."""
    rng, w, limit = np.random.default_rng(0), cp.Variable(200), cp.Parameter()
    prior, loadings = rng.dirichlet(np.full(200, 3.0)), 0.05 * rng.normal(size=(4, 200))
    variance = cp.sum_squares(loadings @ (w - prior)) + 0.1 * cp.sum_squares(w - prior)
    cost = 0.02 * cvxkl.kl(w, prior) - 0.01 * rng.normal(size=200) @ w
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, variance <= limit])
    for limit.value in (2e-5, 1e-3):
        solve_natively(problem)
        assert (problem.constraints[1].dual_value > 0) == (limit.value < 1e-4)
    # Ten steps that get nowhere would come before a fresh start.
    assert problem.solver_stats.num_iters < 10
