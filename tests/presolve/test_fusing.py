"""Trades between periods lose their rows, and the answer is still that of the whole model."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxkl
from cvxkl._canon.cache import recognise
from cvxkl._model.certificate import certify
from cvxkl._presolve.fusing import Fusing
from cvxkl._solvers.rays import mended
from models.analysis import index
from models.random_trees import assert_certificate
from support import assert_kkt, assert_matches_clarabel, solve_natively, solve_tightly

N, PERIODS = 40, 4
LAYOUTS = {
    "a Variable for each period": lambda: [cp.Variable(N) for _ in range(PERIODS)],
    "periods by names": lambda: list(map(cp.Variable((PERIODS, N)).__getitem__, range(PERIODS))),
    "names by periods": lambda: list(map(cp.Variable((N, PERIODS)).T.__getitem__, range(PERIODS))),
}


def plan(layout="a Variable for each period", seed=0, zeros=0):
    """An exposure that has to rise period by period."""
    m, weights = index(N, seed), LAYOUTS[layout]()
    m.b[:zeros] = 0.0
    rules = [cp.sum(w) == 1 for w in weights]
    rules += [m.X[:, 0] @ (w - m.held) >= 0.05 * t for t, w in enumerate(weights, 1)]
    trades = [w - before for before, w in zip([m.held, *weights], weights)]
    distance = sum(0.9**t * cvxkl.kl(w, m.b) for t, w in enumerate(weights))
    fees = np.random.default_rng(seed).uniform(0.01, 0.1, N)

    def problem(cost, more):
        return cp.Problem(cp.Minimize(distance + cost), rules + more)

    return SimpleNamespace(m=m, weights=weights, trades=trades, fees=fees, problem=problem)


def turnover(p, limit=0.09):
    return [cp.norm1(trade) <= limit for trade in p.trades]


# Each gives a cost and constraints.
FUSED = {
    "turnover": lambda p: (0, turnover(p)),
    "total turnover": lambda p: (0, [sum(map(cp.norm1, p.trades)) <= 0.25]),
    "fees": lambda p: (sum(p.fees @ cp.abs(trade) for trade in p.trades), []),
    "two plans side by side": lambda p: (0, turnover(p)[:2] + turnover(p)[3:]),
    "no first trade": lambda p: (0, turnover(p, 0.04)[1:]),
    "purchases and a tax on sales": lambda p: (
        sum(p.fees @ cp.neg(3 * trade) for trade in p.trades),
        [cp.sum(cp.pos(trade)) <= 0.05 for trade in p.trades],
    ),
    "trades written backwards": lambda p: (
        sum(p.fees @ cp.pos(-trade) for trade in p.trades),
        [cp.norm1(-0.5 * trade) <= 0.05 for trade in p.trades],
    ),
    "caps and floors that move": lambda p: (
        0,
        turnover(p, 0.15)
        + [w <= (1.6 - 0.1 * t) * p.m.b for t, w in enumerate(p.weights)]
        + [w >= (0.5 + 0.05 * t) * p.m.b for t, w in enumerate(p.weights)],
    ),
    "concentration and risk": lambda p: (
        sum(cp.sum_squares(p.m.X.T @ (w - p.m.b)) + 5 * cp.sum_squares(w) for w in p.weights),
        turnover(p) + [cp.sum_squares(w - p.m.b) <= 1.5e-3 for w in p.weights[1:]],
    ),
    "soft targets and a KL ball": lambda p: (
        sum(cp.sum(cp.huber(p.m.X[:, 1:].T @ w - 0.2, 0.05)) for w in p.weights),
        turnover(p) + [cvxkl.kl(p.weights[-1], p.m.b) <= 0.035],
    ),
}
WITH_ROWS = {
    "squared trades": lambda p: (sum(map(cp.sum_squares, p.trades)), turnover(p)),
    "active share": lambda p: (0, turnover(p) + [cp.norm1(w - p.m.b) <= 0.2 for w in p.weights]),
    "a limit on each trade": lambda p: (0, turnover(p) + [cp.abs(t) <= 0.008 for t in p.trades]),
    "drift": lambda p: (
        0,
        [cp.norm1(b - 1.01 * a) <= 0.05 for a, b in zip(p.weights, p.weights[1:])],
    ),
    "a flow": lambda p: (0, [cp.norm1(trade - 1e-4) <= 0.09 for trade in p.trades]),
    "plans of two lengths": lambda p: (0, turnover(p)[:3]),
    "a cycle": lambda p: (0, [*turnover(p), cp.norm1(p.weights[-1] - p.weights[0]) <= 0.15]),
}


def assert_fused(problem):
    assert problem.solver_stats.solver_name == "CVXKL_NEWTON"
    assert "closed form" in cvxkl.explain(problem).reason


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", FUSED)
def test_a_plan_matches_clarabel_and_meets_the_kkt_conditions(kind, layout):
    p = plan(layout)
    problem = p.problem(*FUSED[kind](p))
    assert_matches_clarabel(problem)
    assert_fused(problem)
    assert_kkt(problem)


@pytest.mark.parametrize("kind", WITH_ROWS)
def test_other_plans_keep_their_rows(kind):
    p = plan()
    problem = p.problem(*WITH_ROWS[kind](p))
    assert Fusing.apply(recognise(problem).model) is None
    assert_matches_clarabel(problem, duals=None)


@pytest.mark.parametrize("seed", range(3))
def test_a_name_that_does_not_trade_keeps_its_weight_exactly(seed):
    p = plan(seed=seed, zeros=2)
    problem = p.problem(*FUSED["fees"](p))
    assert_matches_clarabel(problem, duals=None)
    assert_fused(problem)
    sizes = np.abs([trade.value for trade in p.trades[1:]])
    assert np.count_nonzero(sizes == 0) > N // 2
    assert not ((sizes > 0) & (sizes < 1e-10)).any()
    assert not np.any([w.value[:2] for w in p.weights])


def test_too_little_turnover_is_proved_infeasible():
    p = plan()
    problem = p.problem(0, turnover(p, 0.005))
    solve_natively(problem, "infeasible")
    assert_certificate(problem)


def test_a_ray_of_the_fused_model_proves_the_whole_one_infeasible():
    p = plan()
    model = recognise(p.problem(0, turnover(p, 0.005))).model
    fusing, dearest = Fusing.apply(model), np.abs(p.m.X[:, 0]).max()
    # The last exposure is out of reach even if every trade moves it as far as any name can.
    ray = np.zeros(fusing.model.m)
    ray[2 * PERIODS - 1], ray[fusing.model.nonlinear] = -1.0, 1.01 * dearest
    with np.errstate(all="ignore"):
        assert certify(model, mended(model, fusing.invert_ray(ray)), 1e-9)


def test_a_re_solve_follows_a_parameter():
    p, fresh, limit = plan(), plan(), cp.Parameter(value=0.09)
    problem = p.problem(0, turnover(p, limit))
    solve_natively(problem)
    limit.value = 0.07
    value = solve_natively(problem)
    assert_fused(problem)
    expected = solve_natively(fresh.problem(0, turnover(fresh, 0.07)), algorithm="interior")
    assert value == pytest.approx(expected, rel=1e-8)
    assert_allclose([w.value for w in p.weights], [w.value for w in fresh.weights], rtol=1e-6)


@pytest.mark.parametrize("strength", [10, 30, 100])
def test_a_plan_with_a_weak_entropy_settles(strength):
    p, alpha = plan(), strength * np.random.default_rng(0).normal(size=(PERIODS, N))
    cost, _ = FUSED["fees"](p)
    problem = p.problem(cost - sum(a @ w for a, w in zip(alpha, p.weights)), [])
    expected = solve_tightly(problem, enough=("optimal", "optimal_inaccurate"))
    assert solve_natively(problem) == pytest.approx(expected, rel=1e-6)
