"""Funds that are neutral already make a neutrality constraint idle, whatever rounding leaves."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.special import softmax

import cvxkl
from support import solve_natively

N, K = 60, 4
RNG = np.random.default_rng(0)
BENCHMARK, EXPOSURES, GAINS = RNG.dirichlet(np.ones(N)), RNG.normal(size=(6, N)), RNG.normal(size=K)
SECTORS = 1.0 * (np.arange(N) % 3 == np.arange(3)[:, None])
BASIS = np.linalg.qr(np.vstack([EXPOSURES, SECTORS]).T)[0]
FUNDS = 1e-3 * (np.eye(N) - BASIS @ BASIS.T) @ RNG.normal(size=(N, K))

OVERLAYS = {
    "dense": lambda mix: FUNDS @ mix,
    "sparse": lambda mix: sp.csr_array(FUNDS) @ mix,
    "parameter": lambda mix: cp.Parameter((N, K), value=FUNDS) @ mix,
    "loop": lambda mix: sum(mix[k] * FUNDS[:, k] for k in range(K)),
    "broadcast": lambda mix: cp.sum(cp.multiply(FUNDS, mix[None]), axis=1),
}
RULES = {
    "dollar": lambda active: cp.sum(active) == 0,
    "budget": lambda active: cp.sum(BENCHMARK + active) == 1,
    "one sector": lambda active: cp.sum(active[::3]) == 0,
    "sectors": lambda active: sp.csr_array(SECTORS) @ active <= 0,
    "exposures": lambda active: EXPOSURES @ active >= 0,
    "large units": lambda active: (
        1e9 * EXPOSURES @ (BENCHMARK + active) == 1e9 * (EXPOSURES @ BENCHMARK)
    ),
    "neutral book": lambda active: cp.sum(1e6 * (FUNDS[:, 0] * 1e3 + active)) == 0,
    "neutral book's exposures": lambda active: EXPOSURES @ (FUNDS[:, 0] * 1e9 + active) == 0,
    "norm": lambda active: cp.norm1(EXPOSURES @ active) <= 0,
}


def allocation(mix, *rules):
    cost = cvxkl.kl(mix, np.ones(K)) - GAINS @ mix
    return cp.Problem(cp.Minimize(cost), [cp.sum(mix) == 1, *rules])


@pytest.mark.parametrize("overlay", OVERLAYS)
@pytest.mark.parametrize("rule", RULES)
def test_neutral_funds_leave_the_closed_form(overlay, rule):
    mix = cp.Variable(K)
    solve_natively(allocation(mix, RULES[rule](OVERLAYS[overlay](mix))))
    assert_allclose(mix.value, softmax(GAINS), rtol=1e-7)


@pytest.mark.parametrize("overlay", OVERLAYS)
def test_the_same_among_many_sparse_rows(overlay):
    mix, others = cp.Variable(K), cp.Variable(400)
    rules = [cp.diff(others) == 0, cp.sum(OVERLAYS[overlay](mix)) == 0]
    solve_natively(allocation(mix, *rules))
    assert_allclose(mix.value, softmax(GAINS), rtol=1e-7)


@pytest.mark.parametrize("wrap", [cp.Constant, lambda data: cp.Parameter(data.shape, value=data)])
@pytest.mark.parametrize("product", [lambda F: EXPOSURES @ F, lambda F: cp.sum(F, axis=0)])
def test_a_product_of_constants_that_cancels(wrap, product):
    mix = cp.Variable(K)
    solve_natively(allocation(mix, product(wrap(FUNDS)) @ mix == 0))
    assert_allclose(mix.value, softmax(GAINS), rtol=1e-7)


def test_the_total_of_centred_margins_on_a_large_table():
    rng, table = np.random.default_rng(0), cp.Variable((1000, 3))
    prior = rng.dirichlet(np.ones(3000)).reshape(1000, 3)
    centred = np.eye(4)[rng.integers(4, size=1000)] - [0.1, 0.2, 0.3, 0.4]
    rules = [cp.sum(table) == 1, cp.sum(centred.T @ table) == 0]
    solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(table, prior)), rules))
    assert_allclose(table.value, prior, rtol=1e-7)


@pytest.mark.parametrize(
    "cost", [lambda t: 0.1 * t + 0.2 * t - 0.3 * t, lambda t: cp.sum(FUNDS[:, 0] * t)]
)
def test_costs_that_cancel_leave_a_free_variable_no_ray(cost):
    mix = cp.Variable(K)
    plain = allocation(mix)
    objective = plain.objective + cp.Minimize(cost(cp.Variable()))
    solve_natively(cp.Problem(objective, plain.constraints))
    assert_allclose(mix.value, softmax(GAINS), rtol=1e-7)


def test_centred_rows_that_are_added_up_in_two_halves():
    rng, w = np.random.default_rng(0), cp.Variable(3000)
    prior, rows = rng.dirichlet(np.ones(3000)), rng.normal(size=(40, 3000))
    rows -= rows.mean(axis=0)
    rules = [cp.sum(w) == 1, cp.sum(rows[:20] @ w) + cp.sum(rows[20:] @ w) == 0]
    solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(w, prior)), rules))
    assert_allclose(w.value, prior, rtol=1e-7)


def test_a_small_row_that_is_no_residue_binds():
    mix = cp.Variable(K)
    solve_natively(allocation(mix, cp.sum(np.diag([1e-20, -1e-20, 0, 0]) @ mix) == 0))
    gains = np.append([GAINS[:2].mean()] * 2, GAINS[2:])
    assert_allclose(mix.value, softmax(gains), rtol=1e-7)


def test_funds_that_cease_to_be_neutral_are_held_to_the_rule():
    mix, funds = cp.Variable(K), cp.Parameter((N, K), value=FUNDS)
    problem = allocation(mix, cp.sum(funds @ mix) == 0)
    solve_natively(problem)
    funds.value = FUNDS + np.array([1e-3, -1e-3, 0, 0])
    solve_natively(problem)
    assert mix.value[0] == pytest.approx(mix.value[1], rel=1e-7)


def test_neutral_funds_under_an_entropy_on_their_names():
    mix = cp.Variable(K, nonneg=True)
    w = (np.full((N, K), 1 / N) + FUNDS) @ mix
    objective, budget = cp.Minimize(cvxkl.kl(w, BENCHMARK) - 1e-3 * GAINS @ mix), cp.sum(mix) == 1
    expected = solve_natively(cp.Problem(objective, [budget]))
    centred = EXPOSURES - EXPOSURES.mean(axis=1, keepdims=True)
    found = solve_natively(cp.Problem(objective, [budget, centred @ w >= 0]))
    assert found == pytest.approx(expected, rel=1e-8)
