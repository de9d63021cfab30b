"""At a kink the derivative is one-sided: the warning says which side, and that side is right."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import cvxkl
from models.parametrised import MODELS, Index, parameter, positive, slopes
from support import solve_natively

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def unconstrained(d):
    solve_natively(d.problem(), tol=1e-12)
    return d.w.value


def cap_about_to_bind(d):
    p = positive(unconstrained(d).max(), "p")
    return d.problem(d.w <= p), p


def floor_about_to_bind(d):
    p = positive(unconstrained(d).min(), "p")
    return d.problem(d.w >= p), p


def turnover_about_to_bind(d):
    p = positive(np.abs(unconstrained(d) - d.held).sum(), "p")
    return d.problem(cp.norm1(d.w - d.held) <= p), p


def row_about_to_bind(d):
    p = parameter(unconstrained(d) @ d.sectors[:, 0], "p")
    return d.problem(d.sectors[:, 0] @ d.w >= p), p


def small_parameter_about_to_bind(d):
    p = parameter(1e-3, "p")
    return d.problem(d.sectors[:, 0] @ (d.w - unconstrained(d)) + 1e-3 >= p), p


def ball_about_to_bind(d):
    p = positive(np.linalg.norm(d.b @ d.X - d.t), "p")
    return d.problem(cp.norm(d.X.T @ d.w - d.t) <= p, targets=False), p


def name_about_to_trade(d):
    p = positive(np.abs(np.log(d.b / d.held)).max(), "p")
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(d.w, d.b)) + p * cp.norm1(d.w - d.held))), p


def two_equal_caps(d):
    p = positive(0.9 * d.tilted.max(), "p")
    return d.problem(d.w <= p, d.w <= float(p.value)), p


def two_equal_rows(d):
    level = d.b @ d.sectors[:, 0] + 0.05
    p = parameter(level, "p")
    return d.problem(d.sectors[:, 0] @ d.w >= p, 2 * d.sectors[:, 0] @ d.w >= 2 * level), p


def holding_on_its_cap(d):
    p = positive(0.8 * d.b.max(), "p")
    held = np.minimum(d.held, p.value)
    cost = cp.sum(cp.kl_div(d.w, d.b)) + 0.5 * cp.norm1(d.w - held)
    return cp.Problem(cp.Minimize(cost), [d.w <= p]), p


TWO_SIDED = [
    cap_about_to_bind,
    floor_about_to_bind,
    turnover_about_to_bind,
    row_about_to_bind,
    small_parameter_about_to_bind,
    ball_about_to_bind,
    name_about_to_trade,
    two_equal_caps,
    two_equal_rows,
    holding_on_its_cap,
]


def one_sided(problem, p, w, sign):
    (slope,) = slopes(problem, p, sign, [w], size=1e-7, central=False)
    return slope


@pytest.mark.parametrize("build", TWO_SIDED)
def test_each_side_of_a_kink(build):
    d = Index()
    problem, p = build(d)
    up, down = (one_sided(problem, p, d.w, sign) for sign in (1.0, -1.0))
    tolerance = 1e-3 * np.abs([up, down]).max()
    assert np.abs(up + down).max() > 100 * tolerance
    solve_natively(problem, warm_start=False)
    value, stats = p.value, problem.solver_stats

    with pytest.warns(UserWarning, match="kink.* p increases") as caught:
        np.testing.assert_allclose(cvxkl.jacobian(problem, d.w, p)[:, 0], up, atol=tolerance)
    assert [warning.filename for warning in caught] == [__file__]
    for p.delta, expected in ((1.0, up), (-1.0, down)):
        with pytest.warns(UserWarning, match="kink.* by their deltas"):
            cvxkl.derivative(problem)
        np.testing.assert_allclose(d.w.delta, expected, atol=tolerance)
    d.w.gradient = d.rng.normal(size=d.n)
    with pytest.warns(UserWarning, match="kink.* Parameters increase"):
        cvxkl.backward(problem)
    sides = np.array([up, -down]) @ d.w.gradient
    assert np.abs(sides - p.gradient).min() < 10 * tolerance
    assert p.value is value
    assert problem.solver_stats is stats


def test_the_warning_names_the_weight():
    d = Index()
    problem, p = cap_about_to_bind(d)
    solve_natively(problem)
    with pytest.warns(UserWarning, match=rf"w\[{d.w.value.argmax()}\]"):
        cvxkl.jacobian(problem, d.w, p)


def excluded_sector(d):
    p = positive(0.0, "p")
    return d.problem(d.sectors[:, 0] @ d.w <= p), p


def no_turnover(d):
    p = positive(0.0, "p")
    return d.problem(cp.norm1(d.w - d.held) <= p, targets=False), p


def zero_in_the_prior(d):
    p, first = positive(0.0, "p"), np.arange(d.n) == 0
    prior = np.where(first, 0.0, d.b) + p * first
    return cp.Problem(cp.Minimize(cvxkl.kl(d.w, prior)), [cp.sum(d.w) == 1]), p


def free_trading(d):
    p = positive(0.0, "p")
    return d.problem(cost=cp.norm1(p * (d.w - d.held))), p


def ball_of_no_radius(d):
    p = positive(0.0, "p")
    return d.problem(cp.norm(d.X.T @ d.w - d.t) <= p, targets=False), p


@pytest.mark.parametrize(
    "build", [excluded_sector, no_turnover, zero_in_the_prior, free_trading, ball_of_no_radius]
)
def test_a_parameter_at_zero_gives_the_side_that_exists(build):
    d = Index()
    problem, p = build(d)
    expected = one_sided(problem, p, d.w, 1.0)
    assert np.abs(expected).max() > 1e-2
    solve_natively(problem, warm_start=False)
    assert_from_one_side(problem, d.w, p, expected, "p increases")


def assert_from_one_side(problem, w, p, expected, side):
    """A warning is not needed where the optimum's own system already gives that side."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*one side of it only.* {side}")
        np.testing.assert_allclose(cvxkl.jacobian(problem, w, p)[:, 0], expected, atol=1e-4)


def test_at_an_upper_edge_the_lower_side_is_given():
    d = Index()
    p = parameter(1.0, "p")
    problem = d.problem(d.sectors[:, 0] @ d.w == p, targets=False)
    expected = -one_sided(problem, p, d.w, -1.0)
    solve_natively(problem, tol=1e-12, warm_start=False)
    assert_from_one_side(problem, d.w, p, expected, "p decreases")


def test_zeros_in_a_prior_do_not_disturb_the_gradients_of_other_parameters():
    d = Index()
    d.b[0], penalty = 0.0, positive(1.0)
    problem = d.problem(cost=penalty * cvxkl.kl(d.w, d.held))
    (expected,) = slopes(problem, penalty, 1.0, [d.w], size=1e-3)
    solve_natively(problem)
    d.w.gradient = d.rng.normal(size=d.n)
    with pytest.warns(UserWarning, match="kink.* Parameters increase"):
        cvxkl.backward(problem)
    assert penalty.gradient == pytest.approx(d.w.gradient @ expected, rel=1e-6)


def test_a_coincidence_that_the_parameter_does_not_disturb_is_no_kink():
    d = Index()
    cap = 0.9 * d.tilted.max()
    problem = d.problem(d.w <= cap, cost=0.05 * cp.norm1(d.w - np.minimum(d.tilted, cap)))
    target = problem.parameters()[-1]
    (expected,) = slopes(problem, target, np.ones(d.k), [d.w])
    solve_natively(problem)
    assert d.w.value.max() == cap
    np.testing.assert_allclose(cvxkl.jacobian(problem, d.w, target).sum(1), expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(4, 5), (160, 170)])
def test_margins_that_must_agree_get_a_derivative_for_changes_that_keep_them_so(shape):
    rng = np.random.default_rng(0)
    seed, inside = rng.uniform(0.5, 2.0, (2, *shape))
    table, down = cp.Variable(shape), parameter(inside.sum(0))
    rows = [cp.sum(table, axis=0) == down, cp.sum(table, axis=1) == inside.sum(1)]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(table, seed)), rows)
    step = rng.normal(size=shape[1])
    step -= step.mean()
    (expected,) = slopes(problem, down, step, [table], size=1e-3)
    solve_natively(problem)
    down.delta = step
    cvxkl.derivative(problem)
    np.testing.assert_allclose(table.delta.ravel("F"), expected, atol=1e-6)
    table.gradient = rng.normal(size=shape)
    cvxkl.backward(problem)
    assert down.gradient @ step == pytest.approx(np.sum(table.gradient * table.delta), abs=1e-6)
    if table.size < 100:
        with pytest.warns(UserWarning, match="least-squares"):
            matrix = cvxkl.jacobian(problem, table, down)
        np.testing.assert_allclose(matrix @ step, expected, atol=1e-6)
    down.delta = step + 1.0
    with pytest.warns(UserWarning, match="least-squares"):
        cvxkl.derivative(problem)
    assert np.abs(table.delta).max() < 2.0


def test_a_dual_that_is_not_unique_is_pointed_out():
    problem = MODELS["redundant_rows"]()
    solve_natively(problem)
    with pytest.warns(UserWarning, match="dual is not unique"):
        cvxkl.jacobian(problem, problem.constraints[0], problem.parameters()[0])


def test_a_side_to_which_the_solution_jumps_is_not_taken_for_this_one():
    """Any change of a zero in the mask meets a prior of zero, which shuts that name out."""
    inside, prior = np.array([1, 1, 1, 1, 0, 0.0]), np.arange(1, 7) / 21
    w, mask, gain = cp.Variable(6), cp.Parameter(6, value=inside), np.array([1, -2, 3, 0, 1, 2.0])
    objective = cvxkl.kl(cp.multiply(mask, w), inside * prior) + cvxkl.kl(w[4:], prior[4:])
    problem = cp.Problem(cp.Minimize(objective), [cp.sum(w) == 1])
    solve_natively(problem, tol=1e-12)
    w.gradient, before = gain, gain @ w.value
    with pytest.warns(UserWarning, match="may have a kink"):
        cvxkl.backward(problem)
    mask.value = inside + 1e-6 * np.eye(6)[0]
    solve_natively(problem, tol=1e-12)
    assert mask.gradient[0] == pytest.approx((gain @ w.value - before) / 1e-6, rel=1e-3)
