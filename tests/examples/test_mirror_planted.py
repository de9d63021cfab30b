"""The planted sparse benchmark: its construction, the paper's findings and the example."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import planted_sparse
from benchmarks.sparse_quadratic import METHODS, PlantedProblem, run
from cvxkl import mirror


def test_the_operator_has_the_stated_spectrum_and_the_plant_is_optimal():
    problem = PlantedProblem(40, 4, 1e3, seed=0)
    matrix = np.array([problem.multiply(column) for column in np.eye(40)])
    assert_allclose(matrix, matrix.T, atol=1e-15)
    assert_allclose(np.linalg.eigvalsh(matrix), np.geomspace(1e-3, 1, 40), rtol=1e-10)
    gradient = problem(problem.minimiser)[1]
    assert_allclose(gradient, 1e-3 * (problem.minimiser == 0), atol=1e-15)


def test_erratum_9_the_order_of_table_1_holds():
    problem, x0 = PlantedProblem(10_000, 1_000, 1e3, seed=0), np.full(10_000, 1e-4)
    dmd, geg, eg = (
        mirror.minimize(problem, x0, tol=1e-4, max_iters=1500, **METHODS[name])
        for name in ("DMD", "GEG", "EG")
    )
    assert (dmd.converged, geg.converged, eg.converged) == (True, True, False)
    assert dmd.iterations < geg.iterations / 3


@pytest.mark.parametrize("condition", [1e1, 1e7])
def test_the_defaults_recover_the_plant_with_exact_zeros(condition):
    problem = PlantedProblem(2_000, 200, condition, seed=1)
    result = mirror.minimize(problem, np.full(2_000, 1 / 2_000))
    assert result.iterations < 200
    assert_array_equal(result.x > 0, problem.minimiser > 0)
    assert_allclose(result.x, problem.minimiser, atol=1e-7)


@pytest.mark.parametrize("name", METHODS)
def test_under_noise_all_but_eg_recover_the_support(name):
    trace = run(PlantedProblem(1_000, 100, 1e3, seed=0), METHODS[name], 100, 20.0)
    assert (trace.overlaps[-1] == 1) == (name != "EG")


def test_the_primal_gap_is_within_the_frank_wolfe_gap_and_dmd_leads():
    problem = PlantedProblem(2_000, 200, 1e3, seed=0)
    gradient = problem(np.full(2_000, 1 / 2_000))[1]
    dmd, geg = (run(problem, METHODS[name], 100) for name in ("DMD", "GEG"))
    assert np.all(dmd.primal_gaps <= dmd.gaps * (gradient.mean() - gradient.min()))
    assert 0 < dmd.primal_gaps[-1] < geg.primal_gaps[-1]


def test_the_quick_example_prints_each_table_and_plots(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    planted_sparse.main(["--quick", "--plot", str(tmp_path / "plot.png")])
    output = capsys.readouterr().out
    for title in ("Table 1", "Table 2", "Table 3", "Table 4", "Noise sweep", "Conditioning"):
        assert title in output
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
