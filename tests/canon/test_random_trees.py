"""Random expression trees: no term is dropped or misread, and the duals prove it."""

import cvxpy as cp
import numpy as np
import pytest

import cvxkl
from cvxkl._canon.building import blocks
from cvxkl._canon.canonicalisation import Canonicalisation
from models.random_trees import RandomModel, assert_certificate, judge
from support import solve_natively

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_random_models_are_answered_truly():
    statuses = [judge(RandomModel(seed).problem) for seed in range(60)]
    assert statuses.count("optimal") >= 56


def test_random_models_with_powers_and_logarithms_are_answered_truly():
    statuses = [judge(RandomModel(seed, powers=True).problem) for seed in range(40, 70)]
    assert statuses.count("optimal") >= 28


def test_random_models_follow_their_parameters():
    statuses = []
    for seed in range(1000, 1025):
        model = RandomModel(seed, parameters=True)
        for _ in range(2):
            statuses.append(judge(model.problem))
            model.move_parameters()
    assert statuses.count("optimal") >= 44


@pytest.mark.parametrize("seed", range(3000, 3012))
def test_a_resolve_with_powers_and_logarithms_equals_a_fresh_solve(seed):
    model = RandomModel(seed, parameters=True, powers=True)
    for _ in range(3):
        fresh = cp.Problem(model.problem.objective, model.problem.constraints)
        expected = fresh.solve(method="cvxkl")
        assert model.problem.solve(method="cvxkl") == pytest.approx(expected, rel=1e-6, abs=1e-7)
        model.move_parameters()


@pytest.mark.parametrize("seed", range(2000, 2020))
def test_a_resolve_equals_a_fresh_solve_even_as_limits_turn_infinite(seed):
    model = RandomModel(seed, parameters=True)
    for _ in range(4):
        fresh = cp.Problem(model.problem.objective, model.problem.constraints)
        expected = fresh.solve(method="cvxkl")
        assert model.problem.solve(method="cvxkl") == pytest.approx(expected, rel=1e-6, abs=1e-7)
        model.move_parameters(infinite=True)


@pytest.mark.parametrize("powers", [False, True])
def test_the_duals_of_random_infeasible_models_prove_it(powers):
    models = (RandomModel(seed, powers=powers) for seed in range(21))
    problems = list(filter(None, (model.made_infeasible() for model in models)))
    assert len(problems) > 14
    for problem in problems:
        solve_natively(problem, status="infeasible")
        assert_certificate(problem)


@pytest.mark.parametrize("parameters", [False, True])
def test_the_layout_for_large_models_holds_the_same_rows(monkeypatch, parameters):
    problems = [RandomModel(seed, parameters).problem for seed in range(60)]
    with np.errstate(all="ignore"):
        stacked = [Canonicalisation(problem).model.rows.to_dense() for problem in problems]
        monkeypatch.setattr(blocks, "_STACKED", -1)
        for problem, rows in zip(problems, stacked):
            np.testing.assert_allclose(
                Canonicalisation(problem).model.rows.to_dense(), rows, atol=1e-13
            )


UNSUPPORTED = [
    cp.exp,
    cp.logistic,
    lambda e: cp.power(e, 32),
    lambda e: cp.rel_entr(e, e + 1),
    lambda e: cp.log_sum_exp(e),
    lambda e: cp.inv_pos(-cp.exp(e)),
]


@pytest.mark.parametrize("seed", range(150))
def test_an_unsupported_term_anywhere_is_never_ignored(seed):
    model = RandomModel(seed)
    term = model.pick(UNSUPPORTED)(model.affine(2))
    wrappers = [
        lambda e: model.mix(e, "nonneg"),
        lambda e: e + cp.sum(model.convex(1)),
        lambda e: cp.maximum(e, 0.5),
        lambda e: cp.sum_squares(cp.pos(e)),
        lambda e: cp.max(e),
        lambda e: 1e-12 * e,
    ]
    for _ in range(model.rng.integers(3)):
        term = model.pick(wrappers)(term)
    cost, rows = model.cost, list(model.constraints)
    if model.rng.random() < 0.5:
        cost = cost + cp.sum(term)
    else:
        rows.insert(model.rng.integers(len(rows) + 1), term <= np.full(term.shape, 1e6))
    with pytest.raises(cvxkl.NotRecognizedError, match="does not recognise `"):
        cp.Problem(cp.Minimize(cost), rows).solve(method="cvxkl", fallback=False)
