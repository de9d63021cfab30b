"""A direction of dual growth becomes a proof, although its multipliers still pay for penalties."""

import cvxpy as cp
import numpy as np
import pytest

import cvxkl
from cvxkl._canon.cache import memory, recognise
from cvxkl._errors import OutOfTimeError
from cvxkl._model.certificate import certify
from cvxkl._solvers import rays
from support import solve_natively

N = 60
PENALTIES = {
    "largest trade": lambda w, held, X: cp.norm_inf(w - held),
    "largest weights": lambda w, held, X: cp.sum_largest(w, 5),
    "cvar": lambda w, held, X: cp.cvar(X.T @ (w - held), 0.8),
    "2-norm": lambda w, held, X: cp.norm(X.T @ (w - held)),
}


def book(seed, penalty, floor):
    """Two halves need `floor` each, which a budget of 1 allows up to 0.5."""
    rng = np.random.default_rng(seed)
    prior, held, X = *rng.dirichlet(np.full(N, 3.0), 2), rng.normal(size=(N, 30))
    w, measure = cp.Variable(N), PENALTIES[penalty]
    halves = np.kron(np.eye(2), np.ones(N // 2))
    rules = [cp.sum(w) == 1, halves @ w >= floor, cp.sum_largest(w - held, 8) <= 0.04]
    return cp.Problem(cp.Minimize(cvxkl.kl(w, prior) + 3 * measure(w, held, X)), rules)


def proven(model, ray):
    with np.errstate(all="ignore"):
        return certify(model, rays.mended(model, ray), 1e-9) is not None


@pytest.mark.parametrize("seconds", [0, rays._MOST_SECONDS])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("seed", range(3))
def test_a_ray_is_a_proof_through_the_prices_of_other_rows(seed, penalty, seconds, monkeypatch):
    monkeypatch.setattr(rays, "_MOST_SECONDS", seconds)
    solve_natively(feasible := book(seed, penalty, 0.4))
    model = recognise(book(seed, penalty, 0.6)).model
    ray = 1.0 * (model.high == 1) - (np.abs(model.low) == 0.6) + (model.high == -0.6)
    assert proven(model, ray)
    noise = np.random.default_rng(seed).lognormal(0, 1, model.m)
    assert proven(model, ray + 1e-3 * noise * memory(feasible).solved.y)


@pytest.mark.parametrize("penalty", PENALTIES)
def test_mending_proves_nothing_of_a_feasible_model(penalty):
    solve_natively(problem := book(0, penalty, 0.4999))
    solved, rng = memory(problem).solved, np.random.default_rng(0)
    ray = 1.0 * (solved.model.high == 1) - (np.abs(solved.model.low) == 0.4999)
    for size in 10.0 ** rng.uniform(-6, 1, 40):
        assert not proven(solved.model, ray + size * rng.lognormal(0, 1, len(ray)) * solved.y)


@pytest.mark.parametrize("algorithm", ["newton", "interior"])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_a_plain_conflict_is_proven_in_few_steps(penalty, algorithm):
    solve_natively(problem := book(0, penalty, 0.6), "infeasible", algorithm=algorithm)
    assert problem.solver_stats.num_iters <= 12


def test_a_proof_that_runs_out_of_time_leaves_the_best_point(monkeypatch):
    calls = []

    def late():
        calls.append(None)
        raise OutOfTimeError

    monkeypatch.setattr(rays, "keep_time", late)
    problem = book(0, "cvar", 0.6)
    with pytest.warns(UserWarning):
        problem.solve(method="cvxkl", algorithm="interior", fallback=False, max_iters=8)
    assert calls
    assert problem.variables()[0].value is not None
