"""Scenarios on a matrix Variable become one dense block for each period, whichever way it lies."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxkl
from cvxkl._canon.cache import recognise
from support import assert_kkt, solve_natively

NAMES, PERIODS, SCENARIOS = 120, 18, 50
RNG = np.random.default_rng(0)
PRIOR, ALPHA = RNG.dirichlet(np.full(NAMES, 5.0), PERIODS).T, RNG.normal(size=(NAMES, PERIODS))
RETURNS = RNG.normal(0, 0.1, (SCENARIOS, NAMES))
CAPS = PRIOR * RNG.uniform(1.5, 3, PRIOR.shape)

LOSSES = {
    "a product": lambda R, W: -R @ W,
    "its transpose": lambda R, W: -(W.T @ R.T).T,
    "a loop": lambda R, W: cp.vstack([-R @ W[:, t] for t in range(PERIODS)]).T,
}


def plan(losses, W, returns=RETURNS, alpha=ALPHA):
    thresholds = cp.Variable((1, PERIODS))
    excess = cp.pos(losses(returns, W) - np.ones((SCENARIOS, 1)) @ thresholds)
    cvar = cp.sum(thresholds) + cp.sum(excess) / (0.1 * SCENARIOS)
    cost = cvxkl.kl(W, PRIOR) - 0.3 * cp.sum(cp.multiply(alpha, W)) + 10 * cvar
    return cp.Problem(cp.Minimize(cost), [cp.sum(W, axis=0) == 1])


def by_name():
    return cp.Variable(PRIOR.shape, bounds=[np.zeros(PRIOR.shape), CAPS])


@pytest.fixture(scope="module")
def expected():
    """The weights, from a Variable for each period."""
    columns = [cp.Variable(NAMES, bounds=[np.zeros(NAMES), cap]) for cap in CAPS.T]
    W = cp.vstack(columns).T
    solve_natively(plan(lambda R, _: cp.vstack([-R @ w for w in columns]).T, W))
    return W.value


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("name", LOSSES)
def test_no_block_is_padded_or_multiplied_out(name, traced, expected):
    W, returns = by_name(), cp.Parameter(RETURNS.shape, value=RETURNS) if traced else RETURNS
    problem = plan(LOSSES[name], W, returns)
    blocks = recognise(problem).model.rows.blocks
    assert [b.matrix.shape for b in blocks if b.dense].count(RETURNS.shape) == PERIODS
    solve_natively(problem)
    assert_allclose(W.value, expected, rtol=1e-6)
    assert (W.value == CAPS).any()


def test_a_re_solve_and_its_derivative_keep_the_order_of_the_entries():
    W, alpha = cp.Variable(PRIOR.shape, nonneg=True), cp.Parameter(ALPHA.shape, value=ALPHA)
    problem = plan(LOSSES["a product"], W, alpha=alpha)
    solve_natively(problem)
    before, alpha.delta = W.value, RNG.normal(size=ALPHA.shape)
    cvxkl.derivative(problem)
    alpha.value = ALPHA + 1e-6 * alpha.delta
    solve_natively(problem, tol=1e-12)
    assert_kkt(problem)
    assert_allclose((W.value - before) / 1e-6, W.delta, atol=1e-5)
