"""Each algorithm, forced, on each kind of model: Clarabel's answer, or a refusal with a reason."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxkl
from models import targets
from models.targets import BANDS, CURVED, EQUALITIES, KINDS, SETTINGS, SOFT, TRADING, build
from support import assert_kkt, snapshot, solve_and_polish, solve_natively

TAKES = {
    "newton": KINDS,
    "ipf": EQUALITIES,
    "dykstra": EQUALITIES | BANDS | TRADING | SOFT,
    "proxgrad": KINDS,
}
FIRST_ORDER = ("ipf", "dykstra", "proxgrad")


def assert_same_answer(problem, expected, algorithm, duals=True):
    value, (weights, multipliers) = expected
    found = solve_natively(problem, algorithm=algorithm, warm_start=False)
    assert problem.solver_stats.solver_name == f"CVXKL_{algorithm.upper()}"
    assert found == pytest.approx(value, rel=1e-6, abs=1e-8)
    ours = snapshot(problem)
    np.testing.assert_allclose(ours[0][0], weights[0], rtol=0, atol=1e-6 * max(1, weights[0].max()))
    for mine, theirs in zip(ours[1], multipliers) if duals else ():
        np.testing.assert_allclose(mine, theirs, rtol=0, atol=1e-4 * max(1, np.abs(theirs).max()))


def by_clarabel(problem):
    return solve_and_polish(problem), snapshot(problem)


@cache
def reference(kind, setting):
    # Clarabel is not to be trusted on rows in mixed units, which leave the weights as they were.
    return by_clarabel(build([kind], "plain" if setting == "units" else setting))


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_algorithm_that_takes_a_kind_matches_clarabel(kind, setting):
    problem = build([kind], setting)
    # Elsewhere the duals are not unique, in other units, or finer than Clarabel resolves.
    unique = setting in ("plain", "no budget") and kind not in (
        "very tight bands",
        "buys and sells",
    )
    for algorithm in (name for name, kinds in TAKES.items() if kind in kinds):
        assert_same_answer(problem, reference(kind, setting), algorithm, duals=unique)


@pytest.mark.parametrize("setting", ["zeros", "redundant"])
@pytest.mark.parametrize(
    ("algorithm", "kind"),
    [
        ("ipf", "dummies and exposures"),
        ("dykstra", "turnover, bands and caps"),
        ("dykstra", "buys and sells"),
        ("proxgrad", "tight floors and ceilings"),
        ("proxgrad", "very tight bands"),
        ("proxgrad", "two balls"),
    ],
)
def test_duals_that_are_not_unique_satisfy_the_kkt_conditions(algorithm, kind, setting):
    problem = build([kind], setting)
    solve_natively(problem, algorithm=algorithm)
    assert_kkt(problem)


@pytest.mark.parametrize(
    ("algorithm", "kinds", "reason"),
    [
        ("ipf", BANDS, "inequalities or bands"),
        ("ipf", ["turnover", "trading costs"], "turnover"),
        ("ipf", ["elastic", "ball", "one-norm"], "elastic, soft or robust"),
        ("dykstra", CURVED, "square, power or Euclidean norm"),
    ],
)
def test_a_kind_that_is_not_taken_is_refused_with_the_reason(algorithm, kinds, reason):
    for kind in kinds:
        problem = build([kind])
        with pytest.raises(cvxkl.NotRecognizedError, match=f"'{algorithm}'.*{reason}"):
            cvxkl.solve(problem, algorithm=algorithm)
        assert problem.status is None


@pytest.mark.parametrize("algorithm", FIRST_ORDER)
def test_entropy_only_in_a_constraint_is_refused(algorithm):
    w = cp.Variable(5)
    rows = [cp.sum(w) == 1, cvxkl.kl(w, np.full(5, 0.2)) <= 0.1]
    with pytest.raises(cvxkl.NotRecognizedError, match="only in a constraint"):
        cvxkl.solve(cp.Problem(cp.Maximize(np.arange(5) @ w), rows), algorithm=algorithm)


MARGINS = {
    "two-way": lambda: targets.table((6, 5), [(0,), (1,)]),
    "empty cells": lambda: targets.table((9, 7), [(0,), (1,)], zeros=True),
    "three-way": lambda: targets.table((4, 3, 5), [(0, 1), (0, 2), (1, 2)]),
    "three faces": lambda: targets.table((4, 3, 5), [(0,), (1,), (2,)]),
    "two tables": lambda: targets.raking(400, (9, 9, 9, 9)),
    "five tables": lambda: targets.raking(400, (8,) * 9),
    "transport": lambda: targets.transport(12, 0.05),
    "cold transport": lambda: targets.transport(12, 1e-3),
    "transport with empty rows": lambda: targets.transport(12, 1e-2, empty=2),
}


@pytest.mark.parametrize("name", MARGINS)
def test_margins_match_clarabel(name):
    problem = MARGINS[name]()
    expected = by_clarabel(problem)
    for algorithm in FIRST_ORDER:
        assert_same_answer(problem, expected, algorithm, duals=False)
    solve_natively(problem, algorithm="ipf", warm_start=False)
    assert_kkt(problem)


@pytest.mark.parametrize(
    "spelling", ["stacked", "apart", "budget", "no first", "intercept", "means", "shuffled"]
)
def test_large_raking_matches_a_plain_loop(spelling):
    codes, design, inside = targets.survey(110_000, (30, 2, 25, 40, 7))
    expected = design.copy()
    for _ in range(60):
        for code in codes:
            expected *= (np.bincount(code, inside) / np.bincount(code, expected))[code]
    each = [targets.dummies(code) for code in codes]
    matrices = {
        "stacked": lambda: [sp.vstack(each)],
        "apart": lambda: each,
        "budget": lambda: [np.ones((1, len(design))), sp.vstack(each)],
        "no first": lambda: [each[0], sp.vstack([matrix[1:] for matrix in each[1:]])],
        "intercept": lambda: [np.ones((1, len(design))), sp.vstack([one[1:] for one in each]) / 3],
        "means": lambda: [-sp.diags_array(1 / matrix.sum(axis=1)) @ matrix for matrix in each],
        "shuffled": lambda: [sp.csc_array(sp.vstack(each, format="csr")[np.arange(104) * 3 % 104])],
    }[spelling]()
    w = cp.Variable(len(design))
    rows = [matrix @ w == matrix @ inside for matrix in matrices]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(w, design))), rows)
    solve_natively(problem)
    assert problem.solver_stats.solver_name == "CVXKL_IPF"
    assert problem.solver_stats.num_iters < 30
    np.testing.assert_allclose(w.value, expected, rtol=1e-7)


def test_ipf_scales_one_factor_in_a_single_sweep():
    (codes,), design, inside = targets.survey(200, (6,))
    goal = np.bincount(codes, inside) * (np.arange(6) > 0)
    w = cp.Variable(200)
    rows = [targets.dummies(codes) @ w == goal]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(w, design))), rows)
    solve_natively(problem, algorithm="ipf", max_iters=0)
    ratios = goal / np.bincount(codes, design)
    np.testing.assert_allclose(w.value, design * ratios[codes], rtol=1e-13, atol=0)
    np.testing.assert_allclose(rows[0].dual_value[1:], -np.log(ratios[1:]), atol=1e-13)


@pytest.mark.parametrize("algorithm", ["dykstra", "proxgrad"])
def test_capped_and_untraded_names_are_exact(algorithm):
    u = targets.universe("plain", 3, 200, 3)
    cap = np.quantile(u.inside, 0.97)
    rows = [cp.sum(u.w) == 1, u.w <= cap, cp.norm1(u.w - u.held) <= 0.15]
    solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(u.w, u.inside)), rows), algorithm=algorithm)
    for level in (cap, u.held):
        near = np.abs(u.w.value - level) < 1e-9
        assert near.any()
        assert (u.w.value == level)[near].all()


@pytest.mark.parametrize("algorithm", ["dykstra", "proxgrad"])
@pytest.mark.parametrize("width", [1e-3, 1e-5, 1e-8])
@pytest.mark.parametrize("two_sided", [False, True])
def test_tight_redundant_bands_take_hundreds_of_steps(algorithm, width, two_sided):
    u = targets.universe("plain", 1, 300, 12)
    groups = [np.eye(size)[u.rng.integers(size, size=u.n)] for size in (11, 4, 3)]
    miss = np.hstack([u.X, *groups]).T @ (u.w - u.inside)
    bands = [miss <= width, miss >= -width] if two_sided else [cp.abs(miss) <= width]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(u.w, u.prior)), [cp.sum(u.w) == 1, *bands])
    assert_same_answer(problem, by_clarabel(problem), algorithm, duals=False)
    assert problem.solver_stats.num_iters < 600


def beyond_reach(u, margin):
    rows = [u.raw[1:] == 0]
    reach = cp.Problem(cp.Maximize(u.raw[0]), [*rows, cp.sum(u.w) == 1, u.w >= 0])
    return [*rows, u.raw[0] == reach.solve(solver="SCIPY") + margin]


def too_little_turnover(u):
    rows, traded = [u.raw == 0], cp.norm1(u.w - u.held)
    least = cp.Problem(cp.Minimize(traded), [*rows, cp.sum(u.w) == 1, u.w >= 0])
    return [*rows, traded <= least.solve(solver="SCIPY") - 1e-4]


def sector_gaps(u):
    return u.dummies.T @ (u.w - u.inside) - 1e-4


CONFLICTS = {
    "far target": (FIRST_ORDER, lambda u: [u.raw[0] == 50]),
    "target just beyond reach": (FIRST_ORDER, lambda u: beyond_reach(u, 1e-4)),
    "margins that miss the budget": (FIRST_ORDER, lambda u: [sector_gaps(u) == 0]),
    "negative margin": (FIRST_ORDER, lambda u: [cp.sum(u.w[u.sector == 0]) == -0.1]),
    "low caps": (FIRST_ORDER, lambda u: [u.w <= 0.9999 / u.n]),
    "bands that miss the budget": (FIRST_ORDER[1:], lambda u: [cp.abs(sector_gaps(u)) <= 1e-5]),
    "floor above ceiling": (FIRST_ORDER[1:], lambda u: [u.raw[0] >= 1e-4, 2 * u.raw[0] <= 0]),
    "too little turnover": (FIRST_ORDER[1:], too_little_turnover),
    "far ball": (["proxgrad"], lambda u: [cp.norm(u.miss - 5) <= 0.1]),
    "far one-norm ball": (FIRST_ORDER[1:], lambda u: [cp.norm1(u.miss - 5) <= 0.1]),
    "ball beside its centre": (["proxgrad"], lambda u: [u.raw == 0.1, cp.norm(u.miss) <= 0.17]),
    "negative radius": (["proxgrad"], lambda u: [cp.norm(u.miss) <= -1]),
}


@pytest.mark.parametrize(
    ("name", "algorithm"), [(name, each) for name, (all_, _) in CONFLICTS.items() for each in all_]
)
def test_infeasible_models_are_proved(name, algorithm):
    u = targets.universe("plain", 0, 40, 3)
    rows = [cp.sum(u.w) == 1, *CONFLICTS[name][1](u)]
    problem = cp.Problem(cp.Minimize(cvxkl.kl(u.w, u.prior)), rows)
    assert solve_natively(problem, "infeasible", algorithm=algorithm) == np.inf


@pytest.mark.parametrize("nested", [False, True])
def test_ipf_soon_proves_that_margins_disagree(nested):
    (fine, other), design, inside = targets.survey(5000, (40, 30))
    matrices = [targets.dummies(codes) for codes in (fine // 4, fine, other)]
    goals = [matrix @ inside for matrix in matrices]
    goals[0][:2] += [0.1, -0.1 * nested]
    w = cp.Variable(5000)
    rows = [matrix @ w == goal for matrix, goal in zip(matrices, goals)]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(w, design))), rows)
    solve_natively(problem, "infeasible", algorithm="ipf")
    assert problem.solver_stats.num_iters <= (50 if nested else 0)


def test_ipf_proves_that_an_empty_group_cannot_be_filled():
    w = cp.Variable((2, 2))
    rows = [cp.sum(w, axis=0) == [1, 1], cp.sum(w, axis=1) == [1, 1]]
    for prior in ([[1.0, 1], [0, 0]], [[1.0, 0], [1, 0]]):
        problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(w, np.array(prior)))), rows)
        solve_natively(problem, "infeasible", algorithm="ipf")


@pytest.mark.parametrize("algorithm", FIRST_ORDER)
def test_running_out_of_steps_is_a_user_limit(algorithm):
    with pytest.warns(UserWarning, match="inaccurate"):
        solve_natively(build(["exposures"]), "user_limit", algorithm=algorithm, max_iters=1)


@pytest.mark.parametrize("algorithm", FIRST_ORDER)
def test_no_rows_and_one_name(algorithm):
    w, prior = cp.Variable(3), np.array([1.0, 2, 3])
    solve_natively(cp.Problem(cp.Minimize(cp.sum(cp.kl_div(w, prior)))), algorithm=algorithm)
    np.testing.assert_allclose(w.value, prior)
    w = cp.Variable(1)
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, [0.5])), [cp.sum(w) == 1])
    assert solve_natively(problem, algorithm=algorithm) == pytest.approx(np.log(2))


@pytest.mark.parametrize("algorithm", FIRST_ORDER)
@pytest.mark.parametrize("exposures", [False, True])
def test_a_warm_start_saves_steps_and_a_stale_one_changes_nothing(algorithm, exposures):
    codes, design, inside = targets.survey(300, (4, 5))
    matrix = sp.vstack([targets.dummies(code) for code in codes]).toarray()
    matrix = np.vstack([matrix, np.log(design)]) if exposures else matrix
    w, goal = cp.Variable(300), cp.Parameter(len(matrix))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(w, design))), [matrix @ w == goal])
    steps = []
    for weights in (inside, inside * (1 + 1e-6), inside * (codes[0] > 0), 1e4 * inside):
        goal.value = matrix @ weights
        solve_natively(problem, algorithm=algorithm)
        steps.append(problem.solver_stats.num_iters)
        warm = w.value
        solve_natively(problem, algorithm="newton", warm_start=False)
        np.testing.assert_allclose(warm, w.value, rtol=1e-6, atol=1e-9)
    assert steps[1] < steps[0]
