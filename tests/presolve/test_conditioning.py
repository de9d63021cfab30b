"""Whitening is for rows that the data make nearly parallel, and not the units."""

import cvxpy as cp
import numpy as np
import pytest

from cvxkl._canon.cache import recognise
from cvxkl._presolve.conditioning import Whitening


@pytest.mark.parametrize(("mean", "parallel"), [(0.0, False), (2000.0, True)])
@pytest.mark.parametrize("largest_unit", [1.0, 1e9])
def test_one_large_unit_does_not_make_rows_parallel(largest_unit, mean, parallel):
    rng, x = np.random.default_rng(0), cp.Variable(40)
    w = cp.multiply(np.append(largest_unit, np.ones(39)), x)
    rows = [cp.sum(w) == 1, rng.normal(mean, 1, (3, 40)) @ w == mean]
    model = recognise(cp.Problem(cp.Minimize(cp.sum_squares(w)), rows)).model
    assert bool(Whitening.apply(model)) == parallel


def test_an_outlier_does_make_its_powers_parallel():
    income, w = np.append(1e4, np.linspace(1, 3, 39)), cp.Variable(40)
    powers = np.vander(income, 4).T
    model = recognise(cp.Problem(cp.Minimize(cp.sum_squares(w)), [powers @ w == 1])).model
    assert Whitening.apply(model)
