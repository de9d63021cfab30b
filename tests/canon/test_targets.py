"""Elastic, soft and robust targets, mixed with each other and with hard constraints."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cvxkl
from models.targets import CURVED, SETTINGS, SOFT, build, universe
from support import assert_kkt, assert_matches_clarabel, solve_and_polish, solve_natively

TARGETS = [*SOFT, *CURVED, "max-norm ball", "largest miss"]


@pytest.mark.parametrize("kind", TARGETS)
def test_each_target_mixes_with_exposures_caps_and_turnover(kind):
    problem = build(["turnover, bands and caps", "exposures", kind], seed=1, n=80, k=3)
    # Bounds on the misses are not unique where their sum has room.
    weights = None if kind == "one-norm ball by bounds" else 1e-6
    assert_matches_clarabel(problem, weights, algorithm="newton")


@pytest.mark.parametrize(
    ("algorithm", "seed"), [*product(["newton"], range(24)), *product(["proxgrad"], range(8))]
)
def test_targets_mix_with_each_other(algorithm, seed):
    rng = np.random.default_rng(seed)
    kinds = [*rng.choice(TARGETS, 3), *(["box", "trading costs"] if seed % 2 else [])]
    # Not in mixed units, where Clarabel is no oracle.
    setting = [each for each in SETTINGS if each != "units"][seed // 2 % 4]
    problem = build(kinds, setting, seed, n=80, k=3)
    assert_matches_clarabel(problem, weights=None, duals=None, algorithm=algorithm)
    assert_kkt(problem)


@pytest.mark.parametrize("algorithm", ["newton", "proxgrad"])
def test_an_elastic_target_is_the_tilt_by_its_own_miss(algorithm):
    u, strength = universe("plain", 0, 50, 3), 7.0
    objective = cvxkl.kl(u.w, u.prior) + strength * cp.sum_squares(u.raw)
    solve_natively(cp.Problem(cp.Minimize(objective), [cp.sum(u.w) == 1]), algorithm=algorithm)
    tilt = u.prior * np.exp(u.X @ (-2 * strength * u.raw.value))
    np.testing.assert_allclose(u.w.value, tilt / tilt.sum(), rtol=1e-6)


@pytest.mark.parametrize("algorithm", ["newton", "proxgrad"])
@pytest.mark.parametrize("p", [1, 2, "inf"])
def test_a_ball_of_no_radius_is_the_equality(algorithm, p):
    u = universe("plain", 0, 50, 3)
    objective, budget = cp.Minimize(cvxkl.kl(u.w, u.prior)), cp.sum(u.w) == 1
    solve_natively(cp.Problem(objective, [budget, u.raw == 0]))
    exact = u.w.value
    solve_natively(cp.Problem(objective, [budget, cp.norm(u.raw, p) <= 0]), algorithm=algorithm)
    np.testing.assert_allclose(u.w.value, exact, rtol=1e-6)


@pytest.mark.parametrize(
    ("algorithm", "p"),
    [("newton", 1), ("newton", 2), ("proxgrad", 1), ("proxgrad", 2), ("dykstra", 1)],
)
def test_a_heavy_penalty_gives_the_value_of_the_equality(algorithm, p):
    u = universe("plain", 0, 50, 3)
    divergence, budget = cvxkl.kl(u.w, u.prior), cp.sum(u.w) == 1
    exact = solve_natively(cp.Problem(cp.Minimize(divergence), [budget, u.raw == 0]))
    problem = cp.Problem(cp.Minimize(divergence + 1e5 * cp.norm(u.raw, p)), [budget])
    solve_natively(problem, algorithm=algorithm)
    assert problem.objective.value == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("algorithm", ["newton", "proxgrad"])
def test_a_cone_of_constant_radius_is_the_ball(algorithm):
    u = universe("plain", 0, 50, 3)
    objective, budget = cp.Minimize(cvxkl.kl(u.w, u.prior)), cp.sum(u.w) == 1
    ball, cone = cp.norm(u.raw) <= 0.05, cp.SOC(cp.Constant(0.05), u.raw)
    solve_and_polish(cp.Problem(objective, [budget, ball]))
    expected = u.w.value
    solve_natively(cp.Problem(objective, [budget, cone]), algorithm=algorithm)
    np.testing.assert_allclose(u.w.value, expected, atol=1e-6)
    np.testing.assert_allclose(cone.dual_value[0], ball.dual_value, atol=1e-4)
