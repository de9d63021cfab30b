"""Each term that people prototype, as a limit and as a penalty, alone and with trading rules."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxkl
from cvxkl._canon.cache import recognise
from support import assert_kkt, assert_matches_clarabel, solve_natively

N = 30
_rng = np.random.default_rng(0)
PRIOR = _rng.dirichlet(np.full(N, 3.0))
HELD = PRIOR * _rng.lognormal(0, 0.3, N)
HELD /= HELD.sum()
STYLE, LOADINGS = _rng.normal(size=N), _rng.normal(size=(N, 3))
SPECIFIC, FEES = _rng.uniform(0.5, 2, (2, N))
ROOT = np.triu(_rng.uniform(0.5, 1, (3, 3)))
FACTORS = ROOT.T @ ROOT
COVARIANCE = LOADINGS @ FACTORS @ LOADINGS.T + np.diag(SPECIFIC)
GOAL = LOADINGS.T @ PRIOR + np.array([0.2, -0.1, 0.1])


def miss(w):
    return LOADINGS.T @ w - GOAL


def risks(w):
    return [ROOT @ LOADINGS.T @ (w - HELD), cp.multiply(np.sqrt(SPECIFIC), w - HELD)]


# These cost a few rows as a limit, however many names there are.
FEW_ROWS = {
    "factor variance": lambda w: sum(map(cp.sum_squares, risks(w))),
    "factor variance by quad_form": lambda w: (
        cp.quad_form(LOADINGS.T @ w, FACTORS) + cp.quad_form(w, sp.diags_array(SPECIFIC))
    ),
    "factor variance by square": lambda w: cp.sum_squares(risks(w)[0]) + SPECIFIC @ w**2,
    "tracking error": lambda w: cp.norm(cp.hstack(risks(w))),
    "concentration": cp.sum_squares,
    "active share": lambda w: cp.norm1(w - PRIOR) / 2,
    "one-way turnover": lambda w: cp.sum(cp.pos(w - HELD)),
    "turnover in a group": lambda w: cp.norm1((w - HELD)[STYLE > 0]),
    "buy and sell costs": lambda w: FEES @ cp.pos(w - HELD) + 3 * cp.sum(cp.neg(w - HELD)),
    "largest bet": lambda w: cp.max(w - HELD),
    "kl ball": lambda w: cvxkl.kl(w, HELD),
    "entropy": lambda w: np.log(N) - cp.sum(cp.entr(w)),
    "kl of margins": lambda w: cp.sum(cp.kl_div(cp.sum(w.reshape((3, 10), "C"), axis=1), 1 / 3)),
    "elastic": lambda w: cp.sum_squares(miss(w)),
    "weighted elastic": lambda w: np.array([1.0, 2.0, 3.0]) @ cp.square(miss(w)),
    "ellipsoid": lambda w: cp.quad_form(miss(w), FACTORS),
    "flat ellipsoid": lambda w: cp.quad_form(miss(w), np.ones((3, 3))),
    "ellipsoid by norm": lambda w: cp.norm(ROOT @ miss(w)),
    "squared norm": lambda w: cp.norm(miss(w)) ** 2,
    "1-norm": lambda w: cp.norm(miss(w), 1),
    "max-norm": lambda w: cp.norm(miss(w), "inf"),
    "max of abs": lambda w: cp.max(cp.abs(miss(w))),
    "huber": lambda w: cp.sum(cp.huber(miss(w), 0.1)),
    "shortfall": lambda w: cp.sum(cp.pos(-miss(w))),
    "squared shortfall": lambda w: cp.sum_squares(cp.neg(miss(w))),
}
TERMS = {
    **FEW_ROWS,
    "dense variance": lambda w: cp.quad_form(w - HELD, COVARIANCE),
    "dense tracking error": lambda w: cp.norm(np.linalg.cholesky(COVARIANCE).T @ (w - HELD)),
    "top five": lambda w: cp.sum_largest(w, 5),
    "top five bets": lambda w: cp.sum_largest(cp.abs(w - HELD), 5),
    "graded top": lambda w: cp.dotsort(w - HELD, np.array([3.0, 2, 2, 2, 1])),
    "trades beyond a dead band": lambda w: cp.sum(cp.pos(cp.abs(w - HELD) - 0.002)),
    "two-sided entropy": lambda w: cp.sum(cp.kl_div(0.3 - w, 0.3 - HELD)),
}


def base(trading):
    w = cp.Variable(N)
    rows = [cp.sum(w) == 1, STYLE @ w == STYLE @ PRIOR + 0.15]
    if trading:
        rows += [w <= 0.9 * PRIOR.max(), cp.norm1(w - HELD) <= 0.27]
    solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(w, PRIOR)), rows))
    return w, rows


@pytest.mark.parametrize("trading", [False, True])
@pytest.mark.parametrize("name", TERMS)
def test_a_term_as_a_penalty_and_as_the_limit_with_that_price(name, trading):
    w, rows = base(trading)
    term, free = TERMS[name](w), w.value
    price = 0.01 / term.value
    penalised = cp.Problem(cp.Minimize(cvxkl.kl(w, PRIOR) + price * term), rows)
    assert_matches_clarabel(penalised, duals=None)
    answer, limit = w.value, term <= term.value
    assert np.abs(answer - free).max() > 1e-5
    limited = cp.Problem(cp.Minimize(cvxkl.kl(w, PRIOR)), [*rows, limit])
    solve_natively(limited)
    np.testing.assert_allclose(w.value, answer, atol=1e-7)
    assert_kkt(limited)
    if name in FEW_ROWS:
        assert recognise(limited).model.m <= 10


@pytest.mark.parametrize("name", TERMS)
def test_a_limit_that_does_not_bind_changes_nothing(name):
    w, rows = base(trading=True)
    free, limit = w.value, TERMS[name](w) <= 2 * TERMS[name](w).value
    solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(w, PRIOR)), [*rows, limit]))
    np.testing.assert_allclose(w.value, free, atol=1e-7)
    assert limit.dual_value == pytest.approx(0, abs=1e-7)


def test_cvar_of_a_fractional_count():
    w = cp.Variable(N)
    rows = [cp.sum(w) == 1, cp.cvar(w, 0.85) <= 0.05]
    assert_matches_clarabel(cp.Problem(cp.Minimize(cvxkl.kl(w, PRIOR)), rows))
    assert rows[1].dual_value > 0.1


def test_a_singular_covariance_in_single_precision_is_taken_for_the_exact_one():
    w, exact = cp.Variable(N), LOADINGS @ FACTORS @ LOADINGS.T

    def solve(matrix):
        risk = cp.quad_form(w - HELD, matrix, assume_PSD=True)
        solve_natively(cp.Problem(cp.Minimize(cvxkl.kl(w, PRIOR) + risk), [cp.sum(w) == 1]))
        return w.value

    np.testing.assert_allclose(solve(exact.astype(np.float32)), solve(exact), atol=1e-7)
    with pytest.raises(cvxkl.NotRecognizedError, match="not semidefinite"):
        solve(exact - 1e-4 * np.eye(N))


@pytest.mark.parametrize("matrix", [COVARIANCE, np.diag(SPECIFIC)])
def test_a_concave_quadratic_form_is_read_with_its_sign(matrix):
    w = cp.Variable(N)
    gain = cp.quad_form(w - HELD, -matrix) - cvxkl.kl(w, PRIOR)
    problem = cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1])
    solve_natively(problem)
    assert_kkt(problem)
    with pytest.raises(cp.error.DCPError):
        cp.Problem(problem.objective, [cp.quad_form(w, -matrix) <= 0]).solve(method="cvxkl")


@pytest.mark.parametrize("trading", [False, True])
@pytest.mark.parametrize("radius", [0.02, 0.5, 50.0])
def test_the_worst_mean_in_a_kl_ball(radius, trading):
    w = cp.Variable(N)
    ball = cvxkl.kl(w, PRIOR) <= radius
    rows = [cp.sum(w) == 1, ball] + [w <= 0.12, cp.norm1(w - HELD) <= 0.9] * trading
    problem = cp.Problem(cp.Maximize(STYLE @ w), rows)
    assert_matches_clarabel(problem, weights=1e-5)
    assert (ball.dual_value > 1e-6) == (radius < 1)


def test_the_best_mean_above_an_entropy_floor():
    w = cp.Variable(N)
    rows = [cp.sum(w) == 1, cp.sum(cp.entr(w)) >= np.log(20)]
    assert_matches_clarabel(cp.Problem(cp.Maximize(STYLE @ w), rows))
    logs = np.log(w.value) - STYLE / rows[1].dual_value
    assert np.ptp(logs) < 1e-7
