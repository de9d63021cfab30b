"""Scenarios on a sum of sleeves reach the solver once, and the answer is that of the whole."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxkl
from cvxkl._canon.cache import recognise
from cvxkl._presolve import totals
from cvxkl._presolve.reduction import Chain
from cvxkl._presolve.totals import Totals
from cvxkl._solvers.scaling import Scales
from cvxkl._solvers.second_order import ELIMINATIONS, NEWTON
from models.random_trees import assert_certificate
from support import assert_kkt, assert_matches_clarabel, solve_natively

SHARES = np.array([0.7, 0.6, -0.3])


@pytest.fixture(autouse=True)
def small_models_count(monkeypatch):
    monkeypatch.setattr(totals, "_MANY_PRODUCTS", 0)


def named(returns, table, rules):
    total = cp.Variable(table.shape[0])
    rules.append(total == table @ SHARES)
    return returns @ total


def sleeve_by_sleeve(returns, table, rules):
    return sum(share * (returns @ table[:, j]) for j, share in enumerate(SHARES))


SPELLINGS = {
    "total first": lambda returns, table, rules: returns @ (table @ SHARES),
    "product first": lambda returns, table, rules: returns @ table @ SHARES,
    "sleeve by sleeve": sleeve_by_sleeve,
    "named": named,
}


def fund(spelling="total first", limit=0.05, names=30, dates=210, risk=None):
    rng = np.random.default_rng(0)
    returns, priors = rng.normal(0, 0.1, (dates, names)), rng.dirichlet(np.ones(names), 3).T
    table, rules = cp.Variable((names, 3)), []
    losses = -SPELLINGS[spelling](returns, table, rules)
    level, excess = cp.Variable(), cp.Variable(dates, nonneg=True)
    cvar = [excess >= losses - level, level + cp.sum(excess) / (0.1 * dates) <= limit]
    rules += [cp.sum(table, axis=0) == 1, *(risk(losses) if risk else cvar)]
    return cp.Problem(cp.Minimize(cvxkl.kl(table, priors)), rules)


def deviation(losses):
    size = cp.Variable(losses.size)
    return [size >= losses, -losses <= size, cp.mean(size) <= 0.016]


def utility(losses):
    return [cp.mean(cp.maximum(0.5 * losses, losses, 3 * losses - 0.03)) <= 0.008]


def two_tails(losses):
    return [cp.sum_largest(losses, 10) <= 0.45, cp.sum_largest(losses, 50) <= 1.4]


def width_of_the_scenarios(problem, reductions=(*ELIMINATIONS, Totals.apply), dates=210):
    rows = Chain(recognise(problem).model, reductions).model.rows
    return np.count_nonzero(np.count_nonzero(rows.to_dense(), axis=0) >= dates)


@pytest.mark.parametrize("names, dates", [(40, 210), (700, 710)])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_matrix_has_one_column_for_each_name_and_one_for_the_level(spelling, names, dates):
    problem = fund(spelling, names=names, dates=dates)
    assert width_of_the_scenarios(problem, dates=dates) == names + 1


def test_newton_takes_the_totals_only_where_it_has_no_working_set():
    assert width_of_the_scenarios(fund(), NEWTON.reductions) == 3 * 30 + 1
    robust = fund(risk=lambda losses: [cp.sum(cp.huber(losses)) <= 1])
    assert width_of_the_scenarios(robust, NEWTON.reductions) == 30


def test_a_matrix_that_is_not_tall_stays_on_the_sleeves():
    assert Totals.apply(recognise(fund(names=210)).model) is None


@pytest.mark.parametrize("risk", [deviation, utility, two_tails])
def test_rows_on_the_same_losses_leave_one_dense_row_for_each_date(risk):
    problem = fund(risk=risk)
    rows = Chain(recognise(problem).model, [Totals.apply]).model.rows.to_dense()
    assert 210 <= np.count_nonzero(np.count_nonzero(rows, axis=1) >= 30) <= 210 + 5
    assert_matches_clarabel(problem, weights=1e-5, algorithm="interior")
    assert problem.constraints[-1].dual_value > 0.01


def test_columns_that_are_only_nearly_parallel_stay_apart():
    rng = np.random.default_rng(1)
    returns, legs = rng.normal(size=(300, 30)), [cp.Variable(30), cp.Variable(30)]
    cost = cp.Minimize(sum(cvxkl.kl(leg, 1.0) for leg in legs))
    for noise, joined in [(0.0, True), (1e-10, False)]:
        other = returns * rng.normal(1, noise, returns.shape)
        problem = cp.Problem(cost, [cp.norm1(returns @ legs[0] - other @ legs[1]) <= 1])
        assert bool(Totals.apply(recognise(problem).model)) == joined


@pytest.mark.parametrize("risk, names, added", [(None, 30, 30), (deviation, 420, 210)])
def test_a_point_keeps_its_rows_and_its_scores(risk, names, added):
    model = recognise(fund(risk=risk, names=names)).model
    reduction, rng = Totals.apply(model), np.random.default_rng(2)
    x, y = rng.uniform(size=model.n), rng.normal(size=model.m)
    wider, prices = reduction.restrict(x, y)
    for theirs, ours in [
        (model.activity(x), reduction.model.activity(wider)),
        (model.score(y), reduction.model.score(prices)),
    ]:
        assert_allclose(ours, np.pad(theirs, (0, added)), atol=1e-12)


@pytest.mark.parametrize("algorithm", ["auto", "newton", "interior"])
def test_values_and_duals_match_clarabel(algorithm):
    problem = fund(limit=0.035)
    assert_matches_clarabel(problem, weights=1e-5, algorithm=algorithm)
    assert problem.constraints[-1].dual_value > 0.1


def test_a_re_solve_follows_a_parameter():
    limit = cp.Parameter()
    problem = fund(limit=limit)
    for limit.value in (0.035, 0.034):
        solve_natively(problem, warm_start=True)
        assert_kkt(problem)


def test_infeasibility_is_proved_in_the_rows_as_written():
    problem = fund(limit=0.001)
    solve_natively(problem, "infeasible")
    assert_certificate(problem)


@pytest.mark.parametrize("target", [1e-6, 1e-10])
@pytest.mark.parametrize("sides", [(1,), (1, -1)])
def test_a_small_target_return_does_not_set_the_size_of_the_totals(sides, target):
    def risk(losses):
        excess = cp.Variable(losses.size, nonneg=True)
        return [*(excess >= side * (losses + target) for side in sides), cp.mean(excess) <= 1]

    model = Chain(recognise(fund(risk=risk)).model, [Totals.apply]).model
    assert model.n >= 3 * 30 + 210 + 30
    with np.errstate(all="ignore"):
        assert Scales(model).x[3 * 30 :].min() > 1e-3
