"""With no total to hold them, costs put the weights of a weak divergence far from the solution."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import kl_div

from support import assert_kkt, solve_natively

N, M = 45, 15

# Each gives a cost and some rules, from the fitted and the observed counts.
FITS = {
    "Poisson": lambda z, y: (cp.sum(z) - y @ cp.log(z), []),
    "reverse KL": lambda z, y: (cp.sum(cp.kl_div(y, z)), []),
    "Hellinger": lambda z, y: (cp.sum(z) - 2 * np.sqrt(y) @ cp.sqrt(z), []),
    "KL": lambda z, y: (cp.sum(cp.kl_div(z, y)), []),
    "squares": lambda z, y: (cp.sum(cp.square(z - y) / y), []),
    "absolute": lambda z, y: (cp.norm1(z - y), []),
    "a norm": lambda z, y: (3 * cp.norm(z - y), []),
    "a limit": lambda z, y: (0.0, [cp.sum(cp.kl_div(y, z)) <= 0.01 * y.sum()]),
}


def counts(unit):
    rng = np.random.default_rng(0)
    matrix = (rng.random((M, N)) < 0.2) + np.eye(M, N)
    prior, truth = unit * rng.lognormal(0, 0.5, (2, N))
    return matrix, matrix @ truth, prior, rng.uniform(0.5, 1, N)


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_a_fit_raises_the_weights(fit, unit):
    (matrix, observed, prior, costs), x = counts(unit), cp.Variable(N)
    misfit, rules = FITS[fit](matrix @ x, observed)
    problem = cp.Problem(
        cp.Minimize(costs @ x + misfit + 2e-3 * cp.sum(cp.kl_div(x, prior))), rules
    )
    solve_natively(problem)
    assert_kkt(problem)


@pytest.mark.parametrize("weight", [1e-3, 1e-5])
@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_a_covering_program_is_within_its_entropy_of_the_linear_one(weight, unit):
    (matrix, demand, prior, costs), x = counts(unit), cp.Variable(N)
    objective = cp.Minimize(costs @ x + weight * cp.sum(cp.kl_div(x, prior)))
    value = solve_natively(cp.Problem(objective, [matrix @ x >= demand]))
    linear = linprog(costs, -matrix, -demand)
    at_vertex = linear.fun + weight * kl_div(linear.x.clip(0), prior).sum()
    assert linear.fun < value <= at_vertex * (1 + 1e-8)


@pytest.mark.parametrize("shift", [-0.05, 0.0, 0.05])
@pytest.mark.parametrize("seed", range(2))
def test_a_neutral_book_whose_rows_have_no_constant(seed, shift):
    rng, legs = np.random.default_rng(seed), cp.Variable((2, N))
    prior, alpha = rng.dirichlet(np.full(N, 2.0), 2), rng.normal(shift, 0.02, N)
    w = legs[0] - legs[1]
    cost = 1e-4 * cp.sum(cp.kl_div(legs, prior)) - alpha @ w + cp.sum_squares(w)
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(w) == 0])
    solve_natively(problem)
    assert_kkt(problem)
