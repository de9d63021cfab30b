"""Models whose weights follow from other Variables: funds, sleeves, legs and trades."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxkl
from cvxkl._canon.cache import recognise
from support import assert_kkt, solve_natively, solve_tightly


def fixed_funds(names, count, seed=0):
    """A benchmark, and the holdings of funds that all tilt it along one score."""
    rng = np.random.default_rng(seed)
    benchmark = rng.dirichlet(np.ones(names))
    tilts = np.outer(rng.normal(size=names), rng.uniform(-0.3, 0.6, count))
    funds = benchmark[:, None] * np.exp(tilts + 0.08 * rng.normal(size=(names, count)))
    return benchmark, funds / funds.sum(axis=0)


@pytest.mark.parametrize("algorithm", ["auto", "interior"])
@pytest.mark.parametrize(("names", "count"), [(600, 4), (600, 15), (1700, 10)])
def test_the_mix_of_a_few_funds_that_made_the_benchmark_is_found(names, count, algorithm):
    funds, truth = fixed_funds(names, count)[1], np.random.default_rng(1).dirichlet(np.ones(count))
    mix = cp.Variable(count, nonneg=True)
    problem = cp.Problem(cp.Minimize(cvxkl.kl(funds @ mix, funds @ truth)), [cp.sum(mix) == 1])
    solve_natively(problem, algorithm=algorithm)
    assert_allclose(mix.value, truth, rtol=0, atol=1e-6)


def mixed_funds(benchmark, funds):
    return funds @ cp.Variable(funds.shape[1], nonneg=True)


def sleeves(benchmark, funds):
    return sum(share * cp.Variable(len(benchmark), nonneg=True) for share in (0.2, 0.3, 0.5))


def traded(benchmark, funds):
    buy, sell = (cp.Variable(len(benchmark), nonneg=True) for _ in range(2))
    return benchmark + buy - sell


@pytest.mark.parametrize("weights", [mixed_funds, sleeves, traded])
def test_caps_and_turnover_on_derived_weights_need_no_rows_of_their_own(weights):
    benchmark, funds = fixed_funds(120, 17)
    w, held = weights(benchmark, funds), funds[:, :3].mean(axis=1)
    turnover = cp.norm1(w - held) <= 0.5 * np.abs(benchmark - held).sum()
    rules = [cp.sum(w) == 1, w <= 1.05 * held, turnover]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, benchmark)), rules)
    assert recognise(problem).model.m == 120 + 2
    solve_natively(problem)
    assert rules[1].dual_value.any()
    assert_kkt(problem)


@pytest.mark.parametrize("limited", [False, True])
def test_a_term_that_is_written_before_the_entropy_shares_its_coordinates(limited):
    benchmark, funds = fixed_funds(120, 17)
    w = mixed_funds(benchmark, funds)
    cost, divergence = cp.norm1(w - funds[:, 0]), cvxkl.kl(w, benchmark)
    rules = [cp.sum(w) == 1, *[divergence <= 0.02] * limited]
    problem = cp.Problem(cp.Minimize(cost if limited else 0.1 * cost + divergence), rules)
    assert recognise(problem).model.n == 120 + 17
    solve_natively(problem)
    assert_kkt(problem)


def test_a_kl_ball_round_weights_that_have_no_cost_of_their_own():
    benchmark, funds = fixed_funds(20, 5)
    w, mix = cp.Variable(20), cp.Variable(5, nonneg=True)
    rules = [w == funds @ mix, cp.sum(w) == 1, cvxkl.kl(w, benchmark) <= 1.5]
    assert solve_natively(cp.Problem(cp.Maximize(np.arange(5) @ mix), rules)) == pytest.approx(4)


@pytest.mark.parametrize("seed", range(3))
def test_shares_of_names_that_have_left_the_benchmark_are_all_sold(seed):
    rng = np.random.default_rng(seed)
    (benchmark, held), per_share = rng.dirichlet(np.ones(90), 2), rng.lognormal(-10, 1, 90)
    benchmark[:12] = 0
    buy, sell = cp.Variable(90, nonneg=True), cp.Variable(90, nonneg=True)
    w = cp.multiply(per_share, held / per_share + buy - sell)
    cost = cvxkl.kl(w, benchmark) + 0.003 * per_share @ (buy + sell)
    solve_natively(cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1]))
    assert_allclose(sell.value[:12], (held / per_share)[:12], rtol=1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("hedged", [False, True])
def test_a_weak_entropy_on_weights_that_no_budget_adds_up(hedged, seed):
    benchmark, funds = fixed_funds(100, 4, seed)
    rng, stocks = np.random.default_rng(seed), cp.Variable(100, nonneg=True)
    other = cp.Variable(100 if hedged else 4, nonneg=True)
    if hedged:
        w, total = stocks - other, cp.sum(stocks - other)
        cost = 1e-3 * cvxkl.kl(stocks, benchmark) + rng.uniform(0.002, 0.03, 100) @ other
    else:
        w, total = stocks + funds @ other, cp.sum(stocks) + cp.sum(other)
        cost = 1e-4 * cvxkl.kl(w, benchmark) + 1e-3 * cp.sum(other)
    cost += 0.003 * cp.norm1(stocks - benchmark) - rng.normal(0, 0.005, 100) @ w
    problem = cp.Problem(cp.Minimize(cost), [total == 1, cp.norm1(w - benchmark) <= 0.3])
    assert solve_natively(problem) == pytest.approx(solve_tightly(problem), rel=1e-5)


@pytest.mark.parametrize("algorithm", ["auto", "interior"])
@pytest.mark.parametrize("dense", [False, True])
def test_idle_limits_on_a_net_position_change_nothing(dense, algorithm):
    n, rng = 400, np.random.default_rng(0)
    benchmark, loadings = rng.dirichlet(np.ones(n)), rng.normal(size=(n, 8))
    # The benchmark's exposures are then what rounding leaves of zero.
    loadings -= benchmark @ loadings
    long, short, net, exposure = cp.Variable(n), cp.Variable(n), cp.Variable(n), cp.Variable(8)
    cost = cvxkl.kl(long, 1.3 * benchmark) + cvxkl.kl(short, 0.3 * benchmark)
    cost -= 0.2 * loadings[:, 0] @ (long - short)
    rules = [cp.sum(long) == 1.3, cp.sum(short) == 0.3, net == long - short]
    active, covariance = net - benchmark, 4e-4 * (np.eye(8) + 0.3)
    rules += [net <= 5 * benchmark, cp.norm1(active) <= 10]
    if dense:
        risk = cp.quad_form(active, loadings @ covariance @ loadings.T + 0.1 * np.eye(n))
    else:
        rules.append(exposure == loadings.T @ active)
        risk = cp.quad_form(exposure, covariance) + 0.1 * cp.sum_squares(active)
    solve_natively(cp.Problem(cp.Minimize(cost), [*rules, risk <= 1e-3]), algorithm=algorithm)
    for leg, total, tilt in ((long, 1.3, 0.2), (short, 0.3, -0.2)):
        tilted = benchmark * np.exp(tilt * loadings[:, 0])
        assert_allclose(leg.value, total * tilted / tilted.sum(), rtol=1e-7)


def funds_under_scenarios(seed, returns=None):
    """Limits on CVaR and on the mean absolute deviation, which an even mix just meets."""
    benchmark, funds = fixed_funds(500, 12, seed)
    rng, w = np.random.default_rng(seed), mixed_funds(benchmark, funds)
    drawn = rng.normal(0, 0.05, (300, 500))
    even = drawn @ (funds.mean(axis=1) - benchmark)
    if returns is not None:
        returns.value = drawn
    gains, level = (drawn if returns is None else returns) @ (w - benchmark), cp.Variable()
    tail = level + cp.mean(cp.pos(-gains - level)) / 0.1
    rules = [tail <= cp.cvar(-even, 0.9).value, cp.mean(cp.abs(gains)) <= np.abs(even).mean()]
    cost = cvxkl.kl(w, benchmark) - np.log(funds[:, 0] / funds[:, 1]) @ w
    return cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, *rules])


def test_scenarios_act_on_the_funds_and_not_on_their_names():
    problem = funds_under_scenarios(0)
    assert recognise(problem).model.rows.to_sparse().nnz < 20 * (500 + 2 * 300)
    solve_natively(problem)
    assert problem.constraints[1].dual_value + problem.constraints[2].dual_value > 0
    assert_kkt(problem)


def test_scenarios_on_funds_follow_a_parameter():
    returns = cp.Parameter((300, 500))
    problem = funds_under_scenarios(0, returns=returns)
    before = solve_natively(problem)
    returns.value = 0.8 * returns.value
    assert solve_natively(problem) < before - 1e-6
    assert_kkt(problem)


def test_scenarios_on_funds_take_few_steps():
    """A scenario whose slack rests on its kink is a row on the funds alone."""
    problems = [funds_under_scenarios(seed) for seed in range(6)]
    for problem in problems:
        solve_natively(problem)
    assert sum(problem.solver_stats.num_iters for problem in problems) <= 6 * 32


def test_weights_that_follow_from_a_few_funds_go_to_the_interior_method():
    benchmark, funds = fixed_funds(120, 17)
    w = mixed_funds(benchmark, funds)
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, benchmark)), [cp.sum(w) == 1])
    assert "17 linear variables" in cvxkl.explain(problem).reason
    solve_natively(problem)
    assert problem.solver_stats.solver_name == "CVXKL_INTERIOR"
    assert_kkt(problem)


def plan_in_shares(wealth, growth, periods=8, names=30):
    rng = np.random.default_rng(0)
    prior, price = rng.dirichlet(np.full(names, 2.0)), rng.lognormal(3, 1, names)
    shares, objective, rules = 1e6 * rng.dirichlet(200 * prior) / price, 0, []
    for _ in range(periods):
        trade = cp.Variable(names)
        shares = shares + trade if growth == 1 else growth * shares + trade
        objective += cvxkl.kl(cp.multiply(price, shares) / wealth, prior)
        objective += 1e-8 * price @ cp.abs(trade) - rng.normal(0, 3e-7, names) * price @ shares
        rules += [price @ trade / 1e6 == 0, shares <= 1.3e6 * prior / price]
    return cp.Problem(cp.Minimize(objective), rules), shares


@pytest.mark.parametrize("growth", [1, 1.01])
def test_weights_that_rescale_an_expression_give_that_expression_coordinates(growth):
    problem, _ = plan_in_shares(1e6, growth)
    model = recognise(problem).model
    assert np.count_nonzero(~model.equality) == 0
    assert model.rows.to_sparse().nnz <= 7 * 8 * 30
    solve_natively(problem)
    assert_kkt(problem)


def test_the_scale_of_such_weights_may_be_a_parameter():
    problem, shares = plan_in_shares(wealth := cp.Parameter(pos=True), 1, periods=3)
    for wealth.value in (1e6, 2e6):
        fixed, expected = plan_in_shares(wealth.value, 1, periods=3)
        assert solve_natively(problem) == pytest.approx(solve_natively(fixed), rel=1e-8)
        assert_allclose(shares.value, expected.value, rtol=1e-6)
        assert_kkt(problem)
