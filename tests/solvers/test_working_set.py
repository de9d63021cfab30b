"""Of many inequality rows, Newton's system holds only those that bind or are about to."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import cvxkl
from cvxkl._canon.cache import recognise
from cvxkl._solvers.newton.working_set import WorkingSet
from support import solve_natively

N, M = 200, 300


def half_spaces(binding):
    """Planted: a budget and `M` rows, of which the first `binding` have a price."""
    rng = np.random.default_rng(0)
    prior, A, w = softmax(rng.normal(0, 0.5, N)), rng.normal(size=(M, N)), cp.Variable(N)
    prices = rng.uniform(0.02, 0.1, M) * (np.arange(M) < binding)
    best = softmax(np.log(prior) - prices @ A)
    rows = A @ w <= A @ best + rng.uniform(0.01, 0.3, M) * (prices == 0)
    return cp.Problem(cp.Minimize(cvxkl.kl(w, prior)), [cp.sum(w) == 1, rows]), best, prices


@pytest.mark.parametrize("binding", [0, 5, 50, 130])
def test_the_planted_answer_is_found_however_many_rows_bind(binding, monkeypatch):
    heights, update = [], WorkingSet.update

    def recording(self, *arguments):
        update(self, *arguments)
        heights.append(self.rows.shape[0])

    monkeypatch.setattr(WorkingSet, "update", recording)
    problem, best, prices = half_spaces(binding)
    solve_natively(problem, algorithm="newton")
    assert_allclose(problem.variables()[0].value, best, rtol=1e-6)
    assert_allclose(problem.constraints[1].dual_value, prices, rtol=1e-5, atol=0)
    if binding == 5:
        assert 5 < max(heights) < M / 2


def test_the_set_keeps_priced_rows_and_takes_in_the_worst_of_the_rest():
    model = recognise(half_spaces(0)[0]).model
    inequalities, working = np.flatnonzero(~model.equality), WorkingSet(model)
    priced, broken, ones = inequalities[:3], inequalities[-3:], np.ones(model.m)
    y, activity = np.zeros(model.m), model.high - 1.0
    y[priced], activity[priced], activity[broken] = 1.0, -1e3, 1e3
    working.update(activity, y, ones)
    chosen = working.chosen
    assert {*np.flatnonzero(model.equality), *priced, *broken} <= set(chosen)
    assert len(chosen) < M / 2
    assert_allclose(working.rows.to_dense(), model.rows.to_dense()[chosen], rtol=0)

    working.update(activity, y, ones)
    assert working.chosen is chosen
    activity[newcomer := np.setdiff1d(inequalities, chosen)[0]] = 1e3
    working.update(activity, y, ones)
    assert newcomer in working.chosen

    activity[:] = 1e3
    working.update(activity, ones, ones)
    assert working.chosen is None and working.rows is model.rows
