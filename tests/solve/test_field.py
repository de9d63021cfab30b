"""Models in the shapes found in public code, and results found in print."""

import warnings

import cvxpy as cp
import pytest

import cvxkl
from benchmarks.field import EXPECTED
from models.published import CASES
from support import solve_natively


def models(*outcomes):
    chosen = [build for build, (outcome, _) in EXPECTED.items() if outcome in outcomes]
    return pytest.mark.parametrize("build", chosen, ids=lambda build: build.__name__)


@models("native")
def test_native_models_reach_their_value(build):
    problem = build()
    assert solve_natively(problem) == pytest.approx(EXPECTED[build][1], rel=1e-6)
    assert problem.objective.value == pytest.approx(problem.value, rel=1e-9)
    assert all(constraint.dual_value is not None for constraint in problem.constraints)


@models("either")
def test_models_at_the_margin_reach_their_value_by_some_route(build):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cvxkl.FallbackWarning)
        assert build().solve(method="cvxkl") == pytest.approx(EXPECTED[build][1], rel=1e-6)


@models("conic")
def test_look_alikes_fall_back(build):
    problem = build()
    with pytest.warns(cvxkl.FallbackWarning):
        assert problem.solve(method="cvxkl") == pytest.approx(EXPECTED[build][1], rel=1e-6)
    assert problem.solver_stats.solver_name == "CLARABEL"


@models("infeasible")
def test_infeasible_models_are_proved_so(build):
    solve_natively(build(), status="infeasible")


@models("SolverError", "DCPError")
@pytest.mark.filterwarnings("ignore::cvxkl.FallbackWarning")
@pytest.mark.filterwarnings("ignore:The default solvers are not available")
def test_what_clarabel_refuses_ends_as_a_plain_solve_does(build):
    try:
        expected = build().solve()  # if a solver for integers and exponential cones is installed
    except getattr(cp.error, EXPECTED[build][0]) as error:
        with pytest.raises(type(error)):
            build().solve(method="cvxkl")
    else:
        assert build().solve(method="cvxkl") == pytest.approx(expected)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_published_results_are_reproduced(case):
    problem, figures = case()
    solve_natively(problem)
    for label, obtained, published, tolerance in figures():
        assert obtained == pytest.approx(published, abs=tolerance), label
