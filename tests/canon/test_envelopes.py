"""A maximum of lines in one coordinate, such as a soft band, is kinks, which need no rows."""

from functools import reduce

import cvxpy as cp
import numpy as np
import pytest

import cvxkl
from cvxkl._canon.cache import recognise
from models.random_trees import judge
from support import solve_natively

N = 30
rng = np.random.default_rng(0)
PRIOR, HELD = rng.dirichlet(np.full(N, 3.0), 2)
SPELLINGS = {
    "pos": lambda trade, width: cp.pos(cp.abs(trade) - width),
    "scaled": lambda trade, width: cp.pos(2 * cp.abs(trade / 2) - width),
    "maximum": lambda trade, width: cp.maximum(width, cp.abs(trade)) - width,
    "neg": lambda trade, width: cp.neg(width - cp.abs(trade)),
}


def closed_form(width, fee):
    """Each weight moves from the prior towards its band, as far as the fee pushes it."""
    nearest = np.clip(PRIOR, HELD - width, HELD + width)
    return np.clip(nearest, PRIOR * np.exp(-fee), PRIOR * np.exp(fee))


def banded(w, excess, fee=0.3):
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(w, PRIOR)) + fee * cp.sum(excess)))


@pytest.mark.parametrize("width", [0.0, 0.005, 0.2 * HELD])
@pytest.mark.parametrize("name", SPELLINGS)
def test_a_soft_band_has_a_closed_form(name, width):
    problem = banded(w := cp.Variable(N), SPELLINGS[name](w - HELD, width))
    assert recognise(problem).model.m == 0
    assert solve_natively(problem) == pytest.approx(problem.objective.value)
    np.testing.assert_allclose(w.value, closed_form(width, 0.3), rtol=1e-9)


def test_a_width_may_be_a_parameter_that_changes_sign():
    w, width = cp.Variable(N), cp.Parameter()
    problem = banded(w, SPELLINGS["pos"](w - HELD, width))
    for width.value in (0.005, -0.005, 0.002):
        assert solve_natively(problem) == pytest.approx(problem.objective.value)
        np.testing.assert_allclose(w.value, closed_form(max(width.value, 0), 0.3), rtol=1e-6)
    width.delta = 1.0
    cvxkl.derivative(problem)
    expected = (closed_form(0.002 + 1e-9, 0.3) - closed_form(0.002, 0.3)) / 1e-9
    np.testing.assert_allclose(w.delta, expected, atol=1e-6)


USES = {
    "each": lambda excess: excess <= 0.004,
    "total": lambda excess: cp.sum(excess) <= 0.05,
    "squared": lambda excess: cp.sum_squares(excess) <= 3e-4,
    "largest": lambda excess: cp.sum_largest(excess, 3) <= 0.02,
}


@pytest.mark.parametrize("rows", [np.eye(N), rng.normal(size=(8, N))])
@pytest.mark.parametrize("name", USES)
def test_limits_on_a_soft_band(name, rows):
    w = cp.Variable(N)
    limit = USES[name](SPELLINGS["pos"](rows @ (w - HELD), 0.005))
    problem = cp.Problem(cp.Minimize(cvxkl.kl(w, PRIOR)), [cp.sum(w) == 1, limit])
    assert judge(problem) == "optimal"
    assert problem.value > 1e-3


def test_very_many_limits_on_soft_bands_stay_sparse_rows():
    prior, held = np.random.default_rng(0).dirichlet(np.full(400, 3.0), 2)
    w = cp.Variable(400)
    pairs = cp.reshape(SPELLINGS["pos"](w - held, 0.1 * held), (200, 2), order="C")
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(w, prior))), [cp.sum(pairs, axis=1) <= 1e-3])
    assert not len(recognise(problem).model.nonlinear)
    assert judge(problem) == "optimal"


MAXIMA = {
    "maximum": lambda lines: cp.maximum(*lines),
    "nested": lambda lines: reduce(cp.maximum, lines),
    "rows": lambda lines: cp.max(cp.vstack(lines), axis=0),
    "columns": lambda lines: cp.max(cp.vstack(lines).T, axis=1),
    "minimum": lambda lines: -cp.minimum(*[-line for line in lines]),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", MAXIMA)
def test_any_lines_even_if_parallel_equal_or_hidden(name, seed):
    slopes, heights = np.random.default_rng(seed).integers(-2, 3, (2, 5, N))
    w = cp.Variable(N)
    lines = [cp.multiply(a, w - HELD) + 0.01 * c for a, c in zip(slopes, heights)]
    problem = banded(w, MAXIMA[name](lines))
    assert recognise(problem).model.m == 0
    assert solve_natively(problem) == pytest.approx(problem.objective.value)
    assert judge(problem) == "optimal"


def test_a_hundred_tangents_need_no_rows():
    w, slopes = cp.Variable(N), np.linspace(-1, 1, 100)
    problem = banded(w, cp.maximum(*[a * (w - HELD) - 0.01 * a**2 for a in slopes]))
    assert recognise(problem).model.m == 0
    solve_natively(problem)
    assert judge(problem) == "optimal"


def test_tiered_costs_follow_their_parameters():
    w, held, rate = cp.Variable(N), cp.Parameter(N, value=HELD), cp.Parameter(nonneg=True)
    size = cp.abs(w - held)
    problem = banded(w, cp.maximum(size, rate * size - 0.01 * (rate - 1)))

    def tiered(rate):
        """Beyond a trade of 0.01 the higher rate applies."""
        first = closed_form(0.0, 0.3)
        return np.where(np.abs(first - HELD) > 0.01, closed_form(0.01, 0.3 * rate), first)

    for rate.value in (3.0, 1.0, 2.0):
        solve_natively(problem)
        np.testing.assert_allclose(w.value, tiered(rate.value), rtol=1e-9)
    expected = (tiered(2.0 + 1e-7) - tiered(2.0)) / 1e-7
    np.testing.assert_allclose(cvxkl.jacobian(problem, w, rate).ravel(), expected, atol=1e-6)


def test_a_line_with_no_slope_may_have_a_parameter_as_its_height():
    w, least = cp.Variable(N), cp.Parameter(value=0.01)
    trade = w - HELD
    problem = banded(w, cp.maximum(0.0 * trade + least, trade, -trade))
    solve_natively(problem)
    expected = (closed_form(0.01 + 1e-8, 0.3) - closed_form(0.01, 0.3)) / 1e-8
    np.testing.assert_allclose(cvxkl.jacobian(problem, w, least).ravel(), expected, atol=1e-6)


EXPRESSIONS = {
    "returns": lambda w: rng.normal(size=(50, N)) @ (w - HELD),
    "pairs": lambda w: w[1:] - w[:-1] + 0.001,
    "mixed": lambda w: w - cp.hstack([HELD[:5], w[:-5]]),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_lines_in_one_expression_share_its_rows(name):
    e = EXPRESSIONS[name](w := cp.Variable(N))
    problem = banded(w, cp.maximum(0.1 * cp.abs(e), 0.5 * e - 0.002, -0.25 * e - 0.001))
    assert recognise(problem).model.m == e.size
    assert solve_natively(problem) == pytest.approx(problem.objective.value)
    assert judge(problem) == "optimal"


def test_lines_in_different_weights_keep_their_rows():
    w = cp.Variable(N)
    problem = banded(w, cp.maximum(w, w[::-1], 0.03))
    assert recognise(problem).model.m == 2 * N
    assert judge(problem) == "optimal"
