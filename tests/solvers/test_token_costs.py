"""A coefficient that is next to nothing gives the answer that zero gives."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxkl
from support import assert_kkt, assert_matches_clarabel, solve_natively

N, SCENARIOS = 40, 80


def tail_limited(charged, token, seed):
    rng = np.random.default_rng(seed)
    returns = rng.normal(0, 0.04, (SCENARIOS, N)) + rng.normal(0, 0.03, (SCENARIOS, 1))
    prior, other = rng.dirichlet(np.full(N, 3), 2)
    w, named = cp.Variable(N), cp.Variable()
    buy, sell = cp.Variable(N, nonneg=True), cp.Variable(N, nonneg=True)
    trading = [w == 0.7 * prior + 0.3 * other + buy - sell, named <= 1.5]
    rules = {
        "turnover": [*trading, named == cp.sum(buy + sell)],
        "fee": [named == rng.uniform(0, 0.1, N) @ w],
        "largest weight": [w <= named],
        "objective": [*trading, named == cp.sum(buy + sell)],
    }[charged]
    in_objective = charged == "objective"
    losses = (0 if in_objective else token * named) - returns @ w
    level, excess = cp.Variable(), cp.Variable(SCENARIOS, nonneg=True)
    tail = level + cp.sum(excess) / 8 <= 0.9 * np.sort(-returns @ prior)[-8:].mean()
    rules += [cp.sum(w) == 1, excess >= losses - level, tail]
    return cp.Problem(cp.Minimize(cvxkl.kl(w, prior) + in_objective * token * named), rules), w


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("token", [1e-9, 1e-12])
@pytest.mark.parametrize("charged", ["turnover", "fee", "largest weight", "objective"])
def test_a_token_cost_changes_nothing(charged, token, seed):
    free, expected = tail_limited(charged, 0.0, seed)
    # With no cost, the trades and the named amount are not unique.
    assert_matches_clarabel(free, weights=None, duals=None)
    problem, w = tail_limited(charged, token, seed)
    solve_natively(problem)
    assert_allclose(w.value, expected.value, atol=1e-6)


@pytest.mark.parametrize("dust", [1e-12, 1e-17, 1e-100])
def test_dust_between_two_slacks_changes_nothing(dust):
    def solved(mix):
        w, slack = cp.Variable(4), cp.Variable(2, nonneg=True)
        floors = np.array([[1, 2, 3, 4], [1, 0, 0, 1]]) @ w + mix @ slack >= [3, 0.6]
        cost = cvxkl.kl(w, np.full(4, 0.25)) + 0.1 * cp.sum(slack)
        return solve_natively(cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, floors]))

    assert solved(np.eye(2) + dust) == pytest.approx(solved(np.eye(2)), rel=1e-8)


def test_a_mixture_of_narrow_bells_whose_tails_vanish():
    grid, w, mix = np.linspace(0, 1, N), cp.Variable(N), cp.Variable(6, nonneg=True)
    bells = np.exp(-50 * (grid[:, None] - np.linspace(0, 1, 6)) ** 2)
    rules = [w == bells @ mix, cp.sum(w) == 1, grid @ w == 0.6]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, np.full(N, 1 / N))), rules)
    assert_matches_clarabel(problem, duals=None)


@pytest.mark.parametrize("seed", range(3))
def test_shortfalls_in_dollars_are_faint_in_their_rows_and_still_get_a_size(seed):
    rng = np.random.default_rng(seed)
    returns, w = rng.normal(0, 0.02, (SCENARIOS, N)), cp.Variable(N)
    level, excess = cp.Variable(), cp.Variable(SCENARIOS, nonneg=True)
    limit = 0.9e7 * np.sort(-returns.mean(axis=1))[-8:].mean()
    rules = [excess >= -1e7 * (returns @ w) - level, level + cp.sum(excess) / 8 <= limit]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, np.full(N, 1 / N))), [cp.sum(w) == 1, *rules])
    solve_natively(problem, algorithm="interior", max_iters=25)
    assert rules[1].expr.value == pytest.approx(0, abs=1e-6 * limit)


@pytest.mark.parametrize("seed", range(3))
def test_a_token_return_beside_a_semivariance(seed):
    """The weights' prices come from the scenarios, and are hundreds of times their returns."""
    rng, w = np.random.default_rng(seed), cp.Variable(400)
    scenarios = 0.01 * (rng.normal(size=(50, 400)) + rng.normal(size=(50, 1)))
    cost = 5 * cp.sum_squares(cp.neg(scenarios @ w)) - 1e-4 * rng.normal(size=400) @ w
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, w >= 0, w <= 0.0125])
    solve_natively(problem, algorithm="interior", max_iters=50)
    assert_kkt(problem)
