"""However helpers spell the size of a trade, the solver sees what `abs` would have given it."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxkl
from cvxkl._canon.cache import recognise
from cvxkl._presolve.reduction import Chain
from cvxkl._solvers.second_order import ELIMINATIONS, FUSED_NEWTON
from models.random_trees import assert_certificate
from support import assert_kkt, solve_natively

N = 20


def directly(trade, units):
    return cp.abs(trade), cp.pos(trade), []


def buys_and_sells(trade, units):
    buy, sell = (cp.Variable(trade.shape, nonneg=True) for _ in range(2))
    return (buy + sell) / units, buy / units, [units * trade == buy - sell]


def an_epigraph(trade, units):
    size = cp.Variable(trade.shape, nonneg=True)
    return size / units, (size / units + trade) / 2, [units * trade <= size, size / units >= -trade]


def one_book(rng, held):
    w = cp.Variable((1, N))
    return [w], w, w - held


def three_periods(rng, held):
    w = cp.Variable((3, N))
    return [w], w, cp.diff(cp.vstack([held, w]))


def two_sleeves(rng, held):
    sleeves = [cp.Variable((1, N)) for _ in range(2)]
    total = 0.3 * sleeves[0] + 0.7 * sleeves[1]
    return sleeves, total, total - held


# Each gives a cost and some rules, from the size of each trade and of each purchase.
USES = {
    "fees": lambda size, bought: (0.1 * cp.sum(size), []),
    "a tax on purchases": lambda size, bought: (0.2 * cp.sum(bought), []),
    "turnover": lambda size, bought: (0.0, [-cp.sum(size, axis=1) >= -0.15]),
    "one-way turnover": lambda size, bought: (0.0, [cp.sum(bought, axis=1) <= 0.08]),
    "liquidity": lambda size, bought: (0.0, [size <= 0.012]),
    "impact": lambda size, bought: (2 * cp.sum(cp.power(size, 1.5)), []),
    "a limit on impact": lambda size, bought: (0.0, [cp.sum_squares(size) <= 2e-3]),
}


def model(structure, spell, uses, seed=0, units=1.0, exposure=0.05):
    rng = np.random.default_rng(seed)
    prior, held = rng.dirichlet(np.full(N, 10.0), 2)
    books, total, trade = structure(rng, held[None])
    size, bought, rules = spell(trade, units)
    cost, style = 0.0, rng.normal(size=N)
    for w in books:
        alpha = rng.normal(0, 0.4, w.shape)
        cost += cvxkl.kl(w, np.broadcast_to(prior, w.shape)) - cp.sum(cp.multiply(alpha, w))
        rules.append(cp.sum(w, axis=1) == 1)
    for name in uses:
        own_cost, own_rules = USES[name](size, bought)
        cost, rules = cost + own_cost, rules + own_rules
    rules.append(total[0] @ style >= held @ style + exposure)
    return cp.Problem(cp.Minimize(cost), rules), books


STRUCTURES = pytest.mark.parametrize("structure", [one_book, three_periods, two_sleeves])
SPELLINGS = pytest.mark.parametrize("spell", [buys_and_sells, an_epigraph])


def some_uses(seed):
    return np.random.default_rng(seed).choice(list(USES), 3, replace=False)


@STRUCTURES
@SPELLINGS
@pytest.mark.parametrize("seed", range(6))
def test_helpers_give_the_weights_of_abs_and_valid_duals(structure, spell, seed):
    direct, expected = model(structure, directly, some_uses(seed), seed)
    solve_natively(direct)
    problem, books = model(structure, spell, some_uses(seed), seed, units=[1.0, 250.0][seed % 2])
    solve_natively(problem, algorithm=["auto", "interior", "newton"][seed % 3])
    assert_kkt(problem)
    for w, other in zip(books, expected):
        assert_allclose(w.value, other.value, rtol=1e-6)


@STRUCTURES
@SPELLINGS
@pytest.mark.parametrize("use", USES)
def test_no_more_rows_are_left_than_with_abs(structure, spell, use):
    helped = Chain(recognise(model(structure, spell, [use])[0]).model, ELIMINATIONS).model
    direct = recognise(model(structure, directly, [use])[0]).model
    assert helped.m <= direct.m


@SPELLINGS
def test_a_plan_in_helpers_is_fused(spell):
    problem, _ = model(three_periods, spell, ["fees", "turnover"])
    assert Chain(recognise(problem).model, FUSED_NEWTON.reductions).model.rows.shape == (7, 3 * N)
    solve_natively(problem)
    assert problem.solver_stats.solver_name == "CVXKL_NEWTON"
    assert_kkt(problem)


@STRUCTURES
@SPELLINGS
@pytest.mark.parametrize("uses", [["turnover"], ["liquidity"], ["liquidity", "impact"]])
def test_infeasibility_is_proved_in_the_rows_as_written(structure, spell, uses):
    problem, _ = model(structure, spell, uses, exposure=0.7)
    solve_natively(problem, status="infeasible")
    assert_certificate(problem)


def test_purchases_and_sales_may_have_impacts_of_their_own():
    rng, w = np.random.default_rng(0), cp.Variable(N)
    prior, held = rng.dirichlet(np.full(N, 10.0), 2)
    buy, sell = (cp.Variable(N, nonneg=True) for _ in range(2))
    cost = cvxkl.kl(w, prior) + cp.sum(buy**1.5) + 3 * cp.sum(sell**1.5) + 9 * cp.sum_squares(sell)
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, w == held + buy - sell])
    solve_natively(problem)
    assert_kkt(problem)


@SPELLINGS
@pytest.mark.parametrize("degree, weight", [(1.1, 1.0), (1.5, 1e8), (2.0, 1e8)])
def test_a_trade_too_small_to_show_in_its_weight_is_found_from_its_price(spell, degree, weight):
    rng, w = np.random.default_rng(0), cp.Variable(200)
    prior, held = rng.dirichlet(np.full(200, 10.0), 2)
    values = []
    for size, _, rules in (how(w - held, 1.0) for how in (directly, spell)):
        cost = cvxkl.kl(w, prior) + weight * cp.sum(size**degree)
        values.append(solve_natively(cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, *rules])))
    assert values[1] == pytest.approx(values[0], rel=1e-8)


@pytest.mark.parametrize("degree", [1.5, 2])
@pytest.mark.parametrize("dearer", [1.0, 2.0])
@pytest.mark.parametrize("limited", [False, True])
def test_the_same_power_of_buys_and_of_sells_is_that_of_the_trade(degree, dearer, limited):
    rng = np.random.default_rng(0)
    (prior, held), fees = rng.dirichlet(np.full(N, 10.0), 2), rng.uniform(1, 2, N)
    buy, sell = cp.Variable(N, nonneg=True), cp.Variable(N, nonneg=True)
    impact = fees @ buy**degree + dearer * fees @ sell**degree
    cost = cvxkl.kl(held + buy - sell, prior) + 0.01 * cp.sum(buy + sell) + (not limited) * impact
    rules = [cp.sum(buy) == cp.sum(sell)] + [impact <= 0.1 * 0.02**degree * N] * limited
    problem = cp.Problem(cp.Minimize(cost), rules)
    solve_natively(problem)
    assert_kkt(problem)
    assert (Chain(recognise(problem).model, ELIMINATIONS).model.n == N) == (dearer == 1)


# Each gives a cost and some rules, from the net trade and its size.
NET_USES = {
    "a square": lambda net, size: (5 * cp.sum_squares(net), []),
    "a square and a cap": lambda net, size: (5 * cp.sum_squares(net), [size <= 0.012]),
    "two limits": lambda net, size: (0.0, [3 * net <= 0.036, -net <= 0.01, size <= 0.011]),
    "a band": lambda net, size: (0.0, [cp.abs(net) <= 0.012]),
    "frozen names": lambda net, size: (0.0, [net[0, ::2] == 0]),
    "a name for it": lambda net, size: (0.0, [cp.Variable(net.shape, bounds=[-0.01, 1]) == net]),
}


def net_model(structure, use, split, exposure=0.03):
    def spell(trade, units):
        buy, sell = (cp.Variable(trade.shape, nonneg=True) for _ in range(2))
        net, size = (buy - sell, buy + sell) if split else (trade, cp.abs(trade))
        cost, rules = NET_USES[use](net, size)
        costs.append(cost)
        return size, size, [trade == net] * split + rules

    costs = []
    problem, books = model(structure, spell, ["fees"], exposure=exposure)
    return cp.Problem(cp.Minimize(problem.objective.expr + costs[0]), problem.constraints), books


@STRUCTURES
@pytest.mark.parametrize("use", NET_USES)
def test_other_rows_may_read_the_difference_of_a_pair(structure, use):
    (direct, expected), (problem, books) = (net_model(structure, use, s) for s in (False, True))
    solve_natively(direct)
    solve_natively(problem)
    assert_kkt(problem)
    for w, other in zip(books, expected):
        assert_allclose(w.value, other.value, rtol=1e-6)


@pytest.mark.parametrize("use", NET_USES)
def test_those_rows_do_not_reach_the_solver(use):
    reduced = Chain(recognise(net_model(one_book, use, True)[0]).model, ELIMINATIONS).model
    assert reduced.rows.shape == (2, N)


@STRUCTURES
@pytest.mark.parametrize("use", ["two limits", "a band", "a name for it"])
def test_a_proof_of_infeasibility_prices_those_rows(structure, use):
    problem, _ = net_model(structure, use, True, exposure=0.7)
    solve_natively(problem, status="infeasible")
    assert_certificate(problem)


@pytest.mark.parametrize(
    ("periods", "impact"),
    [(1, cp.sum_squares), (3, cp.sum_squares), (1, lambda trade: 0.1 * cp.norm(trade))],
)
def test_an_impact_on_buy_minus_sell_prices_a_tiny_purchase(periods, impact):
    """Under a weak KL term, a name that is not held is bought in an amount such as 1e-24."""
    rng, n = np.random.default_rng(0), 20
    held = rng.dirichlet(np.full(n, 3.0)) * (np.arange(n) >= 4)
    before, cost, rows = held / held.sum(), 0, []
    for alpha in 0.02 * rng.normal(size=n) + 0.005 * rng.normal(size=(periods, n)):
        w, buy, sell = cp.Variable(n), cp.Variable(n, nonneg=True), cp.Variable(n, nonneg=True)
        cost += 1e-3 * (cvxkl.kl(w, 1 / n) + cp.sum(buy + sell)) + 0.1 * impact(buy - sell)
        cost -= alpha @ w
        rows += [cp.sum(w) == 1, w == before + buy - sell]
        before = w
    problem = cp.Problem(cp.Minimize(cost), rows)
    solve_natively(problem)
    assert_kkt(problem)
