"""Variables that only rename the weights are substituted away, and get their duals back."""

import cvxpy as cp
import numpy as np
import pytest

import cvxkl
from cvxkl._canon.cache import recognise
from cvxkl._presolve.aliases import Substitution
from cvxkl._presolve.reduction import Chain
from models.random_trees import assert_certificate
from support import assert_kkt, solve_natively

N = 24


def trading(seed, budget):
    """A model in trades and active weights, each in units and signs of its own."""
    rng = np.random.default_rng(seed)
    prior, held = rng.dirichlet(np.full(N, 20.0), 2)
    units = rng.choice([-3.0, 0.7, 100.0], N) if seed % 2 else np.ones(N)
    w, trade, active = cp.Variable(N), cp.Variable(N), cp.Variable(N - 4)
    change, style = trade / units, rng.normal(size=N)
    rows = [
        cp.multiply(units, w - held) == trade,
        w[4:] == prior[4:] - active,
        cp.sum(change) == 0,
        style @ change >= 0.12,
        cp.norm1(change) <= budget,
    ]
    options = [cp.abs(change) <= 0.015, w <= 0.06, active <= 0.02, cp.norm(active) <= 0.06]
    rows += [row for row in options if rng.random() < 0.6]
    terms = [5 * cp.sum_squares(active), 0.1 * cp.norm1(w - prior), 0.1 * cp.sum(cp.pos(change))]
    cost = cvxkl.kl(w, prior) + sum(term for term in terms if rng.random() < 0.6)
    return cp.Problem(cp.Minimize(cost), rows), w, trade, held


@pytest.mark.parametrize("seed", range(12))
def test_the_answer_satisfies_kkt_and_untraded_names_are_exact(seed):
    problem, w, trade, held = trading(seed, budget=0.16)
    solve_natively(problem, algorithm="newton")
    untraded = np.abs(w.value - held) < 1e-9
    assert untraded.any() and not trade.value[untraded].any()
    assert_kkt(problem)


@pytest.mark.parametrize("seed", range(4))
def test_infeasibility_is_proved_in_the_rows_as_written(seed):
    problem, *_ = trading(seed, budget=0.02)
    solve_natively(problem, status="infeasible", algorithm="newton")
    assert_certificate(problem)


def test_only_the_other_rows_reach_the_solver():
    w, trade, active = (cp.Variable(N) for _ in range(3))
    rows = [trade == w - 1 / N, active == 2 * w, cp.sum(trade) == 0, cp.norm1(active) <= 3]
    model = recognise(cp.Problem(cp.Minimize(cvxkl.kl(w, 1.0)), rows)).model
    assert Chain(model, [Substitution.apply]).model.rows.shape == (2, N)


def test_what_routing_has_presolved_is_not_presolved_again(monkeypatch):
    w, trade = cp.Variable(20), cp.Variable(20)
    held, prior = np.linspace(1, 2, 20) / 30, np.full(20, 0.05)
    rules = [cp.sum(w) == 1, trade == w - held, cp.norm1(trade) <= 0.05]
    made, construct = [], Substitution.__init__
    monkeypatch.setattr(Substitution, "__init__", lambda *given: made.append(construct(*given)))
    solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(w, prior)), rules))
    assert len(made) == 1


@pytest.mark.parametrize("seed", range(3))
def test_an_excluded_name_that_is_not_held_rests_on_its_kink(seed):
    """Its entropy asks for a huge price, whose rounding must not reach the trade's."""
    rng = np.random.default_rng(seed)
    prior, held = rng.dirichlet(np.full(N, 2.0), 2)
    allowed, rates = np.arange(N) % 4 > 0, rng.uniform(0.005, 0.05, N)
    held = held * allowed / (held @ allowed)
    w, trade = cp.Variable(N), cp.Variable(N)
    cost = cvxkl.kl(w, prior) + rates @ cp.abs(trade) + cp.sum_squares(trade)
    rows = [cp.sum(w) == 1, w <= 1.0 * allowed, w == held + trade]
    problem = cp.Problem(cp.Minimize(cost), rows)
    solve_natively(problem)
    assert not trade.value[~allowed].any()
    assert (np.abs(rows[2].dual_value) <= rates)[~allowed].all()


@pytest.mark.parametrize("seed", range(3))
def test_helpers_of_a_quadratic_are_substituted_too(seed):
    """With one budget, and trades in a band, the answer is a clipped shift of the prior."""
    prior, held = np.random.default_rng(seed).dirichlet(np.ones(N), 2)
    w, net = cp.Variable(N), cp.Variable(N)
    buy, sell = cp.Variable(N, nonneg=True), cp.Variable(N, nonneg=True)
    rows = [cp.sum(w) == 1, net == buy - sell, w == held + buy - sell, net[:8] == 0]
    rows += [net <= 0.01, buy - sell >= -0.01]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w - prior)), rows)
    assert cvxkl.explain(problem).algorithm == "newton"
    solve_natively(problem)
    trades = np.clip(prior - held - rows[0].dual_value / 2, -0.01, 0.01) * (np.arange(N) >= 8)
    assert trades.sum() == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(w.value, held + trades, atol=1e-12)


@pytest.mark.parametrize("fund", [0.1, 100.0, 3.7e6])
def test_a_holding_sold_in_other_units_leaves_a_weight_of_zero(fund):
    prior, held = np.random.default_rng(0).dirichlet(np.full(4 * N, 3.0), 2)
    w, trade = cp.Variable(4 * N), cp.Variable(4 * N)
    rows = [cp.sum(w) == 1, w == held + trade / fund, trade[:N] <= -fund * held[:N]]
    solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(w, prior)), rows))
    assert not w.value[:N].any()
    np.testing.assert_allclose(w.value[N:], prior[N:] / prior[N:].sum(), rtol=1e-8)


@pytest.mark.parametrize("fund", [100.0, 3.7e6])
@pytest.mark.parametrize("impact", [False, True])
def test_two_aliases_of_a_weight_agree_on_its_holding(fund, impact):
    prior, held = np.random.default_rng(1).dirichlet(np.full(4 * N, 3.0), 2)
    w, net = cp.Variable(4 * N), cp.Variable(4 * N)
    buy, sell = cp.Variable(4 * N, nonneg=True), cp.Variable(4 * N, nonneg=True)
    cost = 0.3 * cp.sum(buy + sell) / fund
    cost += cp.sum(cp.abs(net / fund) ** 1.5) if impact else 0
    rows = [cp.sum(w) == 1, w == held + net / fund, net == buy - sell]
    solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(w, prior) + cost), rows))
    untraded = np.abs(np.log(held / prior) + 1 + rows[0].dual_value) < 0.3
    assert untraded.any()
    np.testing.assert_array_equal(net.value == 0, untraded)
