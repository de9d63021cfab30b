"""Products with the magnitudes of each kind of block, against one dense matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from cvxkl._model.rows import Block, Rows


@pytest.mark.parametrize("power", [0, 1, 2])
@pytest.mark.parametrize("n", [30, 70_000])
def test_magnitudes_of_dense_sparse_and_repeating_blocks(n, power):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(8, n))
    matrix[[0, 2, 4, 5]] *= rng.random((4, n)) < 0.5
    matrix[6], matrix[7] = -2.0, 0.0
    everywhere = slice(0, n)
    rows = Rows(
        matrix.shape,
        np.arange(0),
        Block(np.array([0, 2]), everywhere, matrix[[0, 2]]),
        Block(np.array([1, 3]), everywhere, matrix[[1, 3]]),
        Block(np.array([4, 5]), everywhere, sp.csc_array(matrix[4:6])),
        Block(np.array([6, 7]), everywhere, np.broadcast_to(matrix[6:, :1], (2, n))),
    )
    expected, x, y = np.abs(matrix) ** power * (matrix != 0), rng.random(n), rng.random(8)
    assert_allclose(rows.magnitudes(x, power=power), expected @ x)
    assert_allclose(rows.magnitudes(y, transposed=True, power=power), y @ expected)
    assert_allclose(rows.to_dense(), matrix)
