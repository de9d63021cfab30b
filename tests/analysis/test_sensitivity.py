"""Derivatives against the closed forms of EGMU, and against finite differences."""

import copy
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxkl
from models.parametrised import MODELS, Index, flat, parameter, positive, slopes
from support import assert_kkt, solve_natively

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# The constraints whose duals are not unique, by position.
AMBIGUOUS = {"redundant_rows": (0, 1), "excluded_names": (1,)}


def assert_close(ours, expected, share=2e-4):
    scale = np.abs(expected).max() + 0.01
    np.testing.assert_allclose(ours, expected, rtol=0, atol=share * scale)


def direction(p, rng):
    step = rng.normal(size=p.shape) * np.abs(p.value)
    return step + step.T if p.attributes["PSD"] else step


def moments(d):
    centred = d.X - d.w.value @ d.X
    weighted = d.w.value[:, None] * centred
    return weighted, centred.T @ weighted


@pytest.mark.parametrize("algorithm", ["newton", "ipf", "dykstra", "proxgrad"])
def test_exact_targets_follow_the_inverse_covariance(algorithm):
    d = Index(n=200, k=4)
    target = parameter(d.t)
    exposures = d.X.T @ d.w == target
    problem = d.problem(exposures, targets=False)
    solve_natively(problem, algorithm=algorithm)
    weighted, covariance = moments(d)
    inverse = np.linalg.inv(covariance)
    np.testing.assert_allclose(cvxkl.jacobian(problem, d.w, target), weighted @ inverse, atol=1e-9)
    # The paper's theta is minus CVXPY's dual.
    np.testing.assert_allclose(cvxkl.jacobian(problem, exposures, target), -inverse, atol=1e-7)


@pytest.mark.parametrize("strength", [1e-3, 10.0, 1e6])
def test_elastic_targets_follow_the_ridged_covariance(strength):
    d = Index(n=200, k=4)
    target = parameter(d.t)
    problem = d.problem(cost=strength / 2 * cp.sum_squares(d.X.T @ d.w - target), targets=False)
    solve_natively(problem)
    weighted, covariance = moments(d)
    expected = weighted @ np.linalg.inv(covariance + np.eye(4) / strength)
    np.testing.assert_allclose(cvxkl.jacobian(problem, d.w, target), expected, 1e-7, 1e-13)


@pytest.mark.parametrize("name", MODELS)
def test_every_parameter_of_every_model_matches_finite_differences(name):
    problem, rng = MODELS[name](), np.random.default_rng(1)
    variables = problem.variables()
    unique = [c for i, c in enumerate(problem.constraints) if i not in AMBIGUOUS.get(name, ())]
    for p in problem.parameters():
        step = direction(p, rng)
        expected = slopes(problem, p, step, variables + unique)
        solve_natively(problem)
        for of, slope in zip(variables + unique, expected):
            matrix = cvxkl.jacobian(problem, of, p)
            assert matrix.shape == (len(slope), p.size)
            assert_close(matrix @ np.ravel(step, "F"), slope)

        p.delta = step
        cvxkl.derivative(problem)
        p.delta = None
        for variable, slope in zip(variables, expected):
            assert_close(np.ravel(variable.delta, "F"), slope)
            variable.gradient = rng.normal(size=variable.shape)
        cvxkl.backward(problem)
        forward = sum(np.sum(v.gradient * v.delta) for v in variables)
        assert np.sum(p.gradient * step) == pytest.approx(forward, rel=1e-6, abs=1e-9)


def test_turnover_and_caps_follow_their_kkt_system():
    d = Index()
    data = [d.b, d.held, np.full(d.n, 0.97 * d.tilted.max()), 1.0, 0.85 * d.turnover, d.t]
    prior, held, cap, total, budget, target = parameters = [
        *map(positive, data[:5]),
        parameter(d.t),
    ]
    rows = [cp.sum(d.w) == total, cp.norm1(d.w - held) <= budget, d.X.T @ d.w == target, d.w <= cap]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(d.w, prior)), rows)
    solve_natively(problem)
    assert_kkt(problem)
    capped, signs = d.w.value == cap.value, np.sign(d.w.value - d.held)
    free, active = ~capped & (signs != 0), np.vstack([np.ones(d.n), signs, d.X.T])
    assert capped.any() and (signs == 0).any()

    def optimum(prior, held, cap, total, budget, target):
        """Newton's method on the rows that bind, in arithmetic that may be complex."""
        y, levels = np.zeros(len(active)), np.hstack([total, budget + signs @ held, target])
        for _ in range(30):
            w = np.where(free, prior * np.exp(y @ active), np.where(capped, cap, held))
            y = y + np.linalg.solve(active * (free * w) @ active.T, levels - active @ w)
        return w

    rng = np.random.default_rng(2)
    for i, p in enumerate(parameters):
        # A complex step differentiates to rounding, since nothing is subtracted.
        step = direction(p, rng)
        expected = optimum(*data[:i], data[i] + 1e-30j * step, *data[i + 1 :]).imag / 1e-30
        assert_close(cvxkl.jacobian(problem, d.w, p) @ np.ravel(step), expected, share=1e-6)


@pytest.mark.parametrize(
    ("algorithm", "name"),
    [
        ("dykstra", "turnover_budget"),
        ("dykstra", "caps_and_floors"),
        ("dykstra", "bands"),
        ("proxgrad", "bands"),
        ("proxgrad", "elastic"),
        ("proxgrad", "ball_1"),
        ("proxgrad", "ball_2"),
        ("proxgrad", "ball_inf"),
        ("ipf", "redundant_rows"),
    ],
)
def test_the_algorithm_that_solved_it_makes_no_difference(algorithm, name):
    problem = MODELS[name]()
    w = problem.variables()[0]
    solve_natively(problem, algorithm="newton")
    expected = [cvxkl.jacobian(problem, w, p) for p in problem.parameters()]
    solve_natively(problem, algorithm=algorithm, warm_start=False)
    for p, matrix in zip(problem.parameters(), expected):
        assert_close(cvxkl.jacobian(problem, w, p), matrix, share=1e-5)


@pytest.mark.parametrize(
    "name", ["buys_and_sells", "largest_names", "tracking_error", "unbalanced_transport"]
)
def test_models_with_many_rows(name):
    problem, rng = MODELS[name](n=2400 if "transport" in name else 600), np.random.default_rng(3)
    w = problem.variables()[0]
    for p in problem.parameters()[:4]:
        step = direction(p, rng)
        (expected,) = slopes(problem, p, step, [w], size=1e-7)
        solve_natively(problem)
        p.delta = step
        cvxkl.derivative(problem)
        p.delta = None
        assert_close(flat(w, "delta") * w.size, expected * w.size, share=1e-3)


def test_parameters_that_scale_sparse_rows():
    d = Index(n=3000)
    groups = sp.csr_array((np.ones(d.n), (np.arange(d.n) % 250, np.arange(d.n))))
    sizes = positive(d.rng.uniform(0.9, 1.1, d.n))
    rows = groups @ cp.multiply(sizes, d.w) == groups @ d.held
    problem = cp.Problem(cp.Minimize(cvxkl.kl(d.w, d.b)), [rows])
    sizes.delta, d.w.gradient = d.rng.normal(size=(2, d.n))
    (expected,) = slopes(problem, sizes, sizes.delta, [d.w])
    solve_natively(problem)
    cvxkl.derivative(problem)
    cvxkl.backward(problem)
    np.testing.assert_allclose(d.w.delta, expected, atol=1e-8)
    assert sizes.gradient @ sizes.delta == pytest.approx(d.w.gradient @ expected, rel=1e-5)


def test_parameters_in_the_bounds_of_a_variable():
    d = Index()
    cap = positive(0.9 * d.tilted.max())
    try:
        d.w = cp.Variable(d.n, bounds=[0, cap])
        problem = d.problem()
        assert any(p is cap for p in problem.parameters())
    except (TypeError, ValueError, AssertionError):
        pytest.skip("this CVXPY has no Parameters in bounds")
    (expected,) = slopes(problem, cap, 1.0, [d.w])
    solve_natively(problem)
    assert expected.max() == pytest.approx(1.0)
    assert_close(cvxkl.jacobian(problem, d.w, cap)[:, 0], expected)


def test_units_and_offsets_of_the_rows_do_not_matter():
    d = Index(n=300)
    clean, raw = parameter(d.t), parameter(d.t)
    units, offsets = np.array([1e-6, 1.0, 1e12]), np.array([0.0, 1e6, 0.0])
    jacobians = []
    for target, rows in (
        (clean, d.X.T @ d.w == clean),
        (raw, (d.X * units + offsets).T @ d.w == cp.multiply(units, raw) + offsets),
    ):
        problem = d.problem(rows, targets=False)
        solve_natively(problem)
        jacobians.append(cvxkl.jacobian(problem, d.w, target))
    np.testing.assert_allclose(*jacobians, atol=1e-6)


def test_matrices_are_flattened_by_columns():
    prior = positive(np.arange(1.0, 7).reshape(2, 3))
    plan = cp.Variable((2, 3))
    shift = np.array([[0.0, 1, 2], [3, 4, 5]])
    total = cp.sum(cp.kl_div(plan, prior)) - cp.sum(cp.multiply(shift, plan))
    problem = cp.Problem(cp.Minimize(total))
    solve_natively(problem)
    expected = np.diag(np.exp(shift).ravel("F"))
    np.testing.assert_allclose(cvxkl.jacobian(problem, plan, prior), expected, atol=1e-9)


def test_defaults_are_those_of_cvxpy():
    d = Index()
    problem = d.problem()
    prior, total, target = problem.parameters()
    solve_natively(problem)
    cvxkl.backward(problem)
    assert (prior.gradient.shape, total.gradient.shape) == (prior.shape, ())
    assert total.gradient == pytest.approx(1.0)
    np.testing.assert_allclose(target.gradient, 0.0, atol=1e-12)
    cvxkl.backward(problem)
    assert total.gradient == pytest.approx(1.0)  # overwritten, not added to
    cvxkl.derivative(problem)
    np.testing.assert_array_equal(d.w.delta, np.zeros(d.n))


def test_a_problem_with_no_parameters_has_zero_deltas():
    d = Index()
    problem = cp.Problem(cp.Minimize(cvxkl.kl(d.w, d.b)), [cp.sum(d.w) == 1])
    solve_natively(problem)
    cvxkl.backward(problem)
    cvxkl.derivative(problem)
    assert not d.w.delta.any()


def test_backward_and_derivative_form_nothing_of_size_n_by_n():
    d = Index(n=20_000)
    held = parameter(d.held)
    limit = cp.norm1(d.w - held) <= 0.85 * d.turnover
    problem = d.problem(limit, d.w <= positive(np.full(d.n, np.quantile(d.tilted, 0.99))))
    solve_natively(problem)
    held.delta, d.w.gradient = d.held * d.rng.normal(size=(2, d.n))
    tracemalloc.start()
    cvxkl.derivative(problem)
    cvxkl.backward(problem)
    by_rows = cvxkl.jacobian(problem, limit, held)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * d.n * 8
    assert by_rows.shape == (1, d.n)
    assert held.gradient @ held.delta == pytest.approx(d.w.gradient @ d.w.delta, rel=1e-8)


@pytest.fixture(params=["jacobian", "backward", "derivative"])
def call(request):
    if request.param != "jacobian":
        return getattr(cvxkl, request.param)
    return lambda p: cvxkl.jacobian(p, p.variables()[0], p.parameters()[0])


def test_an_unsolved_or_infeasible_problem_is_refused(call):
    d = Index()
    cap = positive(1.0)
    problem = d.problem(d.w <= cap)
    with pytest.raises(ValueError, match="not been solved"):
        call(problem)
    solve_natively(problem)
    with pytest.raises(ValueError, match="copy"):
        call(copy.deepcopy(problem))
    cap.value = 0.01
    solve_natively(problem, "infeasible")
    with pytest.raises(ValueError, match="status is infeasible"):
        call(problem)


def test_a_fallback_is_refused_even_after_a_native_solve(call):
    problem = MODELS["turnover_budget"]()
    solve_natively(problem)
    with pytest.warns(cvxkl.FallbackWarning):
        cvxkl.solve(problem, max_iters=1, warm_start=False, ignore_dpp=True)
    with pytest.raises(ValueError, match="CLARABEL, as a fallback"):
        call(problem)


def test_a_changed_parameter_is_refused_until_it_is_changed_back(call):
    d = Index()
    target = parameter(d.t.copy(), "target")
    problem = d.problem(d.X.T @ d.w == target, targets=False)
    solve_natively(problem)
    before = cvxkl.jacobian(problem, d.w, target)
    target.value[0] += 1e-12
    with pytest.raises(ValueError, match="target has changed"):
        call(problem)
    target.value = d.t + 0.1
    cvxkl.explain(problem)
    target.value = d.t
    np.testing.assert_array_equal(cvxkl.jacobian(problem, d.w, target), before)


def test_bad_arguments_are_named():
    d = Index()
    problem = d.problem()
    target = problem.parameters()[-1]
    solve_natively(problem)
    with pytest.raises(TypeError, match="Variable or a constraint"):
        cvxkl.jacobian(problem, 2 * d.w, target)
    with pytest.raises(TypeError, match=r"`wrt` must be a cvxpy.Parameter"):
        cvxkl.jacobian(problem, d.w, d.t)
    with pytest.raises(ValueError, match="`of` is not in this problem"):
        cvxkl.jacobian(problem, d.w >= 0, target)
    with pytest.raises(ValueError, match="stranger is not in this problem"):
        cvxkl.jacobian(problem, d.w, parameter(1.0, "stranger"))
    with pytest.raises(TypeError, match=r"takes a cvxpy.Problem"):
        cvxkl.backward(problem.value)
    d.w.gradient = np.ones(3)
    with pytest.raises(ValueError, match=r"w.gradient has shape \(3,\)"):
        cvxkl.backward(problem)
    target.delta = [0, np.nan, 0]
    with pytest.raises(ValueError, match="delta holds NaN"):
        cvxkl.derivative(problem)


def test_a_long_chain_of_running_sums():
    """A Wasserstein ball: its sums have no curvature, and what they borrow adds up."""
    prior = np.random.default_rng(0).dirichlet(np.ones(500))
    w, radius = cp.Variable(500), cp.Parameter(value=0.05)
    objective = cp.Minimize(np.linspace(0, 3, 500) @ w + 0.01 * cvxkl.kl(w, prior))
    ball = cp.norm1(cp.cumsum(w - prior)) / 500 <= radius
    solve_natively(problem := cp.Problem(objective, [cp.sum(w) == 1, ball]))
    found, sides = cvxkl.jacobian(problem, w, radius).ravel(), []
    for radius.value in (0.05 + 1e-5, 0.05 - 1e-5):
        solve_natively(problem, tol=1e-11)
        sides.append(w.value)
    expected = (sides[0] - sides[1]) / 2e-5
    assert np.abs(found - expected).max() <= 1e-2 * np.abs(expected).max()
