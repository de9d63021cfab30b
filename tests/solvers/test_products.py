"""Records by states: products with a matrix Variable stay factored, however they are written."""

import cvxpy as cp
import numpy as np
import pytest

import cvxkl
from cvxkl._canon.building import products
from cvxkl._canon.canonicalisation import Canonicalisation
from cvxkl._canon.rules import linear
from cvxkl._solvers.linear_system import reduced, systems
from support import solve_natively

RECORDS, STATES = 200, 10
rng = np.random.default_rng(0)
X = np.c_[np.ones(RECORDS), rng.lognormal(size=(RECORDS, 3)), rng.normal(size=RECORDS)]
SIZES = rng.uniform(1, 3, RECORDS)
PRIOR = np.outer(SIZES, rng.dirichlet(np.full(STATES, 5.0)))
TRUTH = PRIOR * np.exp(np.tanh(X) @ rng.normal(0, 0.5, (5, STATES)))
TRUTH *= (SIZES / TRUTH.sum(axis=1))[:, None]
TOTALS = X.T @ TRUTH
NOISY = TOTALS + rng.normal(size=TOTALS.shape)
AREAS = np.c_[np.eye(STATES), np.repeat(np.eye(2), STATES // 2, axis=0)]


@pytest.fixture(autouse=True)
def small_tables_count_as_large(monkeypatch):
    monkeypatch.setattr(linear, "_LARGE_TABLE", 0)
    monkeypatch.setattr(products, "_FEWEST_ENTRIES", 0)
    monkeypatch.setattr(reduced, "_ITERATIVE", 0.0)


def table(extra, W=None):
    """`extra` gives a cost and constraints, beside the KL term and each record's total."""
    W = cp.Variable(PRIOR.shape) if W is None else W
    cost, constraints = extra(W)
    objective = cp.Minimize(cp.sum(cp.rel_entr(W, PRIOR)) + cost)
    return cp.Problem(objective, [cp.sum(W, axis=1) == SIZES, *constraints]), W


def rows_of(problem):
    return Canonicalisation(problem).model.rows


SPELLINGS = {
    "plain": lambda W: [X.T @ W == TOTALS],
    "transposed": lambda W: [2 * W.T @ X == 2 * TOTALS.T],
    "offset": lambda W: [X.T @ (W - PRIOR) == TOTALS - X.T @ PRIOR],
    "offset, transposed": lambda W: [(W - PRIOR).T @ X == (TRUTH - PRIOR).T @ X],
    "weighted": lambda W: [(X.T / SIZES) @ cp.multiply(SIZES[:, None], W) == TOTALS],
    "by state": lambda W: [X.T @ W[:, s] == TOTALS[:, s] for s in range(STATES)],
    "some states": lambda W: [X.T @ W[:, :0:-1] == TOTALS[:, :0:-1]],
    "by target": lambda W: [X[:, j] @ W == TOTALS[j] for j in range(5)],
    "by areas": lambda W: [X.T @ W @ AREAS == TOTALS @ AREAS],
    "with sums": lambda W: [(X.T @ W)[1:] == TOTALS[1:], cp.sum(W, axis=0) == TOTALS[0]],
}


@pytest.mark.parametrize("by_state", [False, True])
@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_meets_the_optimality_conditions(name, by_state):
    W = cp.Variable(PRIOR.shape[::-1]).T if by_state else None
    problem, W = table(lambda W: (0, SPELLINGS[name](W)), W)
    assert systems.iterative(rows_of(problem))
    solve_natively(problem)
    assert problem.solver_stats.solver_name == "CVXKL_NEWTON"
    np.testing.assert_allclose(X.T @ W.value, TOTALS, atol=1e-6)
    np.testing.assert_allclose(W.value.sum(axis=1), SIZES, rtol=1e-8)
    # Between two states, a record's log ratio to the prior is linear in its features.
    logs = np.diff(np.log(W.value / PRIOR))
    np.testing.assert_allclose(X @ np.linalg.lstsq(X, logs, rcond=None)[0], logs, atol=1e-8)


@pytest.mark.parametrize("by_state", [False, True])
def test_sums_and_mixtures_of_a_product_are_its_rows(by_state):
    W = cp.Variable(PRIOR.shape[::-1]).T if by_state else cp.Variable(PRIOR.shape)
    mixtures, product = np.random.default_rng(1).normal(size=(3, TOTALS.size)), X.T @ W
    flat = cp.vec(product, order="C")
    images = [cp.sum(cp.multiply(NOISY, product)), mixtures[0] @ flat, mixtures @ flat]
    problem, W = table(lambda W: (0, [image == 0 for image in images]), W)
    (leaf,) = W.variables()
    leaf.value = TRUTH.T if by_state else TRUTH
    expected = np.hstack([image.value for image in images])
    canon, x = Canonicalisation(problem), np.empty(TRUTH.size)
    x[canon.columns[leaf.id]] = leaf.value.ravel()
    np.testing.assert_allclose(canon.model.activity(x)[RECORDS:], expected, rtol=1e-10)


def test_one_variable_for_each_state_is_one_product():
    states = [cp.Variable(RECORDS) for _ in range(STATES)]
    cost = sum(cvxkl.kl(w, prior) for w, prior in zip(states, PRIOR.T))
    targets = [X.T @ w == totals for w, totals in zip(states, TOTALS.T)]
    problem = cp.Problem(cp.Minimize(cost), [sum(states) == SIZES, *targets])
    assert systems.iterative(rows_of(problem))
    whole, W = table(lambda W: (0, SPELLINGS["plain"](W)))
    solve_natively(problem)
    solve_natively(whole)
    np.testing.assert_allclose(np.column_stack([w.value for w in states]), W.value, rtol=1e-6)


def test_the_block_agrees_with_its_entries():
    rows = rows_of(table(lambda W: (0, [X.T @ W @ AREAS / 3 == 1]))[0])
    expected = np.r_[np.kron(np.eye(RECORDS), np.ones(STATES)), np.kron(X.T, AREAS.T) / 3]
    x, y = rng.normal(size=rows.shape[1]), rng.normal(size=rows.shape[0])
    np.testing.assert_allclose(rows.times(x), expected @ x)
    np.testing.assert_allclose(rows.transposed_times(y), y @ expected)
    for power in (0, 1, 2):
        magnitudes = np.abs(expected) ** power * (expected != 0)
        np.testing.assert_allclose(rows.magnitudes(x, power=power), magnitudes @ x)
        np.testing.assert_allclose(rows.magnitudes(y, transposed=True, power=power), y @ magnitudes)
    np.testing.assert_allclose(rows.to_sparse().toarray(), expected)
    some = np.arange(3, rows.shape[1], 7)
    np.testing.assert_allclose(rows.restricted(some).to_dense(), expected[:, some])


MODELS = {
    "bands": lambda W: (0, [cp.abs(X.T @ W - TOTALS) <= 0.5]),
    "caps": lambda W: (0, [X.T @ W == TOTALS, np.maximum(1.05 * TRUTH, 0.9 * PRIOR) >= W]),
    "squares": lambda W: (cp.sum_squares(X.T @ W @ AREAS - NOISY @ AREAS), []),
    "norm": lambda W: (cp.norm(X.T @ W - NOISY, "fro") + cp.sum(X.T @ W @ AREAS) / 9, []),
    "L1 ball": lambda W: (0, [cp.sum(cp.abs(X.T @ W - TOTALS)) <= 20]),
}


@pytest.mark.parametrize("algorithm", ["auto", "interior"])
@pytest.mark.parametrize("name", MODELS)
def test_soft_and_bounded_totals_agree_with_the_product_multiplied_out(
    name, algorithm, monkeypatch
):
    problem, _ = table(MODELS[name])
    assert systems.iterative(rows_of(problem))
    solve_natively(problem, algorithm=algorithm)
    monkeypatch.setattr(linear, "_LARGE_TABLE", np.inf)
    monkeypatch.setattr(products, "_FEWEST_ENTRIES", np.inf)
    listed, _ = table(MODELS[name])
    assert not systems.iterative(rows_of(listed))
    solve_natively(listed)
    assert problem.value == pytest.approx(listed.value, rel=1e-7)


def test_soft_kl_totals_are_stationary():
    features, controls = X[:, :4], NOISY[:4]
    problem, W = table(lambda W: (100 * cp.sum(cp.kl_div(features.T @ W, controls)), []))
    solve_natively(problem)
    slopes = np.log(W.value / PRIOR) + 100 * features @ np.log(features.T @ W.value / controls)
    np.testing.assert_allclose(np.diff(slopes), 0, atol=1e-5)


def test_totals_that_disagree_with_the_records_are_infeasible():
    solve_natively(table(lambda W: (0, [X.T @ W == NOISY]))[0], status="infeasible")


def test_a_parameter_on_the_product_is_followed():
    scale = cp.Parameter(value=1.0)
    problem, W = table(lambda W: (0, [scale * (X[:, 1:].T @ W)[:, 1:] == TOTALS[1:, 1:]]))
    for scale.value in (1.0, 1.01):
        solve_natively(problem)
        reached = scale.value * X[:, 1:].T @ W.value[:, 1:]
        np.testing.assert_allclose(reached, TOTALS[1:, 1:], atol=1e-6)


@pytest.mark.parametrize("most_bytes", [np.inf, 0])
def test_sensitivities_agree_with_differences_with_or_without_a_factorisation(
    most_bytes, monkeypatch
):
    monkeypatch.setattr(systems, "MOST_BYTES", most_bytes)
    share = cp.Parameter(value=0.5)
    problem, W = table(lambda W: (0, [share * TOTALS + (1 - share) * (X.T @ PRIOR) == X.T @ W]))
    weights = []
    for share.value in (0.499, 0.501, 0.5):
        solve_natively(problem)
        weights.append(W.value)
    expected = (weights[1] - weights[0]).reshape(-1, 1, order="F") / 0.002
    np.testing.assert_allclose(cvxkl.jacobian(problem, W, share), expected, atol=1e-4)
