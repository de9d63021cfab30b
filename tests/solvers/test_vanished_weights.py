"""Rows that tie weights which a weak KL term has left at 1e-20 and below."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

import cvxkl
from support import assert_kkt, solve_natively

N = 100


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("limited", [False, True])
def test_two_legs_under_a_norm_of_their_difference(seed, limited):
    """The logarithm of each free weight is its score, with the norm's slope in that."""
    rng, weight = np.random.default_rng(seed), 1e-5
    prior, alpha = rng.dirichlet(np.full(N, 2.0)), 0.02 * rng.normal(size=N)
    long, short = cp.Variable(N), cp.Variable(N)
    cost = weight * (cvxkl.kl(long, prior) + cvxkl.kl(short, prior)) - alpha @ (long - short)
    rows = [cp.sum(long) == 1, cp.sum(short) == 1, long <= 0.1, short <= 0.1]
    if limited:
        rows.append(cp.sum_squares(long - short) <= 0.1)
    else:
        cost += 0.005 * cp.norm(long - short)
    solve_natively(cp.Problem(cp.Minimize(cost), rows))
    net = long.value - short.value
    slope = net * (2 * rows[-1].dual_value if limited else 0.005 / np.linalg.norm(net))
    assert np.maximum(long.value, short.value).min() < 1e-12
    for leg, score, budget in ((long, alpha - slope, rows[0]), (short, slope - alpha, rows[1])):
        logarithm = np.log(prior) + (score - budget.dual_value) / weight - 1
        expected = np.exp(np.minimum(logarithm, np.log(0.1)))
        np.testing.assert_allclose(leg.value, expected, rtol=1e-6, atol=1e-290)


@pytest.mark.parametrize("weight", [1e-6, 1e-8])
def test_a_neutral_book_has_no_budget_in_which_to_lose_such_rows(weight):
    """As the KL term fades, each position is its alpha, shifted and then shrunk by the fee."""
    alpha = 0.02 * np.random.default_rng(0).normal(size=N)
    long, short = cp.Variable(N), cp.Variable(N)
    net, entropy = long - short, cp.sum(cp.kl_div(long, 1) + cp.kl_div(short, 1))
    cost = 0.01 * cp.sum_squares(net) - alpha @ net + 0.002 * cp.sum(long + short)
    solve_natively(cp.Problem(cp.Minimize(cost + weight * entropy), [cp.sum(net) == 0]))

    def positions(price):
        return (alpha - price - np.clip(alpha - price, -0.002, 0.002)) / 0.02

    price = brentq(lambda price: positions(price).sum(), -1, 1)
    np.testing.assert_allclose(net.value, positions(price), atol=1e3 * weight)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("periods", "weight"), [(3, 1e-4), (4, 3e-4), (8, 1e-3)])
def test_a_plan_that_pays_a_fee_and_a_square_on_its_trades(seed, periods, weight):
    """Untraded names tie weights of every size, down to those that underflow."""
    rng, w = np.random.default_rng(seed), cp.Variable((periods, N))
    prior, alpha = rng.dirichlet(np.full(N, 2.0)), 0.02 * rng.normal(size=N)
    alphas, trades = alpha + 0.005 * rng.normal(size=(periods, N)), w[1:] - w[:-1]
    cost = weight * sum(cvxkl.kl(row, prior) for row in w) - cp.sum(cp.multiply(alphas, w))
    cost += 0.002 * cp.sum(cp.abs(trades)) + 0.05 * cp.sum_squares(trades)
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(w, axis=1) == 1, w <= 0.1])
    solve_natively(problem)
    assert_kkt(problem)


@pytest.mark.parametrize("seed", range(3))
def test_accounts_that_share_the_impact_of_their_tiny_purchases(seed):
    """The square's rows read only buys and sells, and no weight."""
    rng, cost, rows, traded = np.random.default_rng(seed), 0, [], 0
    prior, alpha = rng.dirichlet(np.full(N, 3.0)), 0.02 * rng.normal(size=N)
    for held in rng.dirichlet(np.full(N, 3.0), 2) * (np.arange(N) >= 20):
        w, buy, sell = cp.Variable(N), cp.Variable(N, nonneg=True), cp.Variable(N, nonneg=True)
        cost += 1e-5 * cvxkl.kl(w, prior) + 1e-3 * cp.sum(buy + sell) - alpha @ w
        rows += [cp.sum(w) == 1, w == held / held.sum() + buy - sell, w <= 0.04]
        traded += buy - sell
    problem = cp.Problem(cp.Minimize(cost + 0.05 * cp.sum_squares(traded)), rows)
    solve_natively(problem)
    assert_kkt(problem)
