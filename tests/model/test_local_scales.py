"""`optimal` is true of each part of a problem, whatever the weights and units of the others.

A planted answer is made backwards: choose the multipliers, derive the weights from the KKT
conditions, and set the targets to match. The objective is strictly convex, so it is the only one.
"""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxkl
from benchmarks.metamorphic import Variant
from benchmarks.planted import KL_DIVERGENCES
from cvxkl._canon.cache import recognise
from cvxkl._model.check import check
from support import solve_natively

PRIOR = np.array([0.1, 0.2, 0.3, 0.4])
TOL = 1e-9


@pytest.fixture(params=["auto", "interior"])
def solve(request):
    def solve(objective, constraints=(), status="optimal"):
        problem = cp.Problem(cp.Minimize(objective), list(constraints))
        solve_natively(problem, status, algorithm=request.param)

    return solve


def test_a_light_term_beside_a_heavy_one(solve):
    w = cp.Variable(2)
    solve(np.array([1, 1e9]) @ cp.kl_div(w, [3, 5]))
    assert_allclose(w.value, [3, 5], rtol=1e-6)


def test_a_heavy_soft_total_is_a_geometric_mean(solve):
    w, prior, heavy = cp.Variable(2), np.array([1.0, 3.0]), 1e9
    solve(cp.sum(cp.kl_div(w, prior)) + heavy * cp.kl_div(cp.sum(w), 5))
    assert_allclose(w.value, prior * (5 / 4) ** (heavy / (1 + heavy)), rtol=1e-6)


def test_household_controls_of_mixed_importance(solve):
    rng = np.random.default_rng(0)
    size = rng.integers(1, 5, 30)
    workers, initial = rng.integers(0, size + 1), rng.uniform(5, 50, 30)
    counts = np.vstack([np.ones(30), size == np.arange(1, 5)[:, None], workers, size])
    importance = np.array([1e9, 1e3, 1e3, 1e3, 1e3, 1e4, 1e5])
    prices = rng.normal(0, 0.2, 7)
    planted = initial * np.exp(-prices @ counts)
    controls, w = counts @ planted * np.exp(-prices / importance), cp.Variable(30)
    solve(cp.sum(cp.kl_div(w, initial)) + importance @ cp.kl_div(counts @ w, controls))
    assert_allclose(w.value, planted, rtol=1e-6)


def test_ratios_to_a_table_that_spans_nine_decades(solve):
    rng = np.random.default_rng(0)
    cells = np.outer(*np.sqrt(1e9) ** rng.random((2, 10))) * rng.lognormal(size=(10, 10))
    planted, ratio = np.outer(*rng.uniform(0.8, 1.25, (2, 10))), cp.Variable((10, 10))
    table = cp.multiply(cells, ratio)
    margins = [cp.sum(table, axis=axis) == (cells * planted).sum(axis) for axis in (0, 1)]
    solve(cp.sum(cp.multiply(cells, cp.kl_div(ratio, 1))), margins)
    assert_allclose(ratio.value, planted, rtol=1e-6)


def beside_dollars(unit):
    w, dollars = cp.Variable(4), cp.Variable(2)
    objective = cvxkl.kl(w, PRIOR) + cp.sum(cp.kl_div(dollars, unit * np.array([1, 3])))
    return w, dollars, objective, [cp.sum(w) == 1, cp.sum(dollars) == 5 * unit]


@pytest.mark.parametrize("unit", [1e9, 1e11, 1e13])
def test_dollars_leave_the_other_rows_tight(solve, unit):
    w, dollars, objective, budgets = beside_dollars(unit)
    solve(objective, [*budgets, w[0] + w[1] == 0.5])
    assert_allclose(w.value, 0.5 * PRIOR / [0.3, 0.3, 0.7, 0.7], rtol=1e-6)
    assert_allclose(dollars.value / unit, [1.25, 3.75], rtol=1e-6)


def test_dollars_do_not_hide_an_infeasibility(solve):
    w, _, objective, budgets = beside_dollars(1e13)
    solve(objective, [*budgets, w[0] + w[1] >= 0.55, w[2] + w[3] >= 0.5], "infeasible")


def test_a_huge_number_that_stands_for_no_cap_loosens_nothing(solve):
    w, caps = cp.Variable(20), np.r_[np.full(3, 0.032), np.full(17, 1e7)]
    excess, capped = cp.sum(cp.pos(w - caps)), 0.032 + 0.02 / 3
    solve(cvxkl.kl(w, 0.05), [cp.sum(w) == 1, excess <= 0.02])
    assert_allclose(w.value, np.repeat([capped, (1 - 3 * capped) / 17], [3, 17]), rtol=1e-6)
    solve(cvxkl.kl(w, 0.05), [cp.sum(w) == 1, excess <= -0.01], "infeasible")


def test_a_tiny_reward_on_many_dollars_is_taken(solve):
    w, cash = cp.Variable(4), cp.Variable(nonneg=True)
    solve(cvxkl.kl(w, PRIOR) - 1e-10 * cash, [cp.sum(w) == 1, cash <= 1e8])
    assert_allclose(np.append(w.value, cash.value), [*PRIOR, 1e8], rtol=1e-6)


def test_an_entropy_in_large_units(solve):
    w, dollars = cp.Variable(4), cp.Variable(2)
    solve(cvxkl.kl(w, PRIOR) + cp.sum(cp.kl_div(dollars / 1e13, [1, 3])), [cp.sum(w) == 1])
    assert_allclose(np.append(w.value, dollars.value / 1e13), [*PRIOR, 1, 3], rtol=1e-6)


def checker(objective, constraints=()):
    """The check, on a problem whose coordinates and rows are the user's own."""
    model = recognise(cp.Problem(cp.Minimize(objective), list(constraints))).model

    def verdict(x, y=()):
        assert model.rows.shape == (len(y), len(x))
        with np.errstate(all="ignore"):
            return check(model, np.array(x, float), np.array(y, float), TOL)

    return verdict


@pytest.mark.parametrize("heavy", [1, 1e9, 1e15])
def test_the_check_refuses_a_wrong_light_coordinate_beside_a_heavy_one(heavy):
    verdict = checker(np.array([1, heavy]) @ cp.kl_div(cp.Variable(2), [3, 5]))
    assert verdict([3, 5]).passes(TOL)
    assert verdict([3 * (1 + 1e-7), 5]).dual > TOL
    assert verdict([3, 5 * (1 + 1e-7)]).dual > TOL


def test_the_check_refuses_a_wrong_tiny_weight_beside_a_large_one():
    verdict = checker(cp.sum(cp.kl_div(cp.Variable(2), [1e-11, 1])))
    assert verdict([1e-11, 1]).passes(TOL)
    assert verdict([1.00001e-11, 1]).dual > TOL


def test_the_check_refuses_a_small_broken_row_beside_a_large_one():
    x, prior = cp.Variable(4), np.array([0.4, 0.6, 1e13, 3e13])
    for miss in (0, 1e-7):
        rows = [cp.sum(x[:2]) == 1 + miss, cp.sum(x[2:]) == 4e13]
        verdict = checker(cp.sum(cp.kl_div(x, prior)), rows)(prior, [0, 0])
        assert verdict.passes(TOL) == (verdict.primal <= TOL) == (not miss)


@pytest.mark.parametrize(("price", "decided"), [(2.0**10, True), (2.0**50, False)])
def test_the_check_is_undecided_where_rounding_hides_the_slopes(price, decided):
    """The budget's multiplier cancels a cost, beside which the entropy's slope may be lost."""
    w = cp.Variable(4)
    verdict = checker(cp.sum(cp.kl_div(w, PRIOR)) + price * cp.sum(w), [cp.sum(w) == 1])
    at_optimum = verdict(PRIOR, [-price])
    assert at_optimum.error <= TOL
    assert at_optimum.decided == at_optimum.passes(TOL) == decided
    assert not verdict(PRIOR + np.array([1e-3, -1e-3, 0, 0]), [-price]).passes(TOL)


def test_rows_that_fix_the_weights_decide_what_the_slopes_cannot():
    w, price = cp.Variable(2), 2.0**50
    rows = [cp.sum(w) == 1, w[0] - w[1] == 0.5]
    verdict = checker(cp.sum(cp.kl_div(w, [0.75, 0.25])) + price * cp.sum(w), rows)
    assert verdict([0.75, 0.25], [-price, 0]).passes(TOL)


@pytest.mark.parametrize("seed", range(40))
def test_changes_that_cannot_move_the_answer_of_a_kl_model(seed):
    variant = Variant(seed, divergences=KL_DIVERGENCES)
    assert variant.verdict() == ("right", ""), variant


def test_changes_that_cannot_move_the_answer_under_any_divergence():
    verdicts = {seed: Variant(seed).verdict() for seed in range(40)}
    others = {seed: verdict for seed, verdict in verdicts.items() if verdict.name != "right"}
    assert all(verdict.name == "unsettled" for verdict in others.values()), others
    assert len(others) <= 0.05 * len(verdicts), others


@pytest.mark.parametrize("seed", [151, 7776, 7436, 9417])
def test_a_unit_for_each_weight_or_a_heavy_idle_square_under_chi_square(seed):
    assert Variant(seed).verdict() == ("right", "")


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_violation_is_priced_alike_whatever_the_unit_of_the_slack_that_it_escapes(unit):
    """The row misses by 1e-11, which its slack would make up for at a cost of 1e-8."""
    w, error = cp.Variable(2), cp.Variable()
    cost = cvxkl.kl(w, np.full(2, 0.5)) + 1e3 * unit * cp.abs(error)
    rules = [cp.sum(w) == 1, w[0] - w[1] + unit * error == 1e-11]
    model = recognise(cp.Problem(cp.Minimize(cost), rules)).model
    with np.errstate(all="ignore"):
        verdict = check(model, np.array([0.5, 0.5, 0.0]), np.array([-1.0, 0.0]), 1e-9)
    assert verdict.gap == pytest.approx(1e-8, rel=1e-2)


@pytest.mark.parametrize("dust", [1e-12, 1e-17, 1e-30])
def test_dust_in_another_row_does_not_excuse_a_row_that_is_held_at_zero(dust):
    w, named = cp.Variable(2), cp.Variable()
    rules = [cp.sum(w) == 1, named == w[0], w[0] + 2 * w[1] + dust * named <= 3]
    model = recognise(cp.Problem(cp.Minimize(cvxkl.kl(w, np.full(2, 0.5))), rules)).model
    y = np.array([-1.0, 0.0, 0.0])
    with np.errstate(all="ignore"):
        assert check(model, np.array([0.5, 0.5, 0.5]), y, 1e-9).passes(1e-9)
        assert not check(model, np.array([0.5, 0.5, 7.0]), y, 1e-9).passes(1e-9)
