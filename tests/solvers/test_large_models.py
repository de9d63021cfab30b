"""The routes that only large models take: pieces, sampled Hessians and working rows."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.special import softmax, wrightomega

import cvxkl
from cvxkl._canon import write_back
from cvxkl._canon.cache import recognise
from cvxkl._model.parts import _omega
from support import assert_matches_clarabel, solve_natively

N = 400_003


def tilted(spread=1.0, k=6):
    rng = np.random.default_rng(0)
    b, X = softmax(rng.normal(0, spread, N)), rng.normal(size=(N, k))
    theta = rng.normal(0, 0.3, k)
    return b, X, theta, softmax(np.log(b) + X @ theta)


def solve(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    assert len(recognise(problem).model.pieces) > 1
    solve_natively(problem, algorithm="newton")


@pytest.mark.parametrize("spread", [1.0, 4.0])
def test_exposures_give_the_exponential_tilt(spread):
    (b, X, theta, best), w = tilted(spread), cp.Variable(N)
    solve(cvxkl.kl(w, b), [cp.sum(w) == 1, targets := X.T @ w == best @ X])
    assert_allclose(w.value, best, rtol=1e-6)
    assert_allclose(targets.dual_value, -theta, atol=1e-7)


def test_rows_too_rare_for_the_sample():
    (b, X, _, best), w = tilted(), cp.Variable(N)
    rare = sp.csr_array((np.ones(6), ([0, 0, 1, 1, 2, 2], [5, 77, 9000, 9001, N - 2, N - 1])))
    best = softmax(np.log(best) + np.array([2.0, -3.0, 1.0]) @ rare)
    solve(cvxkl.kl(w, b), [cp.sum(w) == 1, X.T @ w == best @ X, rare @ w == rare @ best])
    assert_allclose(w.value, best, rtol=1e-6)


def test_caps_and_turnover_give_their_closed_form():
    (b, X, _, free), w = tilted(), cp.Variable(N)
    held, cap = b * np.random.default_rng(1).lognormal(0, 0.3, N), np.full(N, 1e-4)
    best = np.minimum(np.clip(held, free * np.exp(-0.1), free * np.exp(0.1)), cap)
    budget = cp.norm1(w - held) <= np.abs(best - held).sum()
    solve(cvxkl.kl(w, b), [cp.sum(w) == best.sum(), X.T @ w == best @ X, w <= cap, budget])
    assert_allclose(w.value, best, rtol=1e-6)
    assert budget.dual_value == pytest.approx(0.1, rel=1e-6)


@pytest.mark.parametrize("kind", ["elastic", "ball"])
def test_soft_targets_give_the_tilt_that_their_pull_balances(kind):
    (b, X, theta, best), w = tilted(), cp.Variable(N)
    miss = X.T @ w - (best @ X + theta / 20)
    if kind == "elastic":
        solve(cvxkl.kl(w, b) + 10 * cp.sum_squares(miss), [cp.sum(w) == 1])
    else:
        solve(cvxkl.kl(w, b), [cp.sum(w) == 1, cp.norm(miss) <= np.linalg.norm(theta) / 20])
    assert_allclose(w.value, best, rtol=1e-6)


@pytest.mark.parametrize("kind", ["top ten", "many half-spaces", "largest bet"])
def test_many_rows_of_which_few_bind(kind):
    rng = np.random.default_rng(2)
    b, X, w = softmax(rng.normal(size=300)), rng.normal(size=(300, 400)), cp.Variable(300)
    objective, constraints = cvxkl.kl(w, b), [cp.sum(w) == 1, X[:, 0] @ (w - b) == 0.2]
    if kind == "top ten":
        constraints.append(cp.sum_largest(w, 10) <= 0.8 * np.sort(b)[-10:].sum())
    elif kind == "many half-spaces":
        constraints.append(X[:, 1:].T @ w <= 0.15)
    else:
        objective += 5 * cp.norm_inf(w - b)
    assert_matches_clarabel(cp.Problem(cp.Minimize(objective), constraints), algorithm="newton")


@pytest.mark.parametrize("loss", ["absolute", "tail", "tail limit"])
def test_a_loss_over_many_scenarios(loss):
    returns, w = np.random.default_rng(3).normal(size=(400, 20)), cp.Variable(20)
    tail = cp.sum_largest(-returns @ w, 20) / 20
    objective, constraints = 0.1 * cvxkl.kl(w, 0.05), [cp.sum(w) == 1]
    if loss == "tail limit":
        constraints.append(tail <= 0.95 * np.sort(-returns.mean(axis=1))[-20:].mean())
    else:
        objective += tail if loss == "tail" else cp.norm1(returns @ w) / 400
    assert_matches_clarabel(cp.Problem(cp.Minimize(objective), constraints))


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_units_beyond_single_precision(unit):
    (b, X, _, best), w = tilted(), cp.Variable(N)
    X[:, 0] *= unit
    solve(cvxkl.kl(w, b), [cp.sum(w) == 1, X.T @ w == best @ X])
    assert_allclose(w.value, best, rtol=1e-6)


def test_the_vectorised_omega_is_scipys():
    z = np.append(np.linspace(-699, 699, 20_000), np.linspace(-5, 5, 2000))
    assert_allclose(_omega(z), wrightomega(z), rtol=2e-13)
    assert_allclose(_omega(z[z > -1]), wrightomega(z[z > -1]), rtol=2e-15)


def test_weights_that_are_not_copied_may_still_be_edited(monkeypatch):
    monkeypatch.setattr(write_back, "_HUGE", N)
    (b, X, _, best), w = tilted(), cp.Variable(N)
    target = cp.Parameter(6, value=best @ X)
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, b)), [cp.sum(w) == 1, X.T @ w == target])
    solve_natively(problem)
    w.value[:] = 0.0
    assert_allclose(X.T @ cvxkl.jacobian(problem, w, target), np.eye(6), atol=1e-8)
    solve_natively(problem)
    assert_allclose(w.value, best, rtol=1e-6)


@pytest.mark.parametrize("algorithm", ["newton", "interior"])
def test_short_rows_held_at_zero_are_sized_among_many_weights(algorithm):
    """Two tied weights share the geometric mean of their priors."""
    prior, w = np.random.default_rng(0).lognormal(size=10_000), cp.Variable(10_000)
    rules = [cp.sum(w) == 1, w[1:5] == w[11:15]]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, prior / prior.sum())), rules)
    solve_natively(problem, algorithm=algorithm)
    prior[1:5] = prior[11:15] = np.sqrt(prior[1:5] * prior[11:15])
    np.testing.assert_allclose(w.value, prior / prior.sum(), rtol=1e-8)
    assert problem.solver_stats.num_iters < 10


def test_a_sample_whose_rows_are_short_is_not_used():
    rng, plan = np.random.default_rng(0), cp.Variable((250, 250))
    cost = np.subtract.outer(*rng.random((2, 250))) ** 2
    objective = cp.Minimize(cp.sum(cp.multiply(cost, plan)) - 0.02 * cp.sum(cp.entr(plan)))
    margins = [cp.sum(plan, axis=axis) == 1 / 250 for axis in (0, 1)]
    problem = cp.Problem(objective, [*margins, plan <= 3 / 250**2])
    by_newton = solve_natively(problem, algorithm="newton")
    assert by_newton == pytest.approx(solve_natively(problem, algorithm="ipf", warm_start=False))
