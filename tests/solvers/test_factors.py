"""The dense factorisations and products, against NumPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from cvxkl._solvers.linear_system.factors import DenseFactor, solve_definite
from cvxkl._solvers.linear_system.gram import cross_product


@pytest.mark.parametrize("negative", [0, 2])
@pytest.mark.parametrize("dropped", [0, 3, 9])
@pytest.mark.parametrize("size", [9, 150])
def test_a_dense_factor_leaves_out_the_rows_with_an_infinite_diagonal(dropped, negative, size):
    rng = np.random.default_rng(0)
    root, rhs, added = rng.normal(size=(size, 2 * size)), rng.normal(size=size), np.ones(size)
    matrix = root @ root.T
    added[size - negative :], added[:dropped] = -1e3, np.inf
    kept, expected = slice(dropped, size), np.zeros(size)
    expected[kept] = np.linalg.solve(matrix[kept, kept] + np.diag(added[kept]), rhs[kept])
    assert_allclose(DenseFactor(matrix, added).solve(rhs), expected, rtol=0, atol=1e-12)


def test_a_row_that_only_a_long_column_holds_is_no_pivot():
    rng = np.random.default_rng(0)
    root, expected = rng.normal(size=(150, 300)), rng.normal(size=150)
    root[[0, -1]] = 0.0
    matrix = root @ root.T
    matrix[-1, :-1] = matrix[:-1, -1] = 1.0
    added = np.r_[1e-14, np.ones(148), -1.0]
    rhs = (matrix + np.diag(added)) @ expected
    assert_allclose(DenseFactor(matrix, added).solve(rhs), expected, rtol=0, atol=1e-10)


def test_a_matrix_that_only_looks_definite_is_solved_and_left_unchanged():
    matrix = np.array([[1.0, 2.0], [2.0, 1.0]])
    assert_allclose(solve_definite(matrix, np.array([5.0, 4.0])), [1.0, 2.0])
    assert matrix.tolist() == [[1.0, 2.0], [2.0, 1.0]]


@pytest.mark.parametrize("shared", [5, 600])
def test_the_cross_product_of_periods_with_some_shared_columns(shared):
    rng = np.random.default_rng(0)
    periods = block_diag(*rng.normal(size=(6, 250, 100)))
    matrix = np.hstack([periods, rng.normal(size=(len(periods), shared))])
    assert_allclose(cross_product(matrix), matrix.T @ matrix, atol=1e-9)
