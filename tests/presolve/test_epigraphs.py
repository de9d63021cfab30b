"""Helpers that lie above two lines in one weight become a kink, and get their duals back."""

import cvxpy as cp
import numpy as np
import pytest

import cvxkl
from cvxkl._canon.cache import recognise
from cvxkl._presolve.aliases import Substitution
from cvxkl._presolve.reduction import Chain
from cvxkl._presolve.splits import fold
from models.random_trees import assert_certificate
from support import assert_kkt, assert_matches_clarabel, solve_and_polish, solve_natively

N = 24
RNG = np.random.default_rng(0)
PRIOR, HELD = RNG.dirichlet(np.full(N, 20.0), 2)
STYLE, FEES, UNITS = RNG.normal(size=N), RNG.uniform(0, 0.1, N), RNG.choice([0.3, 1.0, 70.0], N)

# Each gives its rows, and an expression that is the turnover at the least helpers.
SPELLINGS = {
    "abs": lambda d, u, v: ([cp.abs(d) <= u], cp.sum(u)),
    "two sides": lambda d, u, v: ([d <= u, -u <= d, u >= 0], cp.sum(u)),
    "in units": lambda d, u, v: (
        [cp.multiply(UNITS, d) <= u - 1, (1 - u) / UNITS <= d],
        cp.sum((u - 1) / UNITS),
    ),
    "one way": lambda d, u, v: ([u >= d, u >= 0], 2 * cp.sum(u)),
    "each way": lambda d, u, v: ([u >= cp.pos(d), v >= -d, v >= 0], cp.sum(u + v)),
    "both rising": lambda d, u, v: ([u >= d, u >= 3 * d], cp.sum(u)),
    "a loop": lambda d, u, v: ([cp.abs(d[i]) <= u[i] for i in range(N)], sum(u)),
}
# These are not two lines, or gain by a helper that is larger than it has to be.
LOOK_ALIKES = {
    "a floor above the kink": lambda d, u, v: ([cp.abs(d) <= u, u >= 0.002], cp.sum(u)),
    "three lines": lambda d, u, v: ([cp.abs(d) <= u, u >= 2 * d - 0.01], cp.sum(u)),
    "two names": lambda d, u, v: ([u >= d, u >= -d[::-1]], cp.sum(u)),
    "pushed up": lambda d, u, v: ([cp.abs(d) <= u, cp.sum(u[:12]) >= 0.1], cp.sum(u)),
    "rewarded": lambda d, u, v: ([cp.abs(d) <= u, cp.sum(u) <= 0.2], -cp.sum(u)),
}


def trading(spell, budget, held=HELD):
    w = cp.Variable(N)
    rows, turnover = spell(w - held, cp.Variable(N), cp.Variable(N))
    rows += [cp.sum(w) == 1, STYLE @ (w - HELD) >= 0.12, w <= 0.06, budget >= turnover]
    return cp.Problem(cp.Minimize(cvxkl.kl(w, PRIOR) + 0.02 * turnover), rows), w


@pytest.mark.parametrize("algorithm", ["newton", "dykstra", "proxgrad"])
@pytest.mark.parametrize("name", SPELLINGS)
def test_an_epigraph_gives_the_answer_of_the_norm(name, algorithm):
    direct, expected = trading(lambda d, u, v: ([], cp.norm1(d)), 0.14)
    solve_and_polish(direct)
    problem, w = trading(SPELLINGS[name], 0.14)
    solve_natively(problem, algorithm=algorithm)
    np.testing.assert_allclose(w.value, expected.value, atol=1e-6)
    assert_kkt(problem)


@pytest.mark.parametrize("name", SPELLINGS)
def test_only_the_other_rows_reach_the_solver(name):
    model = recognise(trading(SPELLINGS[name], 0.14)[0]).model
    assert Chain(model, [fold, Substitution.apply]).model.rows.shape == (3, N)


@pytest.mark.parametrize("name", SPELLINGS)
def test_infeasibility_is_proved_in_the_rows_as_written(name):
    problem, _ = trading(SPELLINGS[name], 0.02)
    solve_natively(problem, status="infeasible", algorithm="newton")
    assert_certificate(problem)


@pytest.mark.parametrize("name", LOOK_ALIKES)
def test_look_alikes_keep_their_meaning(name):
    problem, _ = trading(LOOK_ALIKES[name], 0.19)
    solve_natively(problem, algorithm="newton")
    assert_kkt(problem)


def test_a_cap_on_the_helper_keeps_its_meaning():
    problem, _ = trading(lambda d, u, v: ([cp.abs(d) <= u, u <= 0.012], cp.sum(u)), 0.19)
    solve_natively(problem, algorithm="newton")
    assert_kkt(problem)


def test_a_re_solve_reuses_the_folded_rows_and_reads_new_holdings():
    held = cp.Parameter(N, value=HELD)
    problem, w = trading(SPELLINGS["abs"], 0.16, held)
    solve_natively(problem)
    before = fold(recognise(problem).model).model.rows
    held.value = 0.9 * HELD + 0.1 * PRIOR
    solve_natively(problem)
    assert fold(recognise(problem).model).model.rows is before
    assert (w.value == held.value).any()
    assert_kkt(problem)


def test_a_floor_beyond_the_reach_of_purchases_is_proved_infeasible():
    w, buy, sell = (cp.Variable(N, nonneg=True) for _ in range(3))
    rows = [w - HELD == buy - sell, buy <= 0.01, w[3] >= HELD[3] + 0.02, cp.sum(w) == 1]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, PRIOR)), rows)
    solve_natively(problem, status="infeasible", algorithm="newton")
    assert_certificate(problem)


def test_a_new_budget_reuses_the_kinks():
    budget = cp.Parameter(value=0.16)
    problem, _ = trading(SPELLINGS["abs"], budget)
    before = fold(recognise(problem).model).kinks
    budget.value = 0.14
    solve_natively(problem)
    assert fold(recognise(problem).model).kinks is before
    assert_kkt(problem)


@pytest.mark.parametrize("algorithm", ["newton", "interior"])
def test_capped_buys_and_sells_rest_exactly_on_their_caps(algorithm):
    rng, w = np.random.default_rng(0), cp.Variable(100)
    prior, held = rng.dirichlet(np.full(100, 20.0), 2)
    buy, sell = (cp.Variable(100, nonneg=True) for _ in range(2))
    rules = [cp.sum(w) == 1, w == held + buy - sell, buy <= 0.002, sell <= 0.003]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, prior) + 0.01 * cp.sum(buy + sell)), rules)
    assert_matches_clarabel(problem, algorithm=algorithm)
    assert (buy.value.max(), sell.value.max()) == (0.002, 0.003)
