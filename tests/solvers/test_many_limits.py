"""Models with a limit for each name or small group, or too many rows for a dense system."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxkl
from cvxkl._canon.cache import recognise
from cvxkl._solvers.linear_system import systems
from support import assert_kkt, assert_matches_clarabel, solve_natively


def tilt(n):
    rng = np.random.default_rng(n)
    prior, held = rng.dirichlet(np.full(n, 20.0), 2)
    w = cp.Variable(n)
    return w, held, cvxkl.kl(w, prior) - 0.2 * rng.normal(size=n) @ w


@pytest.mark.parametrize("looped", [False, True])
@pytest.mark.parametrize("size", [cp.abs, cp.pos])
def test_turnover_in_hundreds_of_groups_becomes_sparse_rows(size, looped):
    w, held, cost = tilt(960)
    if looped:
        limits = [cp.sum(size(w[i : i + 3] - held[i : i + 3])) <= 4e-4 for i in range(0, 960, 3)]
    else:
        limits = [sp.kron(sp.eye(320), np.ones((1, 3))) @ size(w - held) <= 4e-4]
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, *limits])
    assert len(recognise(problem).model.nonlinear) <= 20
    assert_matches_clarabel(problem)


def test_a_dead_band_on_each_name_needs_no_limit():
    w, held, cost = tilt(5000)
    beyond = cp.sum(cp.pos(cp.abs(w - held) - 1e-5))
    problem = cp.Problem(cp.Minimize(cost + 0.1 * beyond), [cp.sum(w) == 1])
    assert not len(recognise(problem).model.nonlinear)
    solve_natively(problem)


@pytest.mark.parametrize("sale", [cp.neg, lambda trade: cp.pos(-trade)])
def test_a_purchase_plus_a_sale_is_the_size_of_the_trade(sale):
    w, held, cost = tilt(40)
    size = cp.pos(w - held) + sale(w - held)
    problem = cp.Problem(cp.Minimize(cost + cp.sum(size**1.5)), [cp.sum(w) == 1, size <= 0.005])
    assert recognise(problem).model.rows.shape == (1, 40)
    assert_matches_clarabel(problem)


@pytest.mark.parametrize("other", [lambda t: 2 * cp.neg(t), lambda t: cp.neg(t - 0.002), cp.pos])
def test_two_other_hinges_are_not_the_size_of_the_trade(other):
    w, held, cost = tilt(40)
    rules = [cp.sum(w) == 1, cp.pos(w - held) + other(w - held) <= 0.005]
    assert_matches_clarabel(cp.Problem(cp.Minimize(cost), rules), duals=None)


def test_each_entry_of_a_stacked_constraint_is_read_by_its_kind():
    w, held, cost = tilt(20)
    whole = cp.reshape(cp.norm1(w - held) / 30, (1,), "C")
    stacked = cp.hstack([cp.abs(w - held), w / 7.5, whole, 60 * cp.square(w - held)[:10]]) <= 0.01
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, stacked])
    assert recognise(problem).model.m == 2
    solve_natively(problem)
    assert_kkt(problem)


def test_a_ball_for_each_of_many_rows_goes_to_the_conic_solver():
    costs, plan = np.random.default_rng(0).normal(size=(120, 3)), cp.Variable((120, 3))
    rows = [cp.sum(plan, axis=1) == 1, cp.sum(cp.rel_entr(plan, 1 / 3), axis=1) <= 0.1]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(costs, plan))), rows)
    with pytest.warns(cvxkl.FallbackWarning, match="faster on 120 small nonlinear limits"):
        expected = cvxkl.solve(problem)
    assert solve_natively(problem) == pytest.approx(expected, rel=1e-6)


def test_too_many_norms_in_the_objective_are_quoted():
    w, _, cost = tilt(420)
    groups = sum(cp.norm(w[i : i + 2]) for i in range(0, 420, 2))
    with pytest.raises(cvxkl.NotRecognizedError, match=r"recognise `.*`: .* more than 200 norms"):
        cvxkl.solve(cp.Problem(cp.Minimize(cost + groups)), fallback=False)


def test_rows_beyond_the_dense_limit_fall_back_before_any_system_is_built(monkeypatch):
    w, _, cost = tilt(30)
    rows = np.random.default_rng(0).normal(size=(6, 30))
    problem = cp.Problem(cp.Minimize(w[0]), [cp.sum(w) == 1, rows @ w <= 0.1, cost <= 0.1])
    monkeypatch.setattr(systems, "MOST_BYTES", 100)
    monkeypatch.setattr(systems, "build", lambda _: pytest.fail("a system was built"))
    with pytest.warns(cvxkl.FallbackWarning, match="8 rows need .* memory, beyond the limit of"):
        cvxkl.solve(problem)
    assert (problem.status, problem.solver_stats.solver_name) == ("optimal", "CLARABEL")


@pytest.mark.parametrize("on_left", [False, True])
def test_a_product_with_a_diagonal_of_weights(on_left):
    w, _, cost = tilt(40)
    left, right = np.random.default_rng(1).normal(size=(2, 40, 3))
    product = (left.T[:2] @ cp.diag(w)) @ right if on_left else left.T[:2] @ (cp.diag(w) @ right)
    assert_matches_clarabel(cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, product == 0.01]))


def test_a_few_points_of_a_long_cumulative_sum():
    n, ends = 50_000, [9_999, 29_999]
    w = cp.Variable(n)
    below = cp.cumsum(w)
    rows = [below[ends] == np.array([0.3, 0.5]), below[-1] == 1]
    solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(w, 1 / n)), rows))
    counts = np.array([10_000, 20_000, 20_000])
    np.testing.assert_allclose(w.value, np.repeat([0.3, 0.2, 0.5] / counts, counts), rtol=1e-7)


@pytest.mark.parametrize("overlapping", [False, True])
def test_raking_by_masks_meets_every_total(overlapping):
    n, rng = 6000, np.random.default_rng(0)
    design, truth = rng.uniform(1, 2, (2, n))
    masks = [level == k for level in rng.integers(15, size=(2, n)) for k in range(15)]
    if overlapping:
        # The sizes still add up to the number of records.
        masks[0] = np.roll(masks[0], 1)
    w = cp.Variable(n)
    rows = [cp.sum(w[mask]) == truth[mask].sum() for mask in masks]
    solve_natively(cp.Problem(cp.Minimize(cp.sum(cp.kl_div(w, design))), rows))
    duals, members = np.array([row.dual_value for row in rows]), np.array(masks)
    np.testing.assert_allclose(members @ w.value, members @ truth, rtol=1e-8)
    np.testing.assert_allclose(w.value, design * np.exp(-duals @ members), rtol=1e-8)


@pytest.mark.parametrize("measure", [cp.max, cp.mean, lambda d: cp.sum_largest(d, 60) / 60])
def test_a_limit_on_drawdowns_over_many_dates(measure):
    w, _, cost = tilt(40)
    rng = np.random.default_rng(0)
    gains = cp.cumsum(0.01 * (rng.normal(size=(600, 1)) + rng.normal(size=(600, 40))) @ w)
    solve_natively(cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1]))
    unlimited = measure(np.maximum.accumulate(np.maximum(gains.value, 0)) - gains.value).value
    peak = cp.Variable(600)
    rules = [cp.sum(w) == 1, peak >= gains, peak[1:] >= peak[:-1], peak[0] >= 0]
    problem = cp.Problem(cp.Minimize(cost), [*rules, measure(peak - gains) <= 0.9 * unlimited])
    solve_natively(problem)
    assert problem.constraints[-1].dual_value > 0
    assert_kkt(problem)


@pytest.mark.parametrize("seed", range(3))
def test_named_losses_in_both_a_semivariance_and_a_drawdown(seed):
    w, _, cost = tilt(20)
    rng = np.random.default_rng(seed)
    returns = 0.01 * (rng.normal(size=(200, 1)) + rng.normal(0.04, 1, (200, 20)))
    losses, peak = cp.Variable(200), cp.Variable(200)
    gains = cp.cumsum(-losses)
    cost += 1000 * cp.sum_squares(cp.pos(losses)) + 10 * cp.max(peak - gains)
    rules = [peak >= gains, peak[1:] >= peak[:-1], peak[0] >= 0, losses == -returns @ w]
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, *rules])
    solve_natively(problem)
    assert_kkt(problem)
