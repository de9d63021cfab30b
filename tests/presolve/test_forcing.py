"""A row that leaves its coordinates no room fixes them, and still gets a valid multiplier."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxkl
from cvxkl._canon.cache import recognise
from cvxkl._presolve.forcing import ForcingRows
from models.analysis import index
from models.random_trees import assert_certificate
from support import assert_kkt, solve_natively

OUT = np.arange(60) % 4 == 0
SIZES = np.linspace(0.5, 2, 60) * OUT
EXCLUSIONS = {
    "a sum": lambda w: cp.sum(w[OUT]) == 0,
    "a cap": lambda w: SIZES @ w <= 0,
    "a floor": lambda w: -SIZES @ w >= 0,
    "two rows that overlap": lambda w: np.vstack([SIZES, OUT & (np.arange(60) < 30)]) @ w == 0,
}
ALGORITHMS = ["newton", "interior"]


def fixed_by_presolve(problem):
    reduction = ForcingRows.apply(recognise(problem).model)
    return reduction and reduction.model.lower == reduction.model.upper


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("spelling", EXCLUSIONS)
def test_an_excluded_group_is_exactly_zero(spelling, algorithm):
    m = index()
    problem = m.problem(m.budget, EXCLUSIONS[spelling](m.w))
    assert (fixed_by_presolve(problem) == OUT).all()
    assert solve_natively(problem, algorithm=algorithm) == pytest.approx(-np.log(m.b @ ~OUT))
    assert_allclose(m.w.value, m.b * ~OUT / (m.b @ ~OUT), rtol=1e-7)
    assert_kkt(problem)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_no_turnover_keeps_the_holdings_at_a_price_that_deters_every_trade(algorithm):
    m = index()
    frozen = cp.norm1(m.w - m.held) <= 0
    problem = m.problem(m.budget, frozen)
    assert fixed_by_presolve(problem).all()
    solve_natively(problem, algorithm=algorithm)
    assert (m.w.value == m.held).all()
    assert frozen.dual_value >= np.abs(np.log(m.held / m.b) + 1 + m.budget.dual_value).max()


@pytest.mark.parametrize(
    "rule",
    [
        lambda m: SIZES @ m.w <= 1e-6,
        lambda m: SIZES @ m.w >= 0,
        lambda m: SIZES @ m.w - 1e-3 * m.w[1] == 0,
        lambda m: SIZES @ m.w + cp.Variable(bounds=[-0.1, 1]) == 0,
        lambda m: cp.norm1(m.w - m.held) <= 1e-6,
        lambda m: cp.norm1(m.w - m.held) <= m.w[0],
    ],
)
def test_a_row_with_any_room_forces_nothing(rule):
    m = index()
    problem = m.problem(m.budget, rule(m))
    assert fixed_by_presolve(problem) is None
    solve_natively(problem)
    assert (m.w.value > 0).all() and (m.w.value != m.held).any()
    assert_kkt(problem)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("frozen", [False, True])
def test_a_conflict_with_a_forcing_row_is_proved_with_that_row(frozen, algorithm):
    m = index()
    forcing = cp.norm1(m.w - m.held) <= 0 if frozen else EXCLUSIONS["a cap"](m.w)
    wanted = cp.sum(m.w[OUT]) >= m.held @ OUT + 0.1
    problem = cp.Problem(cp.Minimize(cvxkl.kl(m.w, m.b)), [m.budget, forcing, wanted])
    solve_natively(problem, "infeasible", algorithm=algorithm)
    assert_certificate(problem)


@pytest.mark.parametrize("algorithm", ["auto", *ALGORITHMS])
@pytest.mark.parametrize("size", [cp.abs, lambda trade: cp.pos(trade) + 2 * cp.neg(trade)])
def test_a_frozen_group_stays_as_it_is_in_every_period_even_where_it_is_not_held(size, algorithm):
    m = index()
    held = np.where(np.arange(60) % 8 == 0, 0.0, m.held)
    before, cost, rules = held, 0, []
    for w in (cp.Variable(60) for _ in range(5)):
        cost += cvxkl.kl(w, m.b)
        rules += [cp.sum(w) == 1, cp.sum(size(w - before)[OUT]) <= 0]
        before = w
    problem = cp.Problem(cp.Minimize(cost), rules)
    solve_natively(problem, algorithm=algorithm)
    free = (1 - held @ OUT) * m.b / (m.b @ ~OUT)
    assert_allclose(w.value, np.where(OUT, held, free), rtol=1e-7)


@pytest.mark.parametrize("algorithm", [*ALGORITHMS, "dykstra"])
@pytest.mark.parametrize("floor", [0.5, 1.0])
def test_no_purchases_or_no_sales_are_caps_or_floors(floor, algorithm):
    m = index()
    held = np.where(np.arange(60) % 8 == 0, 0.0, m.held)
    bought, sold = SIZES @ cp.pos(m.w - held), cp.sum(cp.neg(m.w - floor * held)[:20])
    cost = cp.Minimize(cvxkl.kl(m.w, m.b))
    bounds = [m.w[OUT] <= held[OUT], m.w[:20] >= floor * held[:20]]
    expected = solve_natively(cp.Problem(cost, [m.budget, *bounds]))
    problem = cp.Problem(cost, [m.budget, bought + sold <= 0])
    assert solve_natively(problem, algorithm=algorithm) == pytest.approx(expected)
    assert (bought + sold).value == 0


def test_a_weight_that_is_tied_to_one_outside_the_benchmark_is_zero():
    w, prior = cp.Variable(4), np.array([0.0, 0.5, 0.3, 0.2])
    cost = cvxkl.kl(w, prior) + cp.norm(cp.multiply([1.0, -2.0, 0.0, 0.0], w))
    solve_natively(cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, w[1] <= 2 * w[0]]))
    np.testing.assert_allclose(w.value, [0.0, 0.0, 0.6, 0.4], atol=1e-9)


def test_a_comparison_of_constants_that_misses_by_rounding_has_no_price():
    w, targets = cp.Variable(3), cp.Parameter(3, value=[0.7, 0.2, 0.1])
    rules = [cp.sum(w) == 1, w <= 0.4, cp.sum(targets) == 1]
    solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(w, [0.5, 0.3, 0.2])), rules))
    assert rules[2].dual_value == 0
