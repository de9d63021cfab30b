"""Each smooth term against differences of its own value, and the root finder against bisection."""

from itertools import combinations

import numpy as np
import pytest

from cvxkl._model.roots import solve_slopes
from cvxkl._model.terms import Entropy, FallingPower, HalfPower, Power, Square

N = 300
SHAPES = [
    (Square,),
    (Entropy,),
    *((Power, degree) for degree in (1.1, 1.5, 4.0)),
    *((HalfPower, 1.5, side) for side in (1, -1)),
    *((FallingPower, degree) for degree in (-1.0, 0.0, 0.5, 0.9)),
    (FallingPower, 0.0, -1),
]


def make(kind, *shape, centre=0.0):
    return kind(centre, 1.0, np.arange(0), np.zeros((0, N)), *shape)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_value_slope_curvature_and_inverse_agree(shape):
    term = make(*shape)
    u = term.side * np.geomspace(0.01, 10, N)
    h = 1e-5 * u
    for function, derivative in ((term.value, term.slope), (term.slope, term.curvature)):
        difference = (function(u + h) - function(u - h)) / (2 * h)
        np.testing.assert_allclose(derivative(u), difference, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(term.inverse_slope(term.slope(u)), u, rtol=1e-12)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_slopes_far_out_are_as_declared(shape):
    term = make(*shape)
    for side, declared in ((-1, term.left), (1, term.right)):
        if term.edged and side != term.side:
            assert declared == side * np.inf
            continue
        with np.errstate(over="ignore"):
            near, far = term.slope(side * np.array([1e40, 1e80]))
        if np.isinf(declared):
            assert side * far > side * near + 1
        else:
            assert far == pytest.approx(declared, abs=1e-6)


@pytest.mark.parametrize("count", [2, 3])
def test_roots_of_any_mix_of_terms_match_bisection(count):
    rng = np.random.default_rng(count)
    for shapes in list(combinations(SHAPES, count))[:: 1 if count == 2 else 5]:
        terms, lower, upper = [], -50.0, 50.0
        for shape in shapes:
            term = make(*shape, centre=rng.uniform(0, 1, N))
            if term.edged:
                term = make(*shape, centre=float(term.side < 0))
                lower, upper = (0.0, upper) if term.side > 0 else (lower, 1.0)
            terms.append((term, rng.lognormal(0, 4, N) * (rng.random(N) < 0.9)))
        target, low, high = rng.normal(size=N) * rng.lognormal(0, 3, N), lower, upper
        with np.errstate(all="ignore"):
            found = solve_slopes(terms, target, lower, upper)
            for _ in range(110):
                x = 0.5 * (low + high) + np.zeros(N)
                short = sum(weight * term.slope(x - term.centre) for term, weight in terms) < target
                low, high = np.where(short, x, low), np.where(short, high, x)
        np.testing.assert_allclose(found, x, rtol=1e-9, atol=1e-14, err_msg=str(shapes))


def test_only_terms_that_all_fall_for_ever_have_no_root():
    log, target = (make(FallingPower, 0.0), 1.0), np.ones(N)
    with np.errstate(all="ignore"):
        held = solve_slopes([(make(Entropy), 1.0), log], target, 0.0, np.inf)
        endless = solve_slopes([(make(FallingPower, 0.5), 1.0), log], target, 0.0, np.inf)
    np.testing.assert_allclose(held * np.log(held), 1.0)
    assert np.isposinf(endless).all()
