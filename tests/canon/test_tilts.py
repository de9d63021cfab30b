"""The main model: exposures, bands, caps and turnover, with Parameters and re-solves."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxkl
from cvxkl._canon.cache import recognise
from support import assert_kkt, assert_matches_clarabel, snapshot, solve_natively


def market(seed, n=40):
    """Data under which caps, bands and turnover tend to bind, and a hidden point is feasible."""
    rng = np.random.default_rng(seed)
    prior = rng.dirichlet(np.full(n, 3.0))
    held = prior * rng.lognormal(0, 0.3, n) * (rng.random(n) > 0.15)
    held /= held.sum()
    exposures = rng.normal(size=(n, 3))
    inside = np.where(rng.random(n) < 0.5, held, prior * np.exp(0.5 * exposures[:, 0])) + 1e-4
    inside /= inside.sum()
    sectors = 1.0 * (np.arange(n) % 4 == np.arange(4)[:, None])
    return {
        "prior": prior,
        "held": held,
        "exposures": exposures,
        "target": exposures.T @ inside,
        "sectors": sectors,
        "low": sectors @ inside - rng.uniform(0.002, 0.004, 4),
        "high": sectors @ inside + rng.uniform(0.002, 0.004, 4),
        "cap": np.maximum(1.02 * inside, np.quantile(prior, 0.6)),
        "floor": 0.85 * inside,
        "budget": np.abs(inside - held).sum(),
        "fees": rng.uniform(0, 0.1, n),
        "alpha": rng.normal(0, 0.1, n),
        "weight": rng.uniform(0.5, 2),
        "mass": 1.0,
    }


def tilt(data, seed=0):
    d, rng = SimpleNamespace(**data), np.random.default_rng(seed)
    w = cp.Variable(d.prior.shape)
    cost = d.weight * cvxkl.kl(w, d.prior) + d.fees @ cp.abs(w - d.held) - d.alpha @ w + 3
    rows = [
        cp.sum(w) == d.mass,
        d.exposures.T @ w == d.target,
        d.sectors @ w <= d.high,
        d.sectors @ w >= d.low,
        w <= d.cap,
        w[::2] >= d.floor[::2],
        cp.norm1(w - d.held) + 0.05 <= d.budget + 0.05,
    ]
    if seed:
        rows = [row for row in rows if rng.random() < 0.8]
    return w, cp.Problem(cp.Maximize(-cost) if seed % 2 else cp.Minimize(cost), rows)


def as_parameter(value):
    return cp.Parameter(np.shape(value), nonneg=bool(np.min(value) >= 0), value=value)


@pytest.mark.parametrize("seed", range(20))
def test_random_tilts_match_clarabel_and_satisfy_kkt(seed):
    data = market(seed)
    if seed % 3 == 0:
        data["sectors"] = sp.csr_array(data["sectors"])
    _, problem = tilt(data, seed)
    assert_matches_clarabel(problem)
    assert_kkt(problem)


@pytest.mark.parametrize("scale", [1.0, 0.37, -3.0])
def test_capped_and_untraded_names_are_exact(scale):
    d = SimpleNamespace(**market(1, n=400))
    w = cp.Variable(400)
    turnover = cp.sum(cp.abs(scale * (w - d.held))) <= abs(scale) * 0.8 * d.budget
    rows = [cp.sum(w) == 1, d.exposures.T @ w == d.target, d.cap >= w, turnover]
    solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(w, d.prior)), rows))
    for mark in (d.cap, d.held):
        close = np.abs(w.value - mark) < 1e-9
        assert close.sum() > 10
        np.testing.assert_array_equal(w.value[close], mark[close])
    assert (w.value <= d.cap).all() and (w.value[d.held == 0] > 0).any()


def test_several_kl_terms_act_as_their_geometric_mean():
    first, second = market(0)["prior"], market(1)["prior"]
    w = cp.Variable(40)
    cost = 3 * cvxkl.kl(w, first) + cp.sum(cp.kl_div(w, second))
    solve_natively(cp.Problem(cp.Minimize(cost), [cp.sum(w) == 250]))
    mean = first**0.75 * second**0.25
    np.testing.assert_allclose(w.value, 250 * mean / mean.sum(), rtol=1e-8)


@pytest.mark.filterwarnings("ignore:You are solving a parameterized problem")
@pytest.mark.parametrize("name", market(0))
def test_a_parameter_may_stand_for_any_constant(name):
    data = market(2)
    parameter = as_parameter(data[name])
    w, problem = tilt({**data, name: parameter})
    solve_natively(problem)
    before, reading = w.value, recognise(problem)
    noise = np.random.default_rng(0).uniform(0.5, 1, parameter.shape)
    parameter.value = data[name] * (1 + 0.003 * noise)
    assert_matches_clarabel(problem)
    assert np.abs(w.value - before).max() > 1e-9
    assert recognise(problem) is reading


def test_resolves_over_wholly_new_data_equal_fresh_solves():
    parameters = {name: as_parameter(value) for name, value in market(0).items()}
    _, problem = tilt(parameters)
    for seed in range(6):
        for name, value in market(seed).items():
            parameters[name].value = value
        _, fresh = tilt(market(seed))
        assert solve_natively(problem) == pytest.approx(solve_natively(fresh), rel=1e-8)
        for mine, other in zip(snapshot(problem), snapshot(fresh)):
            np.testing.assert_allclose(np.hstack(mine), np.hstack(other), atol=1e-6)


def test_a_resolve_starts_warm():
    data = market(3, n=300)
    target = as_parameter(data["target"])
    _, problem = tilt({**data, "target": target})
    steps = []
    for warm_start in (True, True, False):
        target.value = target.value + 1e-5
        solve_natively(problem, warm_start=warm_start)
        steps.append(problem.solver_stats.num_iters)
    assert steps[1] < min(steps[0], steps[2])


def test_parameters_may_bound_a_variable():
    cap = cp.Parameter(value=0.3)
    try:
        w = cp.Variable(4, bounds=[0, cap])
    except ValueError:
        pytest.skip("this CVXPY takes no Parameters in bounds")
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, [0.7, 0.1, 0.1, 0.1])), [cp.sum(w) == 1])
    for cap.value in (0.3, 0.4):
        solve_natively(problem)
        assert w.value[0] == cap.value


def test_the_two_sides_of_a_band_share_their_rows_until_they_cross():
    data = market(4)
    low = as_parameter(data["low"])
    _, problem = tilt({**data, "low": low})
    assert recognise(problem).model.m == 1 + 3 + 4 + 1
    low.value = data["high"] + np.array([0.01, -0.1, -0.1, -0.1])
    solve_natively(problem, status="infeasible")
    low.value = data["low"]
    assert_matches_clarabel(problem)


def test_rows_that_differ_in_one_entry_are_not_taken_for_a_band():
    rng = np.random.default_rng(0)
    first = rng.normal(size=(2, 300))
    second = first.copy()
    second[0, 1] += 50
    w = cp.Variable(300)
    rows = [cp.sum(w) == 1, first @ w <= 0.5, second @ w >= 0.4]
    assert_matches_clarabel(cp.Problem(cp.Minimize(cvxkl.kl(w, 1 / 300)), rows))


@pytest.mark.parametrize(
    "row",
    [
        lambda x, w: x.T @ w == 1,
        lambda x, w: 1 - w @ x >= 0,
        lambda x, w: x.T @ (0.1 - w) / 7 == 1,
        lambda x, w: cp.norm(1 - 3 * (x.T @ w)) <= 1,
    ],
)
def test_a_large_matrix_is_not_copied(row):
    w = cp.Variable(100_000)
    constraint = row(np.random.default_rng(0).normal(size=(100_000, 12)), w)
    (given,) = (leaf.value for leaf in constraint.constants() if leaf.ndim == 2)
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, 1.0)), [cp.sum(w) == 1, constraint])
    blocks = recognise(problem).model.rows.blocks
    assert any(block.dense and np.shares_memory(block.matrix, given) for block in blocks)
