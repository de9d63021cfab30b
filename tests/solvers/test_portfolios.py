"""Models that mix everyday terms and constraints, and plans in which weights all but vanish."""

from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import cvxkl
from benchmarks import mixed, rulebooks
from benchmarks.judge import broken_constraint
from support import assert_kkt, solve_natively, solve_tightly


def assert_solved(problem):
    """By its own duals, since on tight limits Clarabel's answer may break them and cost less."""
    solve_natively(problem)
    assert broken_constraint(problem) == ""
    assert_kkt(problem)


def small_seeds(structure, count=3):
    plans = ((seed, mixed.draw(seed)) for seed in range(1000))
    small = (seed for seed, plan in plans if plan.structure == structure and plan.n <= 60)
    return list(islice(small, count))


@pytest.mark.parametrize("seed", [seed for kind in mixed.STRUCTURES for seed in small_seeds(kind)])
def test_mixed_terms_and_constraints(seed):
    assert_solved(mixed.build(seed))


@pytest.mark.parametrize("seed", [5, 88])
def test_a_long_first_step_on_norms_of_trades_needs_no_hand_over(seed):
    problem = mixed.build(seed)
    assert "2-norm-trade" in mixed.draw(seed).terms
    solve_natively(problem)
    assert problem.solver_stats.solver_name == "CVXKL_NEWTON"
    assert broken_constraint(problem) == ""


@pytest.mark.parametrize("book", rulebooks.BOOKS)
def test_a_rulebook(book):
    assert_solved(book(500).problem)


def glide_path(steepness, n=40, periods=4):
    """Planted: each period's carbon price is higher, and trading has a price of its own.

    Dirty names are sold in every period. Each clean name is bought in every period or in none.
    """
    rng = np.random.default_rng(0)
    dirty, idle = np.arange(n) < n // 2, np.arange(n) >= 3 * n // 4
    carbon = dirty * rng.uniform(0.2, 1, n)
    path = softmax(rng.normal(0, 0.5, n)) * np.exp(
        -steepness * np.outer(np.linspace(0, 1, periods + 1), carbon)
    )
    bought = ~dirty & ~idle
    path[:, bought] *= ((1 - path @ ~bought) / (path @ bought))[:, None]
    held, best = path[0], path[1:]
    signs = np.where(idle, rng.uniform(-0.9, 0.9, (periods, n)), np.where(dirty, -1.0, 1.0))
    carbon_prices = steepness * np.arange(1, periods + 1) / periods
    pulls = rng.uniform(0.5, 1.5, (periods, 1)) * signs
    pulls[:-1] -= pulls[1:].copy()
    prior = best * np.exp(np.outer(carbon_prices, carbon) + pulls)

    w = cp.Variable((periods, n))
    rules = [cp.sum(w, axis=1) == 1, w @ carbon <= best @ carbon]
    for t, traded in enumerate(np.abs(np.diff(path, axis=0)).sum(axis=1)):
        rules.append(cp.norm1(w[t] - (w[t - 1] if t else held)) <= traded)
    return cp.Problem(cp.Minimize(cvxkl.kl(w, prior)), rules), w, best


@pytest.mark.parametrize("algorithm", ["auto", "interior"])
@pytest.mark.parametrize("steepness", [3, 12, 24])
def test_a_glide_path_has_each_weight_right_however_small(steepness, algorithm):
    problem, w, best = glide_path(steepness)
    # Carbon and turnover are nearly one row here, which magnifies a residual thousands of times.
    solve_natively(problem, algorithm=algorithm, tol=1e-11)
    assert_allclose(w.value, best, rtol=1e-6)


def with_barely_enough_turnover(seed):
    """The cuts can be met only by selling the dirtiest names, and buying the cleanest."""
    rng, n, periods = np.random.default_rng(seed), 40, 4
    b, carbon = softmax(rng.normal(size=n)), rng.lognormal(0, 1, n)
    held, w, step = (
        softmax(np.log(b) + rng.normal(0, 0.1, n)),
        cp.Variable((periods, n)),
        cp.Variable(),
    )
    rules = [cp.sum(w, axis=1) == 1, w @ carbon <= b @ carbon * 0.7 ** np.arange(1, periods + 1)]
    trades = [cp.norm1(w[t] - (w[t - 1] if t else held)) for t in range(periods)]
    least = solve_tightly(
        cp.Problem(cp.Minimize(step), [*rules, w >= 0, cp.hstack(trades) <= step])
    )
    rules += [trade <= 1.002 * least for trade in trades]
    objective = cp.Minimize(cvxkl.kl(w, np.tile(b, (periods, 1))))
    return cp.Problem(objective, rules), w


def test_glide_paths_on_which_weights_vanish():
    vanishing = 0
    for problem, w in map(with_barely_enough_turnover, range(4)):
        assert_solved(problem)
        vanishing += w.value.min() < 1e-9
    assert vanishing >= 3
