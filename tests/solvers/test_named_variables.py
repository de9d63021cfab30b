"""Variables that only name an expression, such as a trade, must not change the answer."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxkl
from benchmarks.judge import broken_constraint
from support import solve_natively


def tax_lots(rng, name):
    n = 300
    benchmark = rng.dirichlet(np.full(n, 2.0))
    held = benchmark * rng.lognormal(0, 0.3, n)
    owner = np.repeat(np.arange(n), rng.integers(1, 5, n))
    lots = (held / held.sum() / np.bincount(owner))[owner]
    buy, sell = cp.Variable(n, nonneg=True), cp.Variable(len(owner), nonneg=True)
    sold = sp.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner))))) @ sell
    w = held / held.sum() + name(buy - sold)
    cost = rng.normal(0.03, 0.1, len(owner)) @ sell + rng.uniform(0.1, 0.3, n) @ (buy + sold)
    return cvxkl.kl(w, benchmark) + cost, [sell <= lots, cp.sum(w) == 1]


def long_short_plan(rng, name):
    n, cost, rules = 150, 0, []
    benchmark, before = rng.dirichlet(np.full(n, 2.0), 2)
    sectors, loadings = np.eye(10)[np.arange(n) % 10].T, rng.normal(size=(6, n))
    for _ in range(5):
        long, short, buy, sell = (cp.Variable(n, nonneg=True) for _ in range(4))
        net = name(long - short)
        active = name(net - benchmark)
        rules += [cp.sum(net) == 1, name(net - before) == buy - sell, cp.sum(buy + sell) <= 0.2]
        rules += [cp.abs(sectors @ active) <= 0.02, cp.abs(loadings @ active) <= 0.01]
        cost += cvxkl.kl(long, 1.3 * benchmark) + cvxkl.kl(short, 0.3 * benchmark)
        before = net
    return cost, rules


def pooled_impact(rng, name):
    n, cost, rules, pooled = 100, 0, [], 0
    benchmark = rng.dirichlet(np.full(n, 2.0))
    for _ in range(3):
        held, w = rng.dirichlet(400 * benchmark + 1), cp.Variable(n)
        cost += cvxkl.kl(w, benchmark) + 0.5 * cp.norm1(w - held)
        rules += [cp.sum(w) == 1, cp.abs(name(rng.normal(size=(3, n)) @ (w - benchmark))) <= 1]
        pooled += (w - held) / 3
    return cost + 0.2 * cp.sum(cp.power(cp.abs(name(pooled)), 1.5)), rules


def impact_beside_buys_and_sells(rng, name):
    n = 120
    benchmark = rng.dirichlet(np.full(n, 2.0))
    long, short, buy, sell = (cp.Variable(n, nonneg=True) for _ in range(4))
    trade = name(long - short - benchmark * rng.lognormal(0, 0.1, n))
    cost = cvxkl.kl(long, 1.2 * benchmark) + cvxkl.kl(short, 0.2 * benchmark)
    cost += 0.1 * cp.sum(buy + sell) + 0.3 * cp.sum(cp.power(cp.abs(trade), 1.5))
    return cost, [trade == buy - sell, cp.sum(long - short) == 1]


def netted_trades(rng, name):
    n, cost, rules, net = 200, 0, [], 0
    for _ in range(2):
        benchmark, trade = rng.dirichlet(np.full(n, 2.0)), cp.Variable(n)
        cost += cvxkl.kl(benchmark + trade, benchmark) + rng.normal(0, 0.05, n) @ trade
        rules += [cp.sum(trade) == 0, trade[rng.random(n) < 0.2] == 0]
        net += trade
    return cost + 0.1 * cp.norm1(name(net)), rules


MODELS = [tax_lots, long_short_plan, pooled_impact, impact_beside_buys_and_sells, netted_trades]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("model", MODELS)
def test_a_variable_for_an_expression_changes_nothing(model, seed):
    definitions = []

    def name(expression):
        definitions.append((variable := cp.Variable(expression.shape)) == expression)
        return variable

    cost, rules = model(np.random.default_rng(seed), lambda expression: expression)
    inline = solve_natively(cp.Problem(cp.Minimize(cost), rules))
    cost, rules = model(np.random.default_rng(seed), name)
    named = cp.Problem(cp.Minimize(cost), rules + definitions)
    assert solve_natively(named) == pytest.approx(inline, rel=1e-8)
    assert broken_constraint(named) == ""


@pytest.mark.parametrize("residue", [-2e-16, 0.0, 2e-16])
@pytest.mark.parametrize(
    "limit",
    [lambda x: x <= 0.01, lambda x: cp.norm1(x) <= 0.1, lambda x: cp.cvar(x, 0.9) <= 0.01],
)
def test_active_weights_vanish_where_the_benchmark_is_optimal(limit, residue):
    benchmark, active = np.random.default_rng(0).dirichlet(np.ones(20)), cp.Variable(20)
    objective = cp.Minimize(cvxkl.kl(benchmark + active, benchmark))
    # What rounding leaves of `1 - sum(benchmark)`.
    solve_natively(cp.Problem(objective, [cp.sum(active) == residue, limit(active)]), max_iters=20)
    assert np.abs(active.value).max() < 1e-12


def test_small_active_weights_are_not_taken_for_rounding():
    benchmark, active = np.random.default_rng(0).dirichlet(np.ones(20)), cp.Variable(20)
    objective = cp.Minimize(cvxkl.kl(benchmark + active, benchmark))
    solve_natively(cp.Problem(objective, [cp.sum(active) == 1e-9]))
    assert active.value.sum() == pytest.approx(1e-9, rel=1e-8, abs=0)
