"""Our corrections to the EGMU paper (arXiv:2510.24607), each beside the step as printed."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq, minimize
from scipy.special import logsumexp, softmax

import cvxkl
from cvxkl._canon.cache import recognise
from cvxkl._solvers.first_order.layers import layers
from models.targets import build, universe
from support import solve_and_polish, solve_natively


@pytest.mark.parametrize("algorithm", ["newton", "proxgrad"])
def test_the_robust_dual_subtracts_the_support_function(algorithm):
    u, radius = universe("plain", 0, 50, 3), 0.05
    rows = [cp.sum(u.w) == 1, cp.norm(u.raw) <= radius]
    value = solve_natively(
        cp.Problem(cp.Minimize(cvxkl.kl(u.w, u.prior)), rows), algorithm=algorithm
    )

    def dual_optimum(sign):
        def loss(theta):
            support = radius * np.linalg.norm(theta)
            return logsumexp(u.X @ theta, b=u.prior) - theta @ u.t - sign * support

        return -minimize(loss, np.full(3, 0.1), tol=1e-10).fun

    assert dual_optimum(-1) == pytest.approx(value, abs=1e-8)
    assert dual_optimum(+1) > 1.2 * value


def dykstra_until_feasible(prior, rows, ceilings):
    """Algorithm 3 as printed."""
    logs, corrections = np.log(prior), np.zeros(len(rows))
    while (rows @ softmax(logs) > ceilings + 1e-9).any():
        for j, (row, ceiling) in enumerate(zip(rows, ceilings)):
            logs = logs + corrections[j] * row

            def excess(price, logs=logs, row=row, ceiling=ceiling):
                return row @ softmax(logs - price * row) - ceiling

            corrections[j] = brentq(excess, 0, 1e3, xtol=1e-14) if excess(0) > 0 else 0
            logs = logs - corrections[j] * row
    return softmax(logs)


def test_dykstra_stops_on_the_gap_and_not_when_feasible():
    printed_errors = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        prior = rng.dirichlet(np.full(20, 5.0))
        rows = rng.normal(size=20) + 0.4 * rng.normal(size=(4, 20))
        ceilings = rows @ prior - np.sort(rng.uniform(0.2, 0.6, 4))
        w = cp.Variable(20)
        problem = cp.Problem(
            cp.Minimize(cvxkl.kl(w, prior)), [cp.sum(w) == 1, rows @ w <= ceilings]
        )
        solve_and_polish(problem)
        expected = w.value
        solve_natively(problem, algorithm="dykstra")
        np.testing.assert_allclose(w.value, expected, atol=1e-6)
        printed_errors.append(
            np.abs(dykstra_until_feasible(prior, rows, ceilings) - expected).sum()
        )
    assert np.median(printed_errors) > 1e-2


@pytest.mark.parametrize("algorithm", ["newton", "ipf", "dykstra", "proxgrad"])
def test_units_and_redundant_rows_need_no_ridge(algorithm):
    u = universe("plain", 0, 100, 3)
    objective, budget = cp.Minimize(cvxkl.kl(u.w, u.prior)), cp.sum(u.w) == 1
    clean = np.column_stack([u.X, u.dummies[:, 1:]])
    raw = np.column_stack([u.X * [1, 1, 1e9] + [0, 2000, 0], u.dummies, np.ones(u.n)])
    answers, steps = [], []
    for X in (clean, raw):
        problem = cp.Problem(objective, [budget, X.T @ u.w == X.T @ u.inside])
        solve_natively(problem, algorithm=algorithm)
        answers.append(u.w.value)
        steps.append(problem.solver_stats.num_iters)
    np.testing.assert_allclose(*answers, rtol=1e-5)
    assert steps[1] <= 3 * steps[0]

    theta = np.zeros(raw.shape[1])
    for _ in range(200):  # Algorithm 1 with its default ridge
        w = softmax(np.log(u.prior) + raw @ theta)
        covariance = np.cov(raw.T, aweights=w, bias=True)
        ridge = 1e-6 * np.trace(covariance) / len(theta) * np.eye(len(theta))
        theta += np.linalg.solve(covariance + ridge, raw.T @ (u.inside - w))
    assert np.abs(w - answers[0]).sum() > 0.05


def test_dykstra_projects_on_the_whole_box_and_the_whole_turnover_ball():
    for n in (100, 10_000):
        problem = build(["turnover, bands and caps"], n=n)
        solve_natively(problem, algorithm="dykstra")
        assert problem.solver_stats.num_iters < 150
        # However many caps: the budget, four factors, the disjoint sectors at once, and the ball.
        assert len(layers(recognise(problem).model.rows)) == 7
