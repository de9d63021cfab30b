"""Libraries that build their own CVXPY problems reach cvxkl through their solver options.

skfolio installs a second CVXPY over the first, so run these in an environment of their own.
"""

import cvxpy as cp
import numpy as np
import pytest

import cvxkl


@pytest.fixture
def solvers(monkeypatch):
    """The name of the solver behind each call of the registered method."""
    names = []

    def watched(problem, *args, **options):
        value = cvxkl.solve(problem, *args, **options)
        names.append(problem.solver_stats.solver_name)
        return value

    monkeypatch.setitem(cp.Problem.REGISTERED_SOLVE_METHODS, "cvxkl", watched)
    return names


def returns(days=800):
    pandas = pytest.importorskip("pandas")
    rng = np.random.default_rng(0)
    daily = 0.01 * (rng.standard_t(6, (days, 5)) + rng.normal(size=(days, 1))) + 4e-4
    return pandas.DataFrame(daily, columns=list("ABCDE"))


@pytest.mark.parametrize(
    "views",
    [
        {"mean_views": ["A == 0.002", "B >= C + 0.001"]},
        {"variance_views": ["D == prior(D) * 1.3"]},
        {"mean_views": ["A == 0.002", "E <= -0.001"], "variance_views": ["B >= prior(B) * 1.2"]},
    ],
)
def test_skfolio_entropy_pooling(views, solvers):
    pooling = pytest.importorskip("skfolio.prior").EntropyPooling
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    theirs = pooling(solver="CLARABEL", solver_params=tight, **views).fit(returns())
    ours = pooling(solver="CLARABEL", solver_params={"method": "cvxkl"}, **views).fit(returns())
    assert solvers and all(name.startswith("CVXKL_") for name in solvers)
    weights = [fit.return_distribution_.sample_weight for fit in (ours, theirs)]
    np.testing.assert_allclose(*weights, atol=1e-7)
    assert ours.relative_entropy_ == pytest.approx(theirs.relative_entropy_, rel=1e-4)


def test_pyportfolioopt_with_a_kl_objective(solvers):
    frontier = pytest.importorskip("pypfopt").EfficientFrontier
    means, covariance = 252 * returns().mean(), 252 * returns().cov()
    benchmark = np.array([0.4, 0.25, 0.2, 0.1, 0.05])

    def weights(**options):
        portfolio = frontier(means, covariance, weight_bounds=(0.02, 0.3), **options)
        portfolio.add_constraint(lambda w: w @ means.to_numpy() >= means.mean())
        portfolio.add_objective(lambda w: 5 * cp.quad_form(w, covariance.to_numpy()))
        portfolio.add_sector_constraints(dict(zip("ABCDE", "xxyyy")), {"y": 0.5}, {"y": 0.7})
        return list(portfolio.convex_objective(lambda w: cvxkl.kl(w, benchmark)).values())

    ours = weights(solver_options={"method": "cvxkl"})
    assert solvers and all(name.startswith("CVXKL_") for name in solvers)
    np.testing.assert_allclose(ours, weights(solver="CLARABEL"), atol=1e-4)
