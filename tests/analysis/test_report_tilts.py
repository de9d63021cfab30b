"""The split of each `log(weight / benchmark)`, against duals and slopes worked out by hand."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxkl
from models.analysis import index, long_short, plan, tilt
from support import solve_natively

pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error")


def tilts_of(problem, labels=None):
    """Solve, and check that the rules and terms account for all of each row."""
    solve_natively(problem)
    report = cvxkl.report(problem, labels)
    tilts, table = report.tilts(), report.weights()
    assert "unexplained" not in tilts
    with np.errstate(all="ignore"):
        wanted = np.log(table.weight.to_numpy() / table.benchmark.to_numpy())
    assert_allclose(tilts.to_numpy().sum(axis=1), wanted, atol=1e-9)
    return tilts


def assert_l1_tilt(tilts, trades, price):
    """A traded name feels the whole price, and an untraded one part of it."""
    traded = np.abs(trades) > 1e-10
    assert_allclose(tilts[traded], -price * np.sign(trades[traded]), atol=1e-6)
    assert (np.abs(tilts) <= price + 1e-6).all()


def test_each_rule_has_its_column():
    m = tilt()
    names = ["budget", "exposures", "bands", "caps", "trading"]
    tilts = tilts_of(m.tilted, {getattr(m, name): name for name in names})
    assert list(tilts) == names
    assert_allclose(tilts.budget, -1 - m.budget.dual_value, atol=1e-6)
    assert_allclose(tilts.exposures, -m.X @ m.exposures.dual_value, atol=1e-9)
    signs = np.sign(m.sectors @ (m.w.value - m.b))
    assert_allclose(tilts.bands, -(signs * m.bands.dual_value) @ m.sectors, atol=1e-9)
    assert_allclose(tilts.caps, -m.caps.dual_value, atol=1e-9)
    assert_l1_tilt(tilts.trading.to_numpy(), m.w.value - m.held, m.trading.dual_value)


def test_terms_are_tilts_over_the_coefficient_of_kl():
    m, aversion = index(), cp.Parameter(nonneg=True, value=2.0)
    alpha, risk = m.X[:, 0] @ m.w, 30 * cp.sum_squares(m.w - m.b)
    cost, anchor = 0.2 * cp.norm1(m.w - m.held), 0.5 * cvxkl.kl(m.w, m.held)
    objective = cp.Maximize(alpha - aversion * cvxkl.kl(m.w, m.b) - risk - cost - anchor)
    labels = {alpha: "alpha", risk: "risk", cost: "cost", anchor: "anchor", m.budget: "budget"}
    problem = cp.Problem(objective, [m.budget])
    tilts, w = tilts_of(problem, labels), m.w.value
    assert set(tilts) == set(labels.values())
    assert_allclose(tilts.alpha, m.X[:, 0] / 2)
    assert_allclose(tilts.risk, -30 * (w - m.b), atol=1e-7)
    assert_allclose(tilts.anchor, -0.25 * np.log(w / m.held), atol=1e-9)
    assert_l1_tilt(tilts.cost.to_numpy(), w - m.held, 0.1)
    report = cvxkl.report(problem, labels)
    aversion.value = 5.0
    assert_allclose(report.tilts(), tilts, atol=1e-9)


def test_without_a_budget_the_constant_has_its_own_column():
    m = index()
    assert_allclose(tilts_of(m.problem(m.w <= 1))["KL's constant"], -1)


def test_a_kl_ball_sets_the_scale():
    m = index()
    ball, alpha = cvxkl.kl(m.w, m.b) <= 0.05, m.X[:, 0] @ m.w
    tilts = tilts_of(cp.Problem(cp.Maximize(alpha), [m.budget, ball]), {alpha: "alpha"})
    assert_allclose(tilts.alpha, m.X[:, 0] / ball.dual_value)


def test_entropy_with_a_linear_term_is_a_benchmark():
    m = index()
    goal = m.X[:, 0] @ m.w >= 0.5
    objective = cp.Maximize(cp.sum(cp.entr(m.w)) + m.w @ np.log(m.b))
    tilts = tilts_of(cp.Problem(objective, [m.budget, goal]), {goal: "goal"})
    assert_allclose(tilts.goal, goal.dual_value * m.X[:, 0])
    assert np.ptp(tilts.iloc[:, 0]) < 1e-6


@pytest.mark.parametrize(
    "rule",
    [
        lambda m: cp.norm(cp.hstack([m.X[:, 1:].T @ (m.w - m.b), m.w - m.b])) <= 0.04,
        lambda m: cp.sum_largest(m.w, 8) <= 0.29,
        lambda m: cp.max(m.w) <= 0.04,
        lambda m: cp.norm1(m.sectors @ (m.w - m.b)) <= 0.01,
        lambda m: cp.abs(m.w - m.b)[::2] <= 0.004,
    ],
)
def test_two_kinked_rules_share_a_name(rule):
    m = index()
    other, trading = rule(m), cp.norm1(m.w - m.held) <= 0.3
    problem = m.problem(m.budget, m.X[:, 0] @ (m.w - m.b) >= 0.27, other, trading)
    tilts = tilts_of(problem, {other: "other"})
    assert tilts.other.abs().max() > 1e-3
    assert_l1_tilt(tilts.turnover.to_numpy(), m.w.value - m.held, trading.dual_value)


def test_the_bounds_of_a_variable_tilt_like_constraints():
    m = index()
    caps = m.w <= 0.04
    tilts_of(m.problem(m.budget, caps))
    m = index(bounds=[0, 0.04])
    assert_allclose(tilts_of(m.problem(m.budget))["w (bounds)"], -caps.dual_value, atol=1e-6)


def test_an_excluded_name_owes_everything_to_its_exclusion():
    m = index()
    exclusion = m.w[:3] == 0
    problem = m.problem(m.budget, exclusion, prior=m.b * (np.arange(60) != 9))
    tilts = tilts_of(problem, {exclusion: "out"})
    assert list(tilts.out[:4]) == [-np.inf] * 3 + [0]
    assert tilts.loc[9].isna().all()


def test_a_trade_between_periods_tilts_both():
    m = plan()
    tilts = tilts_of(m.planned, {m.trading[2]: "last"})["last"].to_numpy().reshape(3, -1)
    assert m.trading[2].dual_value > 0
    assert_l1_tilt(tilts[2], m.w.value[2] - m.w.value[1], m.trading[2].dual_value)
    assert_allclose(tilts[:2], [0 * tilts[2], -tilts[2]], atol=1e-6)


@pytest.mark.parametrize("named", [True, False])
def test_the_legs_of_a_long_short_book(named):
    tilts = tilts_of(long_short(named=named).book)
    assert list(tilts.index.levels[0]) == ["long", "short"]


def test_rules_with_no_duals_are_priced_afresh():
    m = tilt()
    wanted = tilts_of(m.tilted)
    m.tilted.solution.dual_vars.clear()
    assert_allclose(cvxkl.report(m.tilted).tilts(), wanted, atol=1e-5)


def test_a_conic_solver_leaves_little_unexplained():
    m = tilt()
    wanted = tilts_of(m.tilted)
    m.tilted.solve(solver="CLARABEL")
    tilts = cvxkl.report(m.tilted).tilts()
    assert_allclose(tilts[list(wanted)], wanted, atol=2e-2)
    assert_allclose(tilts.sum(axis=1), np.log(m.w.value / m.b), atol=1e-9)


def test_without_kl_there_are_no_tilts():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)))
    problem.solve(solver="CLARABEL")
    with pytest.raises(ValueError, match="KL or entropy"):
        cvxkl.report(problem).tilts()


@pytest.mark.parametrize("spelling", ["active", "trades", "shares", "dollars", "multipliers"])
def test_weights_that_are_an_expression_get_the_same_report(spelling):
    rng = np.random.default_rng(0)
    b, score, floor = rng.dirichlet(np.full(30, 2.0)), rng.normal(size=30), cp.Parameter()
    held = b * rng.lognormal(0, 0.2, 30) * (np.arange(30) > 0)
    b[1], held, floor.value = 0.0, held / held.sum(), 0.3
    b /= b.sum()

    def analysed(w):
        rules = [cp.sum(w) == 1, score @ (w - b) >= floor, w <= 0.07, cp.norm1(w - held) <= 0.5]
        problem = cp.Problem(cp.Minimize(cvxkl.kl(w, b) + 0.1 * cp.norm1(w - held)), rules)
        tilts, report = tilts_of(problem).to_numpy(), cvxkl.report(problem)
        assert "No budget" not in str(report)
        return tilts, report, cvxkl.path(problem, floor, 0.1, 0.3, 3).kl

    tilts, report, kl = analysed(cp.Variable(30))
    x, prices = cp.Variable(30), rng.uniform(10, 200, 30)
    spelt = {
        "active": b + x,
        "trades": held + x,
        "shares": held + cp.multiply(prices, x) / 1e6,
        "dollars": (1e6 * held + x) / 1e6,
        "multipliers": cp.multiply(b + 0.1 * held, x),
    }
    shifted = analysed(spelt[spelling])
    assert_allclose(shifted[0], tilts, atol=1e-6)
    assert_allclose(shifted[2], kl, rtol=1e-7)
    assert list(shifted[1].weights().state) == list(report.weights().state)
    for figure in ("kl", "active_share", "effective_names", "turnover", "capped", "untraded"):
        assert getattr(shifted[1], figure) == pytest.approx(getattr(report, figure), rel=1e-7)


def test_weights_that_mix_variables_draw_a_warning():
    buy, sell = (cp.Variable(3, nonneg=True) for _ in range(2))
    w = np.array([0.2, 0.3, 0.5]) + buy - sell
    cost = cvxkl.kl(w, [0.5, 0.3, 0.2]) + 0.1 * cp.sum(buy + sell)
    solve_natively(problem := cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1]))
    with pytest.warns(UserWarning, match="Put a Variable `w` under the term"):
        cvxkl.report(problem)


def test_people_who_share_a_weight_count_as_their_household():
    rng, f = np.random.default_rng(0), cp.Variable(12)
    home = np.arange(12).repeat(rng.integers(1, 5, 12))
    design, age = rng.uniform(1, 3, 12)[home], rng.uniform(20, 70, 12)
    w = f[home]
    rules = [cp.sum(w) == design.sum(), age[home] @ w == 1.05 * age[home] @ design]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, design)), rules)
    assert_allclose(tilts_of(problem, {rules[1]: "age"})["age"], -rules[1].dual_value * age)
    report = cvxkl.report(problem)
    assert report.kl == pytest.approx(problem.value / design.sum())
    assert_allclose(report.weights().weight, np.bincount(home, w.value))


def test_logit_calibration_has_a_column_for_its_cap():
    m = index()
    low, high = 0.5 * m.b, 2 * m.b
    logit = cvxkl.kl(m.w - low, m.b - low) + cvxkl.kl(high - m.w, high - m.b)
    solve_natively(problem := cp.Problem(cp.Minimize(logit), [m.budget, m.X[:, 0] @ m.w == 0.2]))
    tilts = cvxkl.report(problem).tilts()
    assert "unexplained" not in tilts
    assert_allclose(tilts.sum(axis=1, skipna=False), np.log(m.w.value / m.b), atol=1e-8)
