"""The interior-point method gives all that Newton's method does, down to exact bounds and kinks."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import rel_entr, softmax

import cvxkl
from models.analysis import index, long_short, plan, tilt
from models.random_trees import assert_certificate
from support import assert_kkt, assert_matches_clarabel, solve_natively


def solve(problem, status="optimal", **options):
    value = solve_natively(problem, status, algorithm="interior", **options)
    assert problem.solver_stats.solver_name == "CVXKL_INTERIOR"
    return value


def test_the_weights_value_and_duals_of_an_exponential_tilt():
    m, theta = index(), np.array([0.4, -0.3, 0.1])
    best = softmax(np.log(m.b) + m.X @ theta)
    exposures = m.X.T @ m.w == m.X.T @ best
    assert solve(m.problem(m.budget, exposures)) == pytest.approx(rel_entr(best, m.b).sum())
    assert_allclose(m.w.value, best, rtol=1e-7)
    assert_allclose(exposures.dual_value, -theta, rtol=1e-6)
    assert m.budget.dual_value == pytest.approx(np.log(m.b @ np.exp(m.X @ theta)) - 1)


def within(measure, limit):
    m = index()
    objective = cp.Minimize(cvxkl.kl(m.w, m.b) - m.X[:, 0] @ m.w)
    return cp.Problem(objective, [m.budget, measure(m) <= limit])


MODELS = {
    "bands, caps and turnover": lambda: tilt().tilted,
    "three periods": lambda: plan().planned,
    "long and short": lambda: long_short().book,
    "a ball": lambda: within(lambda m: cp.norm(m.w - m.b), 0.05),
    "a variance": lambda: within(lambda m: cp.sum_squares(m.X.T @ (m.w - m.b)), 0.04),
    "a KL ball": lambda: within(lambda m: cvxkl.kl(m.w, m.held), 0.1),
    "the largest five": lambda: within(lambda m: cp.sum_largest(m.w, 5), 0.2),
}


@pytest.mark.parametrize("name", MODELS)
def test_weights_and_duals_match_clarabel(name):
    problem = MODELS[name]()
    assert_matches_clarabel(problem, algorithm="interior")
    assert problem.solver_stats.solver_name == "CVXKL_INTERIOR"


def test_capped_and_untraded_names_are_exact():
    m = tilt()
    solve(m.tilted)
    for mark in (1.5 * m.b, m.held):
        close = np.isclose(m.w.value, mark, rtol=1e-6, atol=0)
        assert close.any() and (m.w.value[close] == mark[close]).all()
    assert not m.caps.dual_value[m.w.value < 1.5 * m.b].any()


def test_a_warm_start_takes_fewer_steps_to_the_same_answer():
    turnover = cp.Parameter(value=0.25)
    warm, cold = tilt(turnover=turnover), tilt(turnover=0.251)
    solve(warm.tilted)
    turnover.value = 0.251
    assert solve(warm.tilted, warm_start=True) == pytest.approx(solve(cold.tilted))
    assert warm.tilted.solver_stats.num_iters < cold.tilted.solver_stats.num_iters
    assert_allclose(warm.w.value, cold.w.value, rtol=1e-6)
    assert_kkt(warm.tilted)


@pytest.mark.parametrize(
    "build",
    [
        lambda: tilt(turnover=0.1).tilted,
        lambda: within(lambda m: cp.sum_largest(m.w, 5), 0.08),
        lambda: within(lambda m: cp.norm(m.w), 0.12),
    ],
    ids=["turnover", "the largest five", "a ball"],
)
def test_infeasibility_comes_with_a_certificate(build):
    problem = build()
    assert solve(problem, "infeasible") == np.inf
    assert_certificate(problem)


@pytest.mark.parametrize("limit", [{"time_limit": 0}, {"max_iters": 1}], ids=str)
@pytest.mark.parametrize("algorithm", ["auto", "newton", "interior"])
def test_a_limit_gives_user_limit_and_spoils_no_later_solve(algorithm, limit):
    m = plan()
    with pytest.warns(UserWarning, match="Solution may be inaccurate"):
        solve_natively(m.planned, "user_limit", algorithm=algorithm, **limit)
    assert m.planned.solver_stats.num_iters <= limit.get("max_iters", 0)
    assert np.isfinite(m.w.value).all()
    solve_natively(m.planned, algorithm=algorithm, time_limit=1e6)
    assert_kkt(m.planned)


def test_no_fallback_starts_once_the_time_is_spent():
    problem = plan().planned
    with pytest.warns(UserWarning, match="Solution may be inaccurate"):
        problem.solve(method="cvxkl", time_limit=0)
    assert problem.status == "user_limit"
    assert problem.solver_stats.solver_name.startswith("CVXKL_")


def largest_trades(shift, seed=4):
    """Four periods under a penalty on the largest trade. A large shift makes some weights tiny."""
    rng = np.random.default_rng(seed)
    b, X = rng.dirichlet(np.full(40, 3.0)), rng.normal(size=(40, 3))
    weights = [cp.Variable(40) for _ in range(4)]
    cost = sum(cvxkl.kl(w, b) + cp.norm_inf(w - v) for v, w in zip([b, *weights], weights))
    rules = [cp.sum(w) == 1 for w in weights] + [X.T @ (w - b) >= shift for w in weights]
    return cp.Problem(cp.Minimize(cost), rules)


@pytest.mark.parametrize("shift", [0.3, 1.0])
def test_a_penalty_on_the_largest_trade_between_periods(shift):
    problem = largest_trades(shift)
    assert cvxkl.explain(problem).algorithm == "interior"
    solve_natively(problem)
    assert_kkt(problem)


def test_an_impossible_row_with_no_entries_is_proved_infeasible_at_once():
    given = largest_trades(0.3)
    impossible = np.zeros(40) @ given.variables()[0] <= -0.1
    problem = cp.Problem(given.objective, [*given.constraints, impossible])
    solve(problem, "infeasible")
    assert problem.solver_stats.num_iters == 0
    assert_certificate(problem)


def scenario_risk(kind, losses):
    count, level = losses.size, cp.Variable()
    if kind == "mean absolute deviation":
        return cp.norm1(losses) / count
    if kind == "largest losses":
        return cp.sum_largest(losses, count // 20) / (count // 20)
    return level + cp.sum(cp.pos(losses - level)) / (count // 20)


@pytest.mark.parametrize("kind", ["mean absolute deviation", "largest losses", "CVaR by pos"])
def test_a_limit_over_many_scenarios_takes_few_steps(kind):
    m, rng = index(300), np.random.default_rng(0)
    returns = rng.standard_t(5, (400, 1)) * rng.uniform(0.5, 1.5, 300) + rng.normal(size=(400, 300))
    losses = -0.01 * returns @ m.b
    now = np.abs(losses).mean() if kind.startswith("mean") else np.sort(losses)[-20:].mean()
    problem = m.problem(m.budget, scenario_risk(kind, -0.01 * returns @ m.w) <= 0.92 * now)
    solve(problem, max_iters=40)
    assert_kkt(problem)


@pytest.mark.parametrize("periods", [8, 12])
def test_a_long_transition_with_a_divergence_only_at_its_end(periods):
    m, rng = index(200), np.random.default_rng(0)
    before, cost, rules = m.held, 0, []
    for w in (cp.Variable(200, nonneg=True) for _ in range(periods)):
        cost += 20 * cp.sum_squares(w - before) - 0.2 * rng.normal(size=200) @ w
        rules += [cp.sum(w) == 1, cp.norm1(w - before) <= 0.15]
        before = w
    problem = cp.Problem(cp.Minimize(cost + cvxkl.kl(before, m.b)), rules)
    solve(problem, max_iters=80)
    assert_kkt(problem)


@pytest.mark.parametrize("seed", range(3))
def test_named_losses_under_two_cvar_limits_take_few_steps(seed):
    m, rng = index(200), np.random.default_rng(seed)
    returns = rng.standard_t(5, (500, 1)) * rng.uniform(0.5, 1.5, 200) + rng.normal(size=(500, 200))
    losses, now = cp.Variable(500), np.sort(-0.01 * returns @ m.b)
    limits = [losses == -0.01 * returns @ m.w]
    for tail in (50, 25):
        level = cp.Variable()
        limits.append(level + cp.sum(cp.pos(losses - level)) / tail <= 0.9 * now[-tail:].mean())
    problem = m.problem(m.budget, m.w <= 10 * m.b, *limits)
    solve(problem, max_iters=40)
    assert_kkt(problem)


@pytest.mark.parametrize("seed", range(3))
def test_trades_far_from_the_only_divergence_get_sizes_like_the_nearer_ones(seed):
    """Each period's trades add up to the rounding of `1 - sum(held)`, which is no size either."""
    m, rng = index(30), np.random.default_rng(seed)
    before, cost, rules = m.held, 0, []
    for _ in range(12):
        w, trade, cash = cp.Variable(30, nonneg=True), cp.Variable(30), cp.Variable(nonneg=True)
        cost += rng.choice([0, 10]) * cp.sum_squares(trade) - 0.2 * rng.normal(size=30) @ w
        rules += [w == before + trade, cp.sum(trade) + cash == 1e-16, cp.norm1(trade) <= 0.1]
        before = w
    problem = cp.Problem(cp.Minimize(cost + cvxkl.kl(before, m.b)), rules)
    solve(problem, max_iters=40)
    assert_kkt(problem)


@pytest.mark.parametrize("fee", [1e-4, 1e-6])
def test_round_trips_that_gain_only_a_small_fee_go_all_the_way(fee):
    """`rel_entr` falls with the total held, so fees are worth paying."""
    m, rng = index(400), np.random.default_rng(0)
    buy, sell, cash = (cp.Variable(size, nonneg=True) for size in (400, 400, ()))
    fees, turnover = fee * (1 + rng.random(400)), cp.sum(buy + sell)
    cost = cp.sum(cp.rel_entr(m.held + buy - sell, m.b)) + cp.rel_entr(cash, 0.02)
    rules = [cash == (1 - fees) @ sell - (1 + fees) @ buy, sell <= m.held, turnover <= 0.6]
    problem = cp.Problem(cp.Minimize(cost), rules)
    solve(problem)
    assert turnover.value == pytest.approx(0.6)
    assert_kkt(problem)


@pytest.mark.parametrize("seed", range(2))
def test_names_that_a_plan_excludes_are_not_traded_again(seed):
    m, rng = index(30), np.random.default_rng(seed)
    before, cost, rules = m.held, 0, []
    for _ in range(4):
        w, trade, size = (cp.Variable(30) for _ in range(3))
        cost += cvxkl.kl(w, m.b) - 0.3 * rng.normal(size=30) @ w
        rules += [w == before + trade, size >= trade, size >= -trade, w[:4] == 0]
        rules.append(cp.sum(trade) + 1e-3 * cp.sum(size) <= 0)
        before = w
    problem = cp.Problem(cp.Minimize(cost), rules)
    solve(problem)
    assert not trade.value[:4].any()
    assert_kkt(problem)


@pytest.mark.parametrize("seed", range(2))
def test_a_token_cost_does_not_hide_the_price_that_other_rows_put_on_trades(seed):
    m, alpha = index(600), np.random.default_rng(seed).normal(size=600)
    buy, sell = (cp.Variable(600, nonneg=True) for _ in range(2))
    cost = cvxkl.kl(m.w, m.b) - alpha @ m.w + 1e-7 * cp.sum(buy + sell) + 10 * cp.max(buy + sell)
    problem = cp.Problem(cp.Minimize(cost), [m.budget, m.w == m.held + buy - sell])
    solve(problem, max_iters=50)
    assert_kkt(problem)


@pytest.mark.parametrize("seed", [0, 2])
def test_market_impact_on_buys_plus_sells_where_some_names_do_not_trade(seed):
    m, alpha = index(60), np.random.default_rng(seed).normal(size=60)
    buy, sell = (cp.Variable(60, nonneg=True) for _ in range(2))
    cost = 2 * cp.sum((buy + sell) ** 1.5) + 0.1 * cp.norm(buy - sell) - alpha @ m.w
    rules = [m.budget, m.w == m.held + buy - sell, m.w[:11] <= m.held[:11]]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(m.w, m.b) + cost), rules)
    solve(problem)
    assert ((buy + sell).value == 0).any()
    assert_kkt(problem)


@pytest.mark.parametrize("weight", [1e5, 1e6, 1e7])
def test_a_heavy_penalty_that_the_margins_force_to_be_paid(weight):
    rng, w = np.random.default_rng(0), cp.Variable(200)
    levels = np.vstack([rng.integers(0, k, 200) == np.arange(k)[:, None] for k in (5, 8, 4)])
    prior, witness = rng.dirichlet(np.full(200, 3.0)), rng.dirichlet(np.ones(200))
    distance, rules = cp.norm1(w - prior), [levels @ w == levels @ witness]
    least = cp.Problem(cp.Minimize(distance), [*rules, w >= 0]).solve(solver="CLARABEL")
    solve(cp.Problem(cp.Minimize(cvxkl.kl(w, prior) + weight * distance), rules))
    assert distance.value == pytest.approx(least, rel=1e-6)
