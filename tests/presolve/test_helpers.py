"""However helper Variables spell a model, presolve hands back a point that passes the check."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxkl
from support import solve_natively

N = 150


def renamed(w, held, units, rng):
    """Each spelling gives a cost and rules with helpers, and then the same without."""
    scale = units * rng.lognormal(size=N)
    return 0.0, [cp.multiply(scale, w - held) == cp.Variable(N)], 0.0, []


def traded(w, held, units, rng):
    trade, frozen = cp.Variable(N), [w[:10] == held[:10]]
    rules = [trade == units * (w - held), *frozen]
    return N * cp.sum_squares(trade / units), rules, N * cp.sum_squares(w - held), frozen


def bought_and_sold(w, held, units, rng):
    buy, sell = (cp.Variable(N, nonneg=True) for _ in range(2))
    rules = [units * (w - held) == buy - sell, sell <= 0.3 * units / N, cp.sum(buy) <= 0.1 * units]
    plain = [held - w <= 0.3 / N, cp.sum(cp.pos(w - held)) <= 0.1]
    shared = [cp.sum(cp.neg(w - held)) <= 0.12]
    return 0.0, rules + shared, 0.0, plain + shared


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("units", [1.0, 1e8])
@pytest.mark.parametrize("spelling", [renamed, traded, bought_and_sold])
def test_helpers_leave_the_weights_as_they_are(spelling, units, seed):
    rng, w = np.random.default_rng(seed), cp.Variable(N)
    prior, held = rng.dirichlet(np.full(N, 5.0), 2)
    base = cvxkl.kl(w, prior) - rng.normal(0, 0.6, N) @ w + N * cp.sum_squares(w - prior)
    cost, rules, plain_cost, plain_rules = spelling(w, held, units, rng)
    solve_natively(cp.Problem(cp.Minimize(base + plain_cost), [cp.sum(w) == 1, *plain_rules]))
    expected = w.value.copy()
    solve_natively(cp.Problem(cp.Minimize(base + cost), [cp.sum(w) == 1, *rules]))
    assert_allclose(w.value, expected, rtol=1e-6)
