"""Variables are laid out so that the matrix of each group covers a run of coordinates."""

import cvxpy as cp
import numpy as np
import pytest

import cvxkl
from cvxkl._canon.cache import recognise
from support import assert_kkt, solve_natively

N, SECTORS = 1500, 5
rng = np.random.default_rng(0)
PRIOR, SECTOR, X = rng.dirichlet(np.ones(N)), rng.integers(0, SECTORS, N), rng.normal(size=(N, 40))
SPELLINGS = {
    "index": lambda active, mask: X[mask].T @ active[mask],
    "reversed": lambda active, mask: X[mask][::-1].T @ active[np.flatnonzero(mask)[::-1]],
    "mask": lambda active, mask: X.T @ cp.multiply(mask, active),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_sector_has_a_block_of_its_own(name):
    other, w, target = cp.Variable(3), cp.Variable(N, bounds=[0, 1.2 * PRIOR]), cp.Parameter()
    target.value = 1e-4
    rules = [SPELLINGS[name](w - PRIOR, k == SECTOR) == target for k in range(SECTORS)]
    objective = cp.Minimize(cp.sum_squares(other - 1) + cvxkl.kl(w, PRIOR))
    problem = cp.Problem(objective, [*rules, cp.sum(w) == 1])
    assert sum(block.matrix.size for block in recognise(problem).model.rows.blocks) <= 42 * N
    solve_natively(problem)
    assert_kkt(problem)
    assert (w.value <= 1.2 * PRIOR).all()
    slopes, before = cvxkl.jacobian(problem, w, target).ravel(), w.value
    target.value += 1e-9
    solve_natively(problem, tol=1e-12)
    np.testing.assert_allclose((w.value - before) / 1e-9, slopes, atol=1e-2)


def test_bad_data_under_a_mask_are_still_reported():
    w, spoilt = cp.Variable(N), np.where(SECTOR[:, None] == 1, np.nan, X)
    rule = spoilt.T @ cp.multiply(SECTOR == 0, w) == 0
    with pytest.raises(ValueError, match="NaN"):
        cp.Problem(cp.Minimize(cvxkl.kl(w, PRIOR)), [rule]).solve(method="cvxkl")
