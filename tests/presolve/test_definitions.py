"""Variables that name a short sum are substituted away, and their rows get their duals."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxkl
from cvxkl._canon.cache import recognise
from cvxkl._presolve.definitions import Definitions
from models.analysis import index
from models.random_trees import assert_certificate
from support import assert_kkt, assert_matches_clarabel, solve_natively

N = 60


def book(floor=0.5, **attributes):
    """130/30, with the active position named in units of its own, priced and limited."""
    m = index(N)
    long, short, active = cp.Variable(N), cp.Variable(N), cp.Variable(N, **attributes)
    units = np.resize([-3.0, 0.7, 100.0], N)
    rules = [
        cp.multiply(units, active) == cp.multiply(units, long - short - m.b),
        cp.sum(long) == 1.3,
        cp.sum(short) == 0.3,
        m.X[:, 0] @ active >= floor,
        m.sectors[1:] @ active == 0,
    ]
    cost = cvxkl.kl(long, 1.3 * m.b) + cvxkl.kl(short, 0.3 * m.b) - 0.2 * m.X[:, 1] @ active
    return cp.Problem(cp.Minimize(cost), rules)


def test_the_named_variables_and_their_rows_do_not_reach_the_solver():
    model = recognise(book()).model
    reduction = Definitions.apply(model)
    assert reduction.model.rows.shape == (model.m - N, model.n - N)
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0.1, 1, reduction.model.n), rng.uniform(size=reduction.model.m)
    whole, _ = reduction.invert(x, y)
    assert_allclose(model.activity(whole)[reduction.rows], model.high[reduction.rows])
    assert_allclose(reduction.restrict(whole, np.zeros(model.m))[0], x, rtol=0)


@pytest.mark.parametrize("algorithm", ["newton", "interior"])
@pytest.mark.parametrize("seed", range(3))
def test_group_totals_of_a_free_variable_do_not_spoil_a_proof(algorithm, seed):
    m, (long, short, net) = index(N), (cp.Variable(N) for _ in range(3))
    rng = np.random.default_rng(seed)
    returns, score = rng.normal(size=(40, N)), rng.normal(size=N)
    rules = [net == long - short, cp.sum(long) == 1.3, cp.sum(short) == 0.3]
    groups = 1.0 * (rng.permutation(N) % 25 == np.arange(25)[:, None])
    rules += [groups @ net == groups @ m.b, cp.norm1(returns @ (net - m.b)) <= 1]
    cost = cvxkl.kl(long, 1.3 * m.b) + cvxkl.kl(short, 0.3 * m.b)
    problem = cp.Problem(cp.Minimize(cost), [*rules, score @ long >= 1.4 * score.max()])
    solve_natively(problem, "infeasible", algorithm=algorithm)
    assert_certificate(problem)


@pytest.mark.parametrize("algorithm", ["newton", "interior"])
def test_values_and_duals_match_clarabel(algorithm):
    assert_matches_clarabel(book(), algorithm=algorithm)


@pytest.mark.parametrize("algorithm", ["newton", "interior"])
def test_a_bound_becomes_a_row_and_still_holds_exactly(algorithm):
    problem = book()
    active = problem.constraints[3].variables()[0]
    limits = [active[:30] <= 0.01, active[20:40] >= -0.005, active[50] == 0.001]
    problem = cp.Problem(problem.objective, problem.constraints + limits)
    model = recognise(problem).model
    assert Definitions.apply(model).model.rows.shape == (model.m - N + 41, model.n - N)
    assert_matches_clarabel(problem, algorithm=algorithm)
    assert (active.value[:30].max(), active.value[20:40].min()) == (0.01, -0.005)


@pytest.mark.parametrize("bounds", [None, [-0.02, 0.03]])
def test_a_re_solve_follows_a_parameter(bounds):
    floor = cp.Parameter()
    problem = book(floor, bounds=bounds)
    for floor.value in (0.5, 0.7):
        solve_natively(problem, warm_start=True)
        assert_kkt(problem)


@pytest.mark.parametrize("algorithm", ["newton", "interior"])
@pytest.mark.parametrize(("floor", "bounds"), [(10.0, None), (0.5, [-0.001, 0.001])])
def test_infeasibility_is_proved_in_the_rows_as_written(algorithm, floor, bounds):
    problem = book(floor, bounds=bounds)
    solve_natively(problem, "infeasible", algorithm=algorithm)
    assert_certificate(problem)


@pytest.mark.parametrize("algorithm", ["newton", "interior"])
def test_a_tiny_pivot_does_not_round_the_other_costs_away(algorithm):
    """Were `shortfall` taken as defined, its cost would reach `charge` times 1e12."""
    m, w, shortfall, charge = index(N), cp.Variable(N), cp.Variable(N), cp.Variable(N)
    rules = [charge == 1e-12 * (shortfall + w), shortfall >= 0, cp.sum(w) == 1]
    rules += [m.X[:, 0] @ (w - m.b) + cp.sum(shortfall) >= 0.5]
    cost = cvxkl.kl(w, m.b) + 0.3 * cp.sum(shortfall) + 0.7 * cp.sum(charge)
    solve_natively(cp.Problem(cp.Minimize(cost), rules), algorithm=algorithm)
    assert_allclose(rules[0].dual_value, -0.7, rtol=1e-9)


@pytest.mark.parametrize("seed", range(2))
def test_a_bounded_tier_among_other_helpers_stays(seed):
    m, fees = index(250), 1e-3 * np.random.default_rng(seed).uniform(0.2, 1, 250)
    buy, sell = (cp.Variable((250, 2), nonneg=True) for _ in range(2))
    trade, size = cp.sum(buy - sell, axis=1), cp.sum(buy + sell, axis=1)
    cost = cp.sum(cp.rel_entr(m.held + trade, m.b)) + 0.05 * cp.sum(buy[:, 1] + sell[:, 1])
    rules = [cp.sum(trade) + fees @ size == 0, buy[:, 0] <= 0.1 * m.b, sell[:, 0] <= 0.1 * m.b]
    problem = cp.Problem(cp.Minimize(cost), rules)
    assert Definitions.apply(recognise(problem).model) is None
    solve_natively(problem, max_iters=40)
    assert_kkt(problem)
