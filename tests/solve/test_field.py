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
    for constraint in problem.constraints:
        assert (constraint.dual_value is None) == problem.is_mixed_integer()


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


@models("DCPError")
def test_what_is_not_convex_ends_as_a_plain_solve_does(build):
    with pytest.raises(cp.error.DCPError):
        build().solve(method="cvxkl")


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_published_results_are_reproduced(case):
    problem, figures = case()
    solve_natively(problem)
    for label, obtained, published, tolerance in figures():
        assert obtained == pytest.approx(published, abs=tolerance), label
