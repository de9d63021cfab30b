"""`algorithm="mirror"`: quadratics on the simplex, against closed forms, KKT and Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import cvxkl
from cvxkl._solvers.simplex_qp import faces
from cvxkl.mirror._rules import Rule
from support import assert_kkt, assert_matches_clarabel, solve_natively, solve_tightly

N = 30
RNG = np.random.default_rng(0)
RETURNS = RNG.normal(size=(60, N)) + RNG.normal(size=(60, 1)) * RNG.uniform(0.5, 1.5, N)
SIGMA = np.cov(RETURNS.T)
MU, PRICES = RNG.normal(size=N), RNG.uniform(0.5, 2, N)
B = RNG.dirichlet(np.ones(N))
INDEX = RETURNS @ B + 0.5 * RNG.normal(size=60)
SPARSE = sp.csr_matrix(RETURNS * (RNG.random(RETURNS.shape) < 0.2))


def simplex(w, mass=1):
    return [cp.sum(w) == mass, w >= 0]


def minimum_variance(sigma, mass=1):
    w = cp.Variable(len(sigma))
    return cp.Problem(cp.Minimize(cp.quad_form(w, sigma, assume_PSD=True)), simplex(w, mass)), w


def covariance(n, periods, market, seed=0):
    rng = np.random.default_rng(seed)
    common = market * rng.normal(size=(periods, 1)) * rng.uniform(0.5, 1.5, n)
    return np.cov((common + rng.normal(size=(periods, n))).T)


def solve(problem, **options):
    value = solve_natively(problem, algorithm="mirror", **options)
    assert problem.solver_stats.solver_name == "CVXKL_MIRROR"
    return value


def assert_stationary(w, gradient, scale):
    """The Frank-Wolfe gap, from a gradient that the test computed."""
    assert w.min() >= 0
    assert w @ (gradient - gradient.min()) <= 2e-9 * scale


OBJECTIVES = {
    "variance": lambda w: cp.Minimize(cp.quad_form(w, SIGMA)),
    "matmul": lambda w: cp.Minimize(0.5 * (w @ SIGMA @ w) + 3),
    "utility": lambda w: cp.Maximize(MU @ w - 2 * cp.quad_form(w, SIGMA)),
    "concave form": lambda w: cp.Maximize(cp.quad_form(w, -SIGMA)),
    "tracking": lambda w: cp.Minimize(cp.sum_squares(RETURNS @ w - INDEX) / 60),
    "norm squared": lambda w: cp.Minimize(cp.norm(INDEX - RETURNS @ w) ** 2),
    "active risk": lambda w: cp.Minimize(cp.quad_form(w - B, SIGMA) - 0.1 * MU @ w),
    "weighted": lambda w: cp.Minimize(np.arange(60) @ cp.square(RETURNS @ w - INDEX)),
    "factors": lambda w: cp.Minimize(cp.sum_squares(RETURNS[:3] @ w) + PRICES @ cp.square(w)),
    "projection": lambda w: cp.Minimize(cp.sum_squares(w - MU / 5)),
    "sparse": lambda w: cp.Minimize(cp.sum_squares(SPARSE @ w - INDEX)),
    "smoothing": lambda w: cp.Minimize(cp.sum_squares(w - MU) + 50 * cp.sum_squares(cp.diff(w))),
    "several": lambda w: cp.Minimize(cp.quad_form(w, SIGMA) + cp.square(MU @ w - 1) + w[0] ** 2),
    "linear": lambda w: cp.Minimize(MU @ w),
}
SIMPLICES = {
    "large mass": lambda w: simplex(w, 250.0),
    "reversed": lambda w: [w >= 0, -2 * cp.sum(w) == -2],
    "mean": lambda w: [cp.mean(w) == 0.1, cp.min(w) >= 0],
    "idle caps": lambda w: [np.ones(N) @ w == 1, w >= 0, w <= 1],
    "floors": lambda w: [cp.sum(w) == 1, w >= 0.2 * B],
    "limited shorts": lambda w: [cp.sum(w) == 0, w >= -0.01],
    "prices": lambda w: [PRICES @ w == 1, w >= 0],
    "negative": lambda w: [cp.sum(w) == -1, w <= 0],
    "unspent budget": lambda w: [cp.sum(w) <= 5, w >= 0],
    "spent budget": lambda w: [cp.sum(w) <= 0.1, w >= 0],
    "fixed names": lambda w: [cp.sum(w) == 1, w[2:] >= 0, w[0] == 0, w[1] == 0.1],
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_each_spelling_of_a_quadratic_matches_clarabel(name):
    w = cp.Variable(N)
    problem = cp.Problem(OBJECTIVES[name](w), simplex(w))
    assert_matches_clarabel(problem, algorithm="mirror")
    assert_kkt(problem)
    assert not ((w.value > 0) & (w.value < 1e-9)).any()


@pytest.mark.parametrize("name", SIMPLICES)
def test_each_kind_of_simplex_matches_clarabel(name):
    w = cp.Variable(N)
    problem = cp.Problem(OBJECTIVES["utility"](w), SIMPLICES[name](w))
    assert_matches_clarabel(problem, algorithm="mirror")
    assert_kkt(problem)


def test_variables_that_name_exposures_are_resolved():
    w, exposures = cp.Variable(N, nonneg=True), cp.Variable(4)
    risk = cp.quad_form(exposures, SIGMA[:4, :4]) + cp.sum_squares(w) + MU[:4] @ exposures
    problem = cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1, exposures == RETURNS[:4] @ w])
    assert_matches_clarabel(problem, algorithm="mirror")


def test_a_matrix_and_a_second_variable_share_one_budget():
    w, cash = cp.Variable((5, 6), nonneg=True), cp.Variable(nonneg=True)
    objective = cp.Minimize(cp.sum_squares(w - MU.reshape(5, 6) / 10) - 0.1 * cash)
    assert_matches_clarabel(cp.Problem(objective, [cp.sum(w) + cash == 1]), algorithm="mirror")


def test_uncorrelated_assets_are_held_by_inverse_variance():
    problem, w = minimum_variance(np.diag(PRICES))
    assert solve(problem) == pytest.approx(1 / np.sum(1 / PRICES), rel=1e-13)
    assert_allclose(w.value, problem.value / PRICES, rtol=1e-12)
    assert problem.constraints[0].dual_value == pytest.approx(-2 * problem.value, rel=1e-12)


@pytest.mark.parametrize(
    ("periods", "market"), [(600, 1), (600, 0), (301, 0), (170, 0), (40, 1), (40, 0)]
)
def test_narrow_wide_and_singular_supports_are_solved_exactly(periods, market):
    sigma = covariance(300, periods, market)
    problem, w = minimum_variance(sigma)
    value, gradient = solve(problem), 2 * sigma @ w.value
    assert_stationary(w.value, gradient, max(value, 1e-6))
    budget, floors = (constraint.dual_value for constraint in problem.constraints)
    assert_allclose(floors, gradient + budget, atol=1e-11)
    assert not w.value[floors > 1e-10].any()


def test_a_support_too_large_to_factor_is_solved_by_iteration(monkeypatch):
    monkeypatch.setattr(faces, "_factor", None)
    rng = np.random.default_rng(1)
    loadings, specific = 0.05 * rng.normal(size=(10, 20_000)), rng.uniform(0.01, 0.1, 20_000)
    w = cp.Variable(20_000)
    risk = cp.sum_squares(loadings @ w) + specific @ cp.square(w)
    value = solve(cp.Problem(cp.Minimize(risk), simplex(w)))
    assert_stationary(w.value, 2 * (loadings.T @ (loadings @ w.value) + specific * w.value), value)


@pytest.mark.parametrize("periods", [60, 20])
def test_an_index_that_can_be_replicated_is_recovered_with_exact_zeros(periods):
    w, held = cp.Variable(N), np.zeros(N)
    held[[3, 7, 20]] = 0.5, 0.3, 0.2
    error = cp.sum_squares(RETURNS[:periods] @ w - RETURNS[:periods] @ held)
    assert solve(cp.Problem(cp.Minimize(error), simplex(w))) < 1e-25
    assert_array_equal(w.value > 0, held > 0)
    assert_allclose(w.value, held, atol=1e-13)


def test_duplicates_share_and_a_riskless_asset_takes_all():
    twins = np.cov(RETURNS[:, [0, *range(N)]].T)
    assert solve(minimum_variance(twins)[0]) == pytest.approx(solve(minimum_variance(SIGMA)[0]))
    problem, w = minimum_variance(np.pad(SIGMA, (0, 1)))
    assert solve(problem) == 0
    assert_array_equal(w.value, np.eye(N + 1)[-1])


def test_a_numerically_low_rank_fit_ends_on_a_sparse_support():
    grid = np.linspace(0, 1, 400)
    kernel = np.exp(-((grid[::8, None] - grid) ** 2) / 0.003)
    data = kernel.mean(axis=1) + 1e-3 * np.random.default_rng(2).normal(size=50)
    w = cp.Variable(400)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(kernel @ w - data)), simplex(w))
    value = solve(problem)
    assert np.count_nonzero(w.value) <= 51 and problem.solver_stats.num_iters < 300
    assert value == pytest.approx(solve_tightly(problem), rel=1e-5)


@pytest.mark.parametrize(("factor", "mass"), [(1e-12, 1), (1e12, 1), (1, 1e-6), (1, 1e9)])
def test_the_units_do_not_matter(factor, mass):
    (plain, expected), (scaled, w) = minimum_variance(SIGMA), minimum_variance(factor * SIGMA, mass)
    assert solve(scaled) == pytest.approx(solve(plain) * factor * mass**2, rel=1e-12, abs=0)
    assert_allclose(w.value / mass, expected.value, rtol=1e-10)


@pytest.mark.parametrize("seed", range(40))
def test_random_fits_of_any_rank_and_scaling_are_stationary(seed):
    rng = np.random.default_rng(seed)
    n, periods = rng.choice([2, 10, 120]), rng.choice([1, 8, 200])
    returns = rng.normal(size=(periods, n)) * 10 ** rng.uniform(-2, 2, n)
    index = returns @ rng.dirichlet(np.ones(n)) + rng.normal(size=periods) * 10 ** rng.uniform(
        -6, 0
    )
    cost, w = rng.normal(size=n) * rng.choice([0, 1e-3, 1]), cp.Variable(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(returns @ w - index) + cost @ w), simplex(w))
    value = solve(problem)
    gradient = 2 * returns.T @ (returns @ w.value - index) + cost
    assert w.value.sum() == pytest.approx(1, abs=1e-12)
    assert_stationary(w.value, gradient, abs(value) + 1e-5 * np.sum(returns**2, axis=0).max())


def test_one_weight_and_no_room_leave_one_point():
    problem, w = minimum_variance(np.array([[2.0]]))
    assert solve(problem) == pytest.approx(2) and w.value == 1
    w = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.quad_form(w, SIGMA[:4, :4])), [cp.sum(w) == 1, w >= 0.25])
    solve(problem)
    assert_array_equal(w.value, 0.25)
    assert_kkt(problem)


@pytest.mark.parametrize(
    "constraints",
    [
        lambda w: simplex(w, -1),
        lambda w: [cp.sum(w) <= 1, w >= 0.1],
        lambda w: [*simplex(w), w[0] <= -1],
    ],
)
def test_an_empty_simplex_is_infeasible(constraints):
    w = cp.Variable(N)
    problem = cp.Problem(OBJECTIVES["variance"](w), constraints(w))
    assert solve(problem, status="infeasible") == np.inf


def test_parameters_are_taken_up_and_a_re_solve_starts_warm():
    w, mu, mass = cp.Variable(N), cp.Parameter(N, value=MU), cp.Parameter(value=1.0)
    returns = cp.Parameter(RETURNS.shape, value=RETURNS)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(returns @ w) - mu @ w), simplex(w, mass))
    solve(problem)
    cold, mu.value = problem.solver_stats.num_iters, 1.001 * MU
    solve(problem)
    assert problem.solver_stats.num_iters < cold
    mu.value, mass.value, returns.value = -50 * MU, 3.0, RETURNS[:, ::-1]
    assert_matches_clarabel(problem, algorithm="mirror")


def test_the_iterations_are_the_updates_of_the_mirror_package(monkeypatch):
    moves, move = [], Rule.move
    monkeypatch.setattr(
        Rule, "move", lambda rule, *args: moves.append(rule.name) or move(rule, *args)
    )
    problem, w = minimum_variance(SIGMA)
    with pytest.warns(UserWarning, match="inaccurate"):
        solve(problem, status="user_limit", max_iters=3)
    assert len(moves) >= 3 and set(moves) == {"dmd"}
    assert w.value.min() >= 0 and w.value.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("term", "constraints", "reason"),
    [
        (lambda w: cvxkl.kl(w, B), simplex, "entropy"),
        (lambda w: cp.norm1(w - B), simplex, "kink"),
        (lambda w: cp.norm(w), simplex, "norm"),
        (None, lambda w: [*simplex(w), w <= 0.1], "caps"),
        (None, lambda w: [*simplex(w), MU @ w >= 0.1], "beside the budget"),
        (None, lambda w: [*simplex(w), cp.sum_squares(w) <= 0.1], "nonlinear"),
        (None, lambda w: [cp.sum(w) == 1], "no floor"),
        (None, lambda w: [w >= 0], "no budget"),
        (None, lambda w: [cp.sum(w) >= 1, w >= 0], "upper limit"),
        (None, lambda w: [cp.sum(w[1:]) == 1, w >= 0], "leaves some"),
        (None, lambda w: [MU @ w == 1, w >= 0], "no floor"),
    ],
)
def test_anything_else_is_declined_with_the_reason(term, constraints, reason):
    w = cp.Variable(N)
    objective = cp.Minimize(cp.quad_form(w, SIGMA) + (term(w) if term else 0))
    with pytest.raises(cvxkl.NotRecognizedError, match=reason):
        cvxkl.solve(cp.Problem(objective, constraints(w)), algorithm="mirror")
    assert w.value is None


@pytest.mark.parametrize("n", [N, 1100])
def test_a_nan_is_named(n):
    returns, w = np.ones((n, n)), cp.Variable(n)
    returns[2, 5] = np.nan
    with pytest.raises(ValueError, match=r"NaN at index \(2, 5\)"):
        solve(cp.Problem(cp.Minimize(cp.sum_squares(returns @ w)), simplex(w)))


def test_auto_picks_it_for_a_large_dense_quadratic():
    problem, _ = minimum_variance(covariance(200, 400, 1))
    assert cvxkl.explain(problem).algorithm == "mirror"
    cvxkl.solve(problem)
    assert problem.solver_stats.solver_name == "CVXKL_MIRROR"


def test_auto_leaves_small_and_sparse_quadratics_to_clarabel():
    w = cp.Variable(1000)
    smoothing = cp.Problem(cp.Minimize(cp.sum_squares(cp.diff(w)) + w[0]), simplex(w))
    for problem in (minimum_variance(SIGMA)[0], smoothing):
        with pytest.warns(cvxkl.FallbackWarning, match="faster"):
            expected = cvxkl.solve(problem)
        assert problem.solver_stats.solver_name == "CLARABEL"
        assert solve_natively(problem) == pytest.approx(expected, abs=1e-7)


def test_tall_data_counts_as_dense():
    rng, w = np.random.default_rng(3), cp.Variable(100)
    returns, index = rng.normal(size=(3000, 100)), rng.normal(size=3000)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(returns @ w - index)), simplex(w))
    value = cvxkl.solve(problem)
    assert problem.solver_stats.solver_name == "CVXKL_MIRROR"
    assert_stationary(w.value, 2 * returns.T @ (returns @ w.value - index), value)
