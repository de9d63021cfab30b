"""`multiply(mask, w)` inside an atom costs no more than `w[mask]`, and its zeros still count."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxkl
from cvxkl._canon.canonicalisation import Canonicalisation
from models.random_trees import judge
from support import solve_natively

N = 40
rng = np.random.default_rng(0)
PRIOR, GROUP = rng.dirichlet(np.full(N, 3.0)), rng.permutation(N) % 4
MASKS = np.arange(4)[:, None] == GROUP

ATOMS = {
    "norm": cp.norm,
    "norm_inf": cp.norm_inf,
    "max": cp.max,
    "min": lambda e: -cp.min(e),
    "sum_largest": lambda e: cp.sum_largest(e, 3),
}


def penalised(w, penalty):
    return cp.Problem(cp.Minimize(cp.sum(cp.rel_entr(w, PRIOR)) + penalty), [cp.sum(w) == 1])


@pytest.mark.parametrize("level", [0.0, 1 / N, 1.0])
@pytest.mark.parametrize("name", ATOMS)
def test_an_atom_keeps_only_the_zeros_that_can_matter(name, level):
    w = cp.Variable(N)
    problem = penalised(w, sum(ATOMS[name](cp.multiply(mask, w - level)) for mask in MASKS))
    assert Canonicalisation(problem).model.m <= 2 * (N + 4 * 3) + 1
    assert judge(problem) == "optimal"


@pytest.mark.parametrize("atom", [cp.max, cp.norm])
def test_groups_of_different_sizes_along_an_axis(atom):
    w, masks = cp.Variable(N), np.vstack([GROUP == 0, GROUP >= 2, GROUP > 9])
    table = cp.multiply(masks, cp.vstack([w - 0.04] * 3))
    problem = penalised(w, cp.sum(atom(table, axis=1)))
    assert Canonicalisation(problem).model.m <= 3 * (N // 2 + 1) + 1
    assert judge(problem) == "optimal"


def test_entropies_of_masked_weights_need_no_rows():
    w, strength = cp.Variable(N), np.array([1.0, 2.0, 3.0, 4.0])
    terms = [cp.sum(cp.kl_div(cp.multiply(mask, w), PRIOR)) for mask in MASKS]
    problem = cp.Problem(cp.Minimize(strength @ cp.hstack(terms) + cp.sum(w)))
    assert Canonicalisation(problem).model.m == 0
    assert solve_natively(problem) == pytest.approx(problem.objective.value)
    np.testing.assert_allclose(w.value, PRIOR * np.exp(-1 / strength[GROUP]), rtol=1e-8)


def test_a_negative_prior_is_infeasible_under_a_mask_too():
    w = cp.Variable(N)
    divergence = cp.rel_entr(cp.multiply(MASKS[0], w), np.where(MASKS[1], -1.0, PRIOR))
    solve_natively(cp.Problem(cp.Minimize(cp.sum(divergence))), "infeasible")


def test_a_mask_may_be_a_parameter():
    w, mask = cp.Variable(N), cp.Parameter(N)
    problem = penalised(w, cp.norm(cp.multiply(mask, w - 1 / N)))
    for mask.value in 1.0 * MASKS[:2]:
        assert Canonicalisation(problem).model.m <= N // 4 + 2
        fixed = penalised(v := cp.Variable(N), cp.norm((v - 1 / N)[mask.value > 0]))
        assert solve_natively(problem) == pytest.approx(solve_natively(fixed))


SUB_BOOKS = {
    "largest miss": lambda e: cp.max(cp.abs(e)),
    "risk": lambda e: cp.norm(cp.hstack([np.linspace(-1, 1, 2 * N).reshape(2, N) @ e, e])),
}


@pytest.mark.parametrize("name", SUB_BOOKS)
def test_a_mask_is_seen_under_abs_and_beside_dense_rows(name):
    w = cp.Variable(N)
    problem = penalised(w, sum(SUB_BOOKS[name](cp.multiply(mask, w - 1 / N)) for mask in MASKS))
    assert Canonicalisation(problem).model.m <= 2 * (N + 4) + 1
    assert judge(problem) == "optimal"


@pytest.mark.parametrize(
    "atom",
    [cp.norm, cp.max, lambda e: cp.sum(cp.kl_div(e, 1 / N)), lambda e: cp.norm1(e - 1 / N)],
)
def test_a_sparse_diagonal_matrix_is_a_mask_too(atom):
    w = cp.Variable(N)
    problem = penalised(w, sum(atom(sp.diags(1.0 * mask) @ w) for mask in MASKS))
    assert Canonicalisation(problem).model.m <= N + 4 + 1
    assert judge(problem) == "optimal"


@pytest.mark.parametrize("shape", [(N,), (N, 3)])
@pytest.mark.parametrize("on_left", [True, False])
def test_a_diagonal_matrix_of_parameters_only_scales(shape, on_left):
    price, shares = cp.Parameter(N, value=1.0 + GROUP), cp.Variable(shape)
    worth = cp.diag(price) @ shares if on_left else (shares.T @ cp.diag(price)).T
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(worth, 2.0))))
    assert Canonicalisation(problem).model.m == 0
    solve_natively(problem)
    np.testing.assert_allclose(shares.value.T * price.value, 2.0)


@pytest.mark.parametrize("on_left", [True, False])
def test_a_diagonal_matrix_among_constants_is_never_formed(on_left, monkeypatch):
    factors = np.random.default_rng(1).normal(size=(N, N))
    price, w = cp.Parameter(N, value=1.0 + GROUP), cp.Variable(N)
    square = cp.diag(price)
    scaled = (square @ factors).T if on_left else factors.T @ square
    even = np.full(N, 1 / N)
    problem = cp.Problem(
        cp.Maximize(cp.sum(cp.entr(w))), [scaled @ w == factors.T @ (price.value * even)]
    )
    monkeypatch.delattr(type(square), "numeric")
    solve_natively(problem)
    np.testing.assert_allclose(w.value, even, rtol=1e-6)
    # The rows fix `price * w`.
    np.testing.assert_allclose(
        cvxkl.jacobian(problem, w, price), np.diag(-even / price.value), atol=1e-6
    )
