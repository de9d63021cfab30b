"""Terms and constraints on one linear map share its auxiliary coordinates."""

import cvxpy as cp
import numpy as np
import pytest

from cvxkl._canon.canonicalisation import Canonicalisation
from models.random_trees import judge
from support import solve_natively

N = 12
rng = np.random.default_rng(0)
PRIORS, HELD = rng.dirichlet(np.full(N, 3.0), 2), rng.normal(0, 0.01, N)
FEES, LOADINGS = rng.uniform(0.5, 2, N), rng.normal(size=(3, N))


def two_books(extra):
    """`extra` gives a cost and constraints, beside an L1 cost on the books' difference."""
    u, v = cp.Variable(N), cp.Variable(N)
    cost, constraints = extra(u, v)
    cost += cp.sum(cp.rel_entr(u, PRIORS[0]) + cp.rel_entr(v, PRIORS[1])) + 0.05 * cp.norm1(u - v)
    return cp.Problem(cp.Minimize(cost), [cp.sum(u) == 1, cp.sum(v) == 1, *constraints])


SAME_MAP = {
    "sign and offset": lambda u, v: (0.1 * cp.sum(cp.pos(v - u + HELD)), []),
    "entrywise factor": lambda u, v: (cp.sum_squares(cp.multiply(FEES, u - v) - HELD), []),
    "distributed factor": lambda u, v: (cp.sum_squares(3 * v - 3 * u), []),
    "some entries": lambda u, v: (cp.sum_squares(u[::-2] - v[::-2]), []),
    "band": lambda u, v: (0, [cp.norm(u - v - HELD, "inf") <= 0.02]),
    "floor": lambda u, v: (0, [2 * v >= 2 * u - 0.03]),
}


@pytest.mark.parametrize("name", SAME_MAP)
def test_one_map_has_one_set_of_coordinates(name):
    problem = two_books(SAME_MAP[name])
    assert Canonicalisation(problem).model.rows.shape == (N + 2, 3 * N)
    assert judge(problem) == "optimal"


def test_long_rows_are_shared_and_other_maps_are_not():
    def extra(u, v):
        costs = cp.sum_squares(LOADINGS @ u - 1) + cp.norm1(-0.3 * (LOADINGS @ u - 1))
        return costs + cp.sum_squares(u - 2 * v), []

    problem = two_books(extra)
    assert Canonicalisation(problem).model.n == 4 * N + 3
    assert judge(problem) == "optimal"


def test_parameters_that_are_equal_today_do_not_make_maps_equal():
    factor, inside = cp.Parameter(N, value=FEES), cp.Parameter(value=1.0)
    problem = two_books(
        lambda u, v: (cp.norm1(cp.multiply(factor, u - v)) / 9 + cp.sum_squares(u - inside * v), [])
    )
    assert Canonicalisation(problem).model.n == 4 * N
    for factor.value, inside.value in [(FEES, 1.0), (-FEES[::-1], 0.5)]:
        assert judge(problem) == "optimal"


def test_a_far_kink_costs_the_other_terms_no_digits():
    plain = two_books(lambda u, v: (0, []))
    far = two_books(lambda u, v: (cp.sum(cp.pos(u - v - 1e12)), []))
    solve_natively(plain)
    solve_natively(far)
    assert far.value == pytest.approx(plain.value, abs=1e-8)


WITHIN_GROUPS = {
    "each": lambda w: w <= 0.04 * cp.sum(w),
    "largest": lambda w: cp.max(w) <= 0.04 * cp.sum(w),
    "band": lambda w: cp.abs(w - cp.mean(w)) <= 0.004,
}


@pytest.mark.parametrize("name", WITHIN_GROUPS)
def test_a_limit_within_each_group_holds_the_groups_total_once(name):
    prior, w = np.random.default_rng(0).dirichlet(np.full(400, 2.0)), cp.Variable(400)
    limits = [WITHIN_GROUPS[name](w[group::8]) for group in range(8)]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.rel_entr(w, prior))), [cp.sum(w) == 1, *limits])
    assert Canonicalisation(problem).model.rows.to_sparse().nnz <= 5 * w.size
    assert judge(problem) == "optimal"
    assert problem.value > 1e-3


DISTANCES = {
    "rel_entr": lambda w, design: cp.rel_entr(w, design),
    "reverse": lambda w, design: cp.kl_div(design, w),
    "chi-square": lambda w, design: cp.square(w - design) / design,
    "with a kink": lambda w, design: cp.kl_div(w, design) + 0.05 * cp.abs(w - design),
}


@pytest.mark.parametrize("name", DISTANCES)
def test_people_who_share_their_households_weight_cost_no_rows(name):
    rng, weights = np.random.default_rng(0), cp.Variable(30)
    home = rng.permutation(np.arange(30).repeat(rng.integers(1, 5, 30)))
    design, X = rng.uniform(1, 3, 30)[home], rng.random((3, len(home)))
    totals = X @ weights[home] == X @ design * [1.02, 1.0, 0.99]
    problem = cp.Problem(cp.Minimize(cp.sum(DISTANCES[name](weights[home], design))), [totals])
    assert Canonicalisation(problem).model.rows.shape == (3, 30)
    assert judge(problem) == "optimal"


def column_sums(W):
    return cp.sum(W, axis=0, keepdims=True)


REPEATED = {
    "broadcast": column_sums,
    "ones": lambda W: np.ones((60, 1)) @ column_sums(W),
    "outer": lambda W: cp.outer(np.ones(60), cp.sum(W, axis=0)),
    "vstack": lambda W: cp.vstack([cp.sum(W, axis=0)] * 60),
    "kron": lambda W: cp.kron(np.ones((60, 1)), column_sums(W)),
    "diag": lambda W: np.ones((60, 6)) @ cp.diag(cp.sum(W, axis=0)),
}


@pytest.mark.parametrize("name", REPEATED)
def test_totals_that_are_repeated_down_a_table_are_held_once(name):
    prior, W = np.random.default_rng(0).uniform(0.5, 2, (60, 6)), cp.Variable((60, 6))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(W, prior))), [REPEATED[name](W) / 45 >= W])
    assert Canonicalisation(problem).model.rows.to_sparse().nnz <= 4 * W.size
    assert judge(problem) == "optimal"
    assert problem.value > 1e-2


@pytest.mark.parametrize("multiple", [1e4, 1e12, 1e20])
def test_a_cap_at_a_huge_multiple_of_the_mean_is_idle(multiple):
    prior, w = np.random.default_rng(0).dirichlet(np.ones(240)), cp.Variable(240)
    rules = [cp.sum(w) == 2, cp.max(w) <= multiple * cp.mean(w)]
    solve_natively(cp.Problem(cp.Minimize(cp.sum(cp.rel_entr(w, prior))), rules))
    np.testing.assert_allclose(w.value, 2 * prior, rtol=1e-7)
