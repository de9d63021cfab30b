"""The dual's quadratic model, against its own optimality conditions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cvxkl._solvers.newton.subproblem import Subproblem, projected_newton


@pytest.mark.parametrize("equalities", [0, 5, 120])
def test_each_row_ends_on_the_side_of_its_multiplier(equalities):
    rng, m = np.random.default_rng(equalities), equalities + 12
    rows = rng.normal(size=(m, 3 * m))
    matrix, equality = rows @ rows.T / m, rng.permutation(m) < equalities
    high = rng.normal(size=m)
    low = np.where(equality, high, high - 1)
    activity, y = 2 * rng.normal(size=m), rng.normal(size=m) * (rng.random(m) < 0.5)

    step = projected_newton(Subproblem(low, high, equality, activity, y, np.zeros(m)), matrix)
    reached, new = activity - matrix @ step, y + step
    assert len(set(np.sign(new[~equality]))) == 3
    expected = np.select([new > 0, new < 0], [high, low], np.clip(reached, low, high))
    assert_allclose(reached, expected, rtol=0, atol=1e-11)
