"""A reduced matrix keeps its entries, and its scenarios come back as dense blocks."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from cvxkl._presolve.storage import stored


@pytest.mark.parametrize("seed", range(3))
def test_tall_runs_become_blocks_and_no_entry_changes(seed):
    rng = np.random.default_rng(seed)
    matrix, order = np.eye(500, 600, 100), rng.permutation(500)
    matrix[order[:20], :40] = rng.normal(size=(20, 40))
    matrix[order[10:40], 45:95] = rng.normal(size=(30, 50))
    matrix[order[50:53], :90] = 1.0
    rows = stored(sp.csc_array(matrix), np.arange(0))
    assert [block.matrix.shape for block in rows.blocks if block.dense] == [(20, 40), (30, 50)]
    assert_array_equal(rows.to_dense(), matrix)


def test_a_run_does_not_wrap_into_the_next_row():
    matrix = np.zeros((400, 400))
    matrix[0:40:2, -40:], matrix[1:40:2, :40] = 1.0, 2.0
    assert_array_equal(stored(sp.csc_array(matrix), np.arange(0)).to_dense(), matrix)
