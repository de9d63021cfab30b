"""Running sums are written out where they are few, and are a recurrence where they are many."""

from itertools import accumulate

import cvxpy as cp
import numpy as np
import pytest

import cvxkl
from cvxkl._analysis.sensitivities import kkt
from cvxkl._canon.cache import recognise
from cvxkl._model.check import check
from models.analysis import index
from models.random_trees import assert_certificate
from support import assert_kkt, assert_matches_clarabel, solve_natively, solve_tightly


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


@pytest.mark.parametrize("algorithm", ["auto", "newton"])
def test_many_points_of_a_distribution_function_too_long_to_write_out(algorithm):
    n, step = 8000, 50
    p, levels = cp.Variable(n), np.linspace(0, 1, n // step + 1) ** 1.3
    rules = [cp.cumsum(p)[step - 1 :: step] == levels[1:]]
    solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(p, 1 / n)), rules), algorithm=algorithm)
    np.testing.assert_allclose(p.value, np.repeat(np.diff(levels) / step, step), rtol=1e-5)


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


N, PERIODS = 50, 4


def by_loop(held, trades):
    return list(accumulate(trades, initial=held))[1:]


def by_rows(table):
    return [table[t] for t in range(PERIODS)]


HOLDINGS = {
    "loop": by_loop,
    "cumsum": lambda held, trades: [held + w for w in by_rows(cp.cumsum(cp.vstack(trades), 0))],
    "triangle": lambda held, trades: [
        held + w for w in by_rows(np.tri(PERIODS) @ cp.vstack(trades))
    ],
    "triangle on the right": lambda held, trades: [
        held + w for w in by_rows((cp.vstack(trades).T @ np.tri(PERIODS).T).T)
    ],
}


def plan_of_trades(spelling, held=None, turnover=0.09):
    """The trades are the Variables. They finance themselves, and have a linear cost too."""
    m, trades = index(N), [cp.Variable(N) for _ in range(PERIODS)]
    weights = HOLDINGS[spelling](m.held if held is None else held, trades)
    cost, rules = 0, []
    for t, (w, trade) in enumerate(zip(weights, trades), 1):
        cost += cvxkl.kl(w, m.b) + 0.02 * m.X[:, 1] @ trade + cp.sum_squares(w - m.b)
        rules += [cp.sum(trade) == 0, cp.norm1(trade) <= turnover, w <= 1.6 * m.b]
        rules += [m.X[:, 0] @ (w - m.held) >= 0.05 * t]
    return cp.Problem(cp.Minimize(cost), rules)


@pytest.mark.parametrize("spelling", HOLDINGS)
def test_holdings_that_add_up_trades_are_solved_as_a_plan(spelling):
    problem = plan_of_trades(spelling)
    assert_matches_clarabel(problem)
    assert "closed form" in cvxkl.explain(problem).reason
    assert_kkt(problem)


@pytest.mark.parametrize("spelling", HOLDINGS)
def test_a_plan_of_trades_is_proved_infeasible(spelling):
    problem = plan_of_trades(spelling, turnover=0.005)
    solve_natively(problem, "infeasible")
    assert_certificate(problem)


def test_a_plan_of_trades_follows_its_holdings():
    held, m = cp.Parameter(N), index(N)
    problem = plan_of_trades("loop", held)
    for held.value in (m.held, 0.9 * m.held + 0.1 * m.b):
        expected = solve_natively(plan_of_trades("loop", held.value), algorithm="newton")
        assert solve_natively(problem) == pytest.approx(expected, rel=1e-8)


def plan_by_cumsum(turnover, square=0.0):
    """`1 - sum(held)` is a rounding error, and the sums of the trades are often zero."""
    m, trades = index(N), cp.Variable((PERIODS, N))
    weights = [m.held * (1 + 1e-15) + w for w in by_rows(cp.cumsum(trades, 0))]
    cost = sum(cvxkl.kl(w, m.b) - 0.2 * m.X[:, t % 3] @ w for t, w in enumerate(weights))
    cost += sum(square * cp.sum_squares(w - m.b) for w in weights if square)
    rules = [cp.sum(w) == 1 for w in weights] + [cp.norm1(d) <= turnover for d in by_rows(trades)]
    return cp.Problem(cp.Minimize(cost), rules), trades


def test_a_square_on_running_sums_leaves_untraded_names_at_zero():
    problem, trades = plan_by_cumsum(0.05, square=10.0)
    solve_natively(problem)
    assert_kkt(problem)
    assert np.count_nonzero(trades.value == 0) > N


def test_the_derivative_of_a_plan_by_cumsum_is_its_finite_difference():
    turnover = cp.Parameter(value=0.1)
    (problem, trades), ends = plan_by_cumsum(turnover), []
    solve_natively(problem)
    turnover.delta = 1.0
    cvxkl.derivative(problem)
    for turnover.value in (0.1 - 1e-6, 0.1 + 1e-6):
        solve_natively(problem, tol=1e-11)
        ends.append(trades.value)
    np.testing.assert_allclose(trades.delta, (ends[1] - ends[0]) / 2e-6, atol=1e-4)


def test_a_derivative_that_could_not_be_solved_for_comes_with_a_warning(monkeypatch):
    monkeypatch.setattr(kkt, "_BORROWED", 1e6)
    monkeypatch.setattr(kkt, "_ITERATIONS", 1)
    turnover = cp.Parameter(value=0.1)
    problem, _ = plan_by_cumsum(turnover)
    solve_natively(problem)
    turnover.delta = 1.0
    with pytest.warns(UserWarning, match="could not be solved accurately"):
        cvxkl.derivative(problem)


def test_sums_that_only_begin_alike_are_read_as_written():
    m, (a, b, c) = index(200), (cp.Variable(200) for _ in range(3))
    sums = [m.held + a, m.held + b + c, m.held + a + c]
    cost = sum(cvxkl.kl(w, m.b) for w in sums) + cp.sum_squares(cp.hstack([a, b, c])) * 100
    assert_matches_clarabel(cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1 for w in sums]))


@pytest.mark.parametrize("seed", range(4))
def test_a_term_of_weight_zero_on_buys_and_sells_leaves_no_price_behind(seed):
    rng = np.random.default_rng(seed)
    prior, held = rng.dirichlet(np.full(10, 4), 2)
    buy, sell = cp.Variable((4, 10), nonneg=True), cp.Variable((4, 10), nonneg=True)
    trades, cost, rules = buy - sell, 0, []
    for t, impact in enumerate([10, 0, 10, 0]):
        w = held + cp.cumsum(trades, 0)[t]
        cost += cvxkl.kl(w, prior) + impact * cp.sum_squares(trades[t])
        cost -= 0.2 * rng.normal(size=10) @ w
        rules += [cp.sum(w) == 1, cp.sum(buy[t] + sell[t]) <= 0.1]
    problem = cp.Problem(cp.Minimize(cost), rules)
    solve_natively(problem)
    assert_kkt(problem)


def test_a_cumsum_that_is_taken_anew_in_each_period_is_read_once():
    m, trades = index(N), cp.Variable((PERIODS, N))

    def plan(sums):
        weights = [m.held + sums()[t] for t in range(PERIODS)]
        cost = sum(cvxkl.kl(w, m.b) - 0.2 * m.X[:, t % 3] @ w for t, w in enumerate(weights))
        rules = [cp.norm1(trades, axis=1) <= 0.05, *(cp.sum(w) == 1 for w in weights)]
        return cp.Problem(cp.Minimize(cost), rules)

    once = cp.cumsum(trades, 0)
    shared, anew = plan(lambda: once), plan(lambda: cp.cumsum(trades, 0))
    assert recognise(anew).model.rows.shape == recognise(shared).model.rows.shape
    assert solve_natively(anew) == pytest.approx(solve_natively(shared), rel=1e-8)
    assert_kkt(anew)
