"""A quadratic form whose matrix is mostly zeros gets a sparse root, at any size."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxkl
from cvxkl._canon.cache import recognise
from support import solve_natively


def specific_risk(names, correlation=0.9):
    """A tenth of the issuers have two share classes, anywhere in the list."""
    rng = np.random.default_rng(0)
    vol = rng.uniform(0.15, 0.4, names)
    first, second = rng.permutation(names)[: names // 5].reshape(2, -1)
    pairs = sp.coo_matrix((correlation * vol[first] * vol[second], (first, second)), (names, names))
    return sp.csc_matrix(sp.diags(vol**2) + pairs + pairs.T)


def tilted(matrix, sign=1):
    names, rng = matrix.shape[0], np.random.default_rng(1)
    w, prior, alpha = cp.Variable(names), rng.dirichlet(np.full(names, 3.0)), rng.normal(size=names)
    risk = sign * cp.quad_form(w - prior, sign * matrix)
    objective = cp.Minimize(cp.sum(cp.kl_div(w, prior)) + 5 * names * risk - alpha @ w)

    def imbalance():
        return np.log(w.value / prior) + 10 * names * (matrix @ (w.value - prior)) - alpha

    return cp.Problem(objective), imbalance


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("names", "dense"), [(300, False), (300, True), (9000, False)])
def test_only_the_pairs_of_a_specific_risk_take_rows(names, dense, sign):
    matrix = specific_risk(names)
    problem, imbalance = tilted(matrix.toarray() if dense else matrix, sign)
    assert recognise(problem).model.m == names // 10
    solve_natively(problem)
    assert np.abs(imbalance()).max() < 1e-7


def test_a_singular_matrix_is_still_read():
    problem, imbalance = tilted(specific_risk(300, correlation=1.0))
    solve_natively(problem)
    assert np.abs(imbalance()).max() < 1e-7


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(cp.error.DCPError):
        cvxkl.solve(tilted(specific_risk(300, correlation=1.2))[0])
